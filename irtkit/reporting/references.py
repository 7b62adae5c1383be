"""The works that a report's methods may cite. references.txt has each citation, and its entry."""

from importlib.resources import files


def cited_in(text: str) -> list[str]:
    lines = files(__package__).joinpath("references.txt").read_text("utf-8").splitlines()
    pairs = (line.partition(" | ")[::2] for line in lines)
    return [entry for citation, entry in pairs if f"({citation})" in text]
