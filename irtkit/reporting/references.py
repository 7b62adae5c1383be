"""The reference list of a report's Methods section.

Each line of references.txt has a citation, such as "Warm 1989", then " | ", and then the full
entry for that work.
"""

from importlib.resources import files


def cited_in(text: str) -> list[str]:
    """Return the full entries of the works that the text cites in the form "(Warm 1989)"."""
    lines = files(__package__).joinpath("references.txt").read_text("utf-8").splitlines()
    entries = []
    for line in lines:
        citation, _, entry = line.partition(" | ")
        if f"({citation})" in text:
            entries.append(entry)
    return entries
