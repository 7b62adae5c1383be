"""Read the responses that a WINSTEPS control file lays out, within it or in its DATA= file.

A control file has settings up to the line &END, then a label for each item up to END LABELS, and
then a line of fixed-width data for each person. These settings are used:

    NI       the number of items
    ITEM1    the column of the first response, counted from 1
    XWIDE    the number of columns for each response
    CODES    the valid responses; any other is missing
    NAME1    the first column of the person's id
    NAMLEN   the length of that id
    INUMB    "Y" if the items are numbered, so that the file has no labels
    DATA     another file that holds the data
"""

import re
from collections import Counter
from pathlib import Path, PureWindowsPath

import pandas as pd

from irtkit.io.text import read_text
from irtkit.io.values import as_ids
from irtkit.support.errors import InputError, counted, listing, warn

# NAME = value, where the value is quoted or ends at the semicolon that starts a comment.
_SETTING = re.compile(r"""\s*([A-Za-z@$][\w$]*)\s*=\s*("[^"]*"|'[^']*'|[^;]*)""")
_OTHER_LAYOUTS = re.compile("FORMAT|MFORMS|DELIM.*|SEPAR.*")
# These change the responses or who is analysed, which is for irtkit's own keywords.
_NOT_APPLIED = re.compile(
    r"KEY.*|NEWSC.*|RESCO.*|IVALUE.|MISS.*|EDFILE|CUT(LO|HI)|[IP](DELETE|DFILE|SELECT|WEIGHT|AFILE)"
)
_NumberedLines = list[tuple[int, str]]


def is_control_file(start: bytes) -> bool:
    """Return whether a file's first bytes hold both a line &END and a setting NI=."""
    marks = (rb"&END\b", rb"NI[ \t]*=")
    return all(re.search(rb"(?im)^[ \t]*" + mark, start) for mark in marks)


def read_control_file(path: Path, *, encoding: str | None = None) -> pd.DataFrame:
    """Return the responses as text cells, with None for whatever CODES= does not list."""
    lines = list(enumerate(read_text(path, encoding).split("\n"), 1))
    setting_lines, rest = _split_at(path, lines, r"\s*&END\b", "&END")
    settings = _read_settings(path, setting_lines)

    def positive_setting(name: str, default: int | None = None) -> int:
        text = settings.get(name, str(default))
        if not (re.fullmatch("[0-9]{1,6}", text) and int(text) > 0):
            raise InputError(f"{path} needs {name}= with a positive whole number. Correct it.")
        return int(text)

    n_items = positive_setting("NI")
    start = positive_setting("ITEM1") - 1
    width = positive_setting("XWIDE", 1)

    label_lines: _NumberedLines = []
    if not settings.get("INUMB", "N").upper().startswith("Y"):
        end_of_labels = r"\s*END ?(NAMES|LABELS)\b"
        if "DATA" in settings and not any(re.match(end_of_labels, line, re.I) for _, line in rest):
            label_lines = rest
        else:
            label_lines, rest = _split_at(path, rest, end_of_labels, "END LABELS")
    if "DATA" in settings:
        # The data are sought beside the control file, whatever folder the setting names.
        path = path.parent / PureWindowsPath(settings["DATA"]).name
        rest = list(enumerate(read_text(path, encoding).split("\n"), 1))

    data_lines = [line for _, line in rest if line.strip() and not line.startswith(";")]
    if max(map(len, data_lines), default=0) <= start + (n_items - 1) * width:
        raise InputError(f"{path} has no line with all {n_items} responses. Check NI= and ITEM1=.")
    item_starts = range(start, start + n_items * width, width)
    cells = [[line[k : k + width].strip() for k in item_starts] for line in data_lines]
    codes = settings.get("CODES", "01" if width == 1 else " 0 1")
    table = pd.DataFrame(
        _keep_valid_codes(path, cells, codes, width),
        columns=_item_names(path, label_lines, n_items),
        dtype=object,
    )

    id_start = positive_setting("NAME1", 1) - 1
    id_length = positive_setting("NAMLEN", start - id_start if id_start < start else 30)
    ids = pd.Series([line[id_start : id_start + id_length] for line in data_lines], dtype=object)
    if id_start != start and ids.str.strip().ne("").any():
        table.index = as_ids(str(path), ids, "id")
    table.attrs = {"labels": {}}
    return table


def _split_at(
    path: Path, lines: _NumberedLines, pattern: str, description: str
) -> tuple[_NumberedLines, _NumberedLines]:
    """Return the lines before and after the first one that matches the pattern."""
    for k, (_, line) in enumerate(lines):
        if re.match(pattern, line, re.IGNORECASE):
            return lines[:k], lines[k + 1 :]
    raise InputError(f"{path} has no line {description}, as a WINSTEPS control file needs. Add it.")


def _read_settings(path: Path, lines: _NumberedLines) -> dict[str, str]:
    """Return the settings by upper-case name, and refuse or warn of those that irtkit lacks."""
    settings = {}
    for _, line in lines:
        match = _SETTING.match(line)
        if not match:
            continue
        # These two names have several spellings.
        name = re.sub(r"^NAME?LEN.*", "NAMLEN", match[1].upper())
        name = re.sub("^INUMB.*", "INUMB", name)
        value = match[2].strip()
        if value:
            settings[name] = value[1:-1] if value[0] in "\"'" else value
    unsupported = [f"{name}=" for name in settings if _OTHER_LAYOUTS.fullmatch(name)]
    if unsupported:
        raise InputError(
            f"{path} uses {listing(unsupported)}, and irtkit reads only responses in fixed "
            "columns. Have WINSTEPS write them with RFILE=, or read the data file itself."
        )
    ignored = [f"{name}=" for name in settings if _NOT_APPLIED.fullmatch(name)]
    if ignored:
        warn(
            f"{path}: {listing(ignored)} not applied; these are all the responses as they were "
            "given. Score them with apply_key, recode= or reverse=, and choose with items=."
        )
    return settings


def _keep_valid_codes(
    path: Path, cells: list[list[str]], codes: str, width: int
) -> list[list[str | None]]:
    """Replace by None each cell that is not in `codes`, a string of codes `width` columns wide."""
    valid = {codes[k : k + width].strip() for k in range(0, len(codes), width)} - {""}
    invalid = Counter(
        cell for row in cells for cell in row if cell not in valid and cell not in ("", ".")
    )
    if invalid:
        warn(
            f"{path}: {counted(invalid.total(), 'response')} ({listing(invalid, 5)}) not in "
            "CODES=, and so missing, as in WINSTEPS."
        )
    return [[cell if cell in valid else None for cell in row] for row in cells]


def _item_names(path: Path, lines: _NumberedLines, n_items: int) -> list[str]:
    """Return the labels if each item has a different one, and else i01, i02 and so on."""
    without_comments = [line.partition(";")[0].strip() for _, line in lines]
    labels = [text for text in without_comments if text]
    if len(set(labels)) == len(labels) == n_items:
        return labels
    if labels:
        warn(
            f"{path} lacks a different label for each of its {n_items} items, so they are numbered."
        )
    return [f"i{k:02d}" for k in range(1, n_items + 1)]
