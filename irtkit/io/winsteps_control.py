"""The responses that a WINSTEPS control file lays out, within it or in its DATA= file."""

import re
from collections import Counter
from pathlib import Path, PureWindowsPath

import pandas as pd

from irtkit.io.text import read_text
from irtkit.io.values import as_ids
from irtkit.support.errors import InputError, counted, listing, warn

_SETTING = re.compile(r"""\s*([A-Za-z@$][\w$]*)\s*=\s*("[^"]*"|'[^']*'|[^;]*)""")
_OTHER_LAYOUTS = re.compile("FORMAT|MFORMS|DELIM.*|SEPAR.*")
# These change the responses or who is analysed, which is for irtkit's own keywords.
_NOT_APPLIED = re.compile(
    r"KEY.*|NEWSC.*|RESCO.*|IVALUE.|MISS.*|EDFILE|CUT(LO|HI)|[IP](DELETE|DFILE|SELECT|WEIGHT|AFILE)"
)
_Lines = list[tuple[int, str]]


def is_control_file(start: bytes) -> bool:
    marks = (rb"&END\b", rb"NI[ \t]*=")
    return all(re.search(rb"(?im)^[ \t]*" + mark, start) for mark in marks)


def read_control_file(path: Path, *, encoding: str | None = None) -> pd.DataFrame:
    """Text cells, with None for whatever CODES= does not list."""
    lines = list(enumerate(read_text(path, encoding).split("\n"), 1))
    head, rest = _split(path, lines, r"\s*&END\b", "&END")
    settings = _settings(path, head)

    def number(name: str, default: int | None = None) -> int:
        text = settings.get(name, str(default))
        if not (re.fullmatch("[0-9]{1,6}", text) and int(text)):
            raise InputError(f"{path} needs {name}= with a positive whole number. Correct it.")
        return int(text)

    n_items, start, width = number("NI"), number("ITEM1") - 1, number("XWIDE", 1)
    labels: _Lines = []
    if not settings.get("INUMB", "N").upper().startswith("Y"):
        end = r"\s*END ?(NAMES|LABELS)\b"
        if "DATA" in settings and not any(re.match(end, line, re.I) for _, line in rest):
            labels = rest
        else:
            labels, rest = _split(path, rest, end, "END LABELS")
    if "DATA" in settings:
        path = path.parent / PureWindowsPath(settings["DATA"]).name
        rest = list(enumerate(read_text(path, encoding).split("\n"), 1))
    rows = [(n, line) for n, line in rest if line.strip() and not line.startswith(";")]
    if max((len(line) for _, line in rows), default=0) <= start + (n_items - 1) * width:
        raise InputError(f"{path} has no line with all {n_items} responses. Check NI= and ITEM1=.")
    cells = [
        [line[k : k + width].strip() for k in range(start, start + n_items * width, width)]
        for _, line in rows
    ]
    table = pd.DataFrame(
        _valid(path, cells, settings.get("CODES", "01" if width == 1 else " 0 1"), width),
        columns=_names(path, labels, n_items),
        dtype=object,
    )
    first = number("NAME1", 1) - 1
    length = number("NAMLEN", start - first if first < start else 30)
    ids = pd.Series([line[first : first + length] for _, line in rows], dtype=object)
    if first != start and ids.str.strip().ne("").any():
        table.index = as_ids(str(path), ids, "id")
    table.attrs = {"labels": {}}
    return table


def _split(path: Path, lines: _Lines, pattern: str, mark: str) -> tuple[_Lines, _Lines]:
    for k, (_, line) in enumerate(lines):
        if re.match(pattern, line, re.IGNORECASE):
            return lines[:k], lines[k + 1 :]
    raise InputError(f"{path} has no line {mark}, as a WINSTEPS control file needs. Add it.")


def _settings(path: Path, lines: _Lines) -> dict[str, str]:
    settings = {}
    for match in filter(None, (_SETTING.match(line) for _, line in lines)):
        name = re.sub(r"^NAME?LEN.*", "NAMLEN", match[1].upper())
        name, value = re.sub("^INUMB.*", "INUMB", name), match[2].strip()
        if value:
            settings[name] = value[1:-1] if value[0] in "\"'" else value
    if other := [f"{name}=" for name in settings if _OTHER_LAYOUTS.fullmatch(name)]:
        raise InputError(
            f"{path} uses {listing(other)}, and irtkit reads only responses in fixed columns. "
            "Have WINSTEPS write them with RFILE=, or read the data file itself."
        )
    if idle := [f"{name}=" for name in settings if _NOT_APPLIED.fullmatch(name)]:
        warn(
            f"{path}: {listing(idle)} not applied; these are all the responses as they were given. "
            "Score them with apply_key, recode= or reverse=, and choose with items=."
        )
    return settings


def _valid(path: Path, cells: list[list[str]], codes: str, width: int) -> list[list[str | None]]:
    valid = {codes[k : k + width].strip() for k in range(0, len(codes), width)} - {""}
    others = Counter(
        cell for row in cells for cell in row if cell not in valid and cell not in ("", ".")
    )
    if others:
        warn(
            f"{path}: {counted(others.total(), 'response')} ({listing(others, 5)}) not in CODES=, "
            "and so missing, as in WINSTEPS."
        )
    return [[cell if cell in valid else None for cell in row] for row in cells]


def _names(path: Path, lines: _Lines, n_items: int) -> list[str]:
    labels = [text for _, line in lines if (text := line.partition(";")[0].strip())]
    if len(set(labels)) == len(labels) == n_items:
        return labels
    if labels:
        warn(
            f"{path} lacks a different label for each of its {n_items} items, so they are numbered."
        )
    return [f"i{k:02d}" for k in range(1, n_items + 1)]
