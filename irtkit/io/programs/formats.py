"""Which program wrote a file, and its reader."""

import re

from irtkit.io.programs import bank, bilog, flexmirt, mirt, multilog, oplm, parscale, winsteps
from irtkit.io.programs.printout import Printout
from irtkit.support.errors import listing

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
# The formats that are not plain tables.
PRINTOUTS = {
    "bilog": (bilog.SIGNATURE, bilog.read),
    "parscale": (parscale.SIGNATURE, parscale.read),
    "multilog": (multilog.SIGNATURE, multilog.read),
    "winsteps": (winsteps.SIGNATURE, winsteps.read),
    "oplm": (oplm.SIGNATURE, oplm.read),
    "flexmirt": (flexmirt.SIGNATURE, flexmirt.read),
}
_HEADER_WITHIN = 30  # lines, which leaves room for a title


def _is_bank(columns: list[str]) -> bool:
    return bank.recognises(columns) and not mirt.knows_all(columns)


def format_of_table(columns: list[str]) -> str:
    own = any(column.upper() == "CHOICES" for column in columns)
    if not own and _is_bank(columns):
        return "bank"
    return "mirt" if not own and mirt.recognises(columns) else "irtfit"


def format_of_file(file: Printout) -> str:
    headers = [
        [cell.strip().strip('"').strip() for cell in re.split(r"[,;\t|]", line.text)]
        for line in file.lines[:_HEADER_WITHIN]
    ]
    words = [{word.upper() for word in header} for header in headers]
    if any({"NAME", "CHOICES"} <= header for header in words):
        return "irtfit"
    if at := file.where(r"^\s*flexMIRT\S* Engine"):
        raise file.lines[at[0]].error(
            "this is flexMIRT's printout, whose numbers are rounded",
            "Give its -prm.txt file, which SavePRM = Yes; in <Options> writes.",
        )
    found = {name: at[0] for name, (mark, _) in PRINTOUTS.items() if (at := file.where(mark))}
    if len(found) > 1:
        raise file.lines[max(found.values())].error(
            f"the file looks like the output of {listing(PROGRAMS[name] for name in found)}",
            "Keep one program's output, or name it with format=.",
        )
    if found:
        return next(iter(found))
    if any(map(_is_bank, headers)):
        return "bank"
    if any(map(mirt.recognises, headers)):
        return "mirt"
    if words[0] & {"NAME", "CHOICES"}:
        return "irtfit"  # whose reader names the column that is missing
    raise file.lines[0].error(
        f"{file.lines[0].text.strip()[:40]!r} begins no item parameters that irtkit recognises",
        f"It reads those of {listing(PROGRAMS.values())}; see docs/parameters.md. Check that the "
        "file is whole, or name its program with format=.",
    )
