"""Tell from its content which program wrote a file or a table of item parameters.

A table shows it by its column names. Other output shows it by a signature: a pattern that some line
of that program's files holds.
"""

import re

from irtkit.io.programs import bank, bilog, flexmirt, mirt, multilog, oplm, parscale, winsteps
from irtkit.io.programs.printout import Printout
from irtkit.support.errors import listing

# Each format, with its name in messages.
PROGRAMS = {
    "irtfit": "IRTFIT",
    "bilog": "BILOG-MG",
    "parscale": "PARSCALE",
    "multilog": "MULTILOG",
    "winsteps": "WINSTEPS",
    "oplm": "OPLM",
    "flexmirt": "flexMIRT",
    "mirt": "mirt",
    "bank": "an item bank",
}
# The formats that are not plain tables, each with its signature and its reader.
PRINTOUTS = {
    "bilog": (bilog.SIGNATURE, bilog.read),
    "parscale": (parscale.SIGNATURE, parscale.read),
    "multilog": (multilog.SIGNATURE, multilog.read),
    "winsteps": (winsteps.SIGNATURE, winsteps.read),
    "oplm": (oplm.SIGNATURE, oplm.read),
    "flexmirt": (flexmirt.SIGNATURE, flexmirt.read),
}
_MAX_LINES_TO_FIND_HEADER = 30  # which leaves room for a title


def _is_bank(columns: list[str]) -> bool:
    """Return whether the columns are an item bank's. Those that fit mirt too count as mirt's."""
    return bank.recognises(columns) and not mirt.recognises_all(columns)


def format_of_table(columns: list[str]) -> str:
    """Return the format of a table with these column names, which by default is IRTFIT's."""
    if any(column.upper() == "CHOICES" for column in columns):
        return "irtfit"
    if _is_bank(columns):
        return "bank"
    return "mirt" if mirt.recognises(columns) else "irtfit"


def format_of_file(file: Printout) -> str:
    """Return the format of a text file, or raise an error if it fits none or several."""
    possible_headers = [_split_cells(line.text) for line in file.lines[:_MAX_LINES_TO_FIND_HEADER]]
    upper_case = [set(map(str.upper, header)) for header in possible_headers]
    if any({"NAME", "CHOICES"} <= header for header in upper_case):
        return "irtfit"
    flexmirt_banners = file.positions(r"^\s*flexMIRT\S* Engine")
    if flexmirt_banners:
        raise file.lines[flexmirt_banners[0]].error(
            "this is flexMIRT's printout, whose numbers are rounded",
            "Give its -prm.txt file, which SavePRM = Yes; in <Options> writes.",
        )

    first_match = {}  # the position of each signature that occurs, by format
    for format, (signature, _) in PRINTOUTS.items():
        positions = file.positions(signature)
        if positions:
            first_match[format] = positions[0]
    if len(first_match) > 1:
        programs = listing(PROGRAMS[format] for format in first_match)
        raise file.lines[max(first_match.values())].error(
            f"the file looks like the output of {programs}",
            "Keep one program's output, or name it with format=.",
        )
    if first_match:
        return next(iter(first_match))

    if any(map(_is_bank, possible_headers)):
        return "bank"
    if any(map(mirt.recognises, possible_headers)):
        return "mirt"
    if upper_case[0] & {"NAME", "CHOICES"}:
        return "irtfit"  # whose reader names the column that is missing
    raise file.lines[0].error(
        f"{file.lines[0].text.strip()[:40]!r} begins no item parameters that irtkit recognises",
        f"It reads those of {listing(PROGRAMS.values())}; see docs/parameters.md. Check that the "
        "file is whole, or name its program with format=.",
    )


def _split_cells(text: str) -> list[str]:
    """Split a line at any usual separator, and remove the quotes and spaces around each cell."""
    return [cell.strip().strip('"').strip() for cell in re.split(r"[,;\t|]", text)]
