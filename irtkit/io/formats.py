"""Reading any supported file as a table."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from irtkit.io.delimited import read_delimited
from irtkit.io.excel import read_excel
from irtkit.io.labelled import read_labelled
from irtkit.io.parquet import read_parquet
from irtkit.io.r_data import read_r_data
from irtkit.io.text import read_bytes
from irtkit.io.winsteps_control import is_control_file, read_control_file
from irtkit.support.errors import InputError, choose, whole_number
from irtkit.support.files import FilePath, as_path

_SIGNATURES = {
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE|.{456,480}SPSSPORT",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "parquet": rb"PAR1[\x00-\x1f]",
    "rda": rb"RD[XA][23]\n",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]",
}
_SAME_AS = {
    "tsv": "csv",
    "xlsm": "xlsx",
    "zsav": "sav",
    "xport": "xpt",
    "pq": "parquet",
    "rdata": "rda",
}
FORMATS = (
    "csv",
    "tsv",
    "xlsx",
    "xls",
    "sav",
    "zsav",
    "por",
    "dta",
    "sas7bdat",
    "xpt",
    "parquet",
    "rds",
    "rda",
    "winsteps",
)
_SHEET_OPTIONS = ("sheet", "decimal", "header_line")
_OPTIONS = {
    "csv": ("encoding", "separator", "decimal", "header_line"),
    "xlsx": _SHEET_OPTIONS,
    "xls": _SHEET_OPTIONS,
    "rds": ("sheet", "encoding"),
    "rda": ("sheet", "encoding"),
    "por": (),
    "parquet": (),
}


def read_table(path: FilePath, *, format: str | None = None, **options: Any) -> pd.DataFrame:
    """The table in a file of any format, with its labels in attrs["labels"].

    Text files and sheets give text cells indexed by "line" or "row", as `read_delimited` does.
    The other formats keep their own types. The options are sheet, encoding, separator, decimal
    and header_line.
    """
    path = as_path(path)
    format = detect_format(path) if format is None else choose("format", format, FORMATS)
    format = _SAME_AS.get(format, format)
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if name not in _OPTIONS.get(format, ("encoding",)):
            raise InputError(f"{name}= does not apply to {path}, a {format} file. Leave it out.")
        if name == "header_line":
            whole_number(name, value, 1)
        elif name == "decimal":
            choose(name, value, (".", ","))
    if format == "csv":
        return read_delimited(path, **options)
    if format in ("xlsx", "xls"):
        return read_excel(path, format, **options)
    if format in ("rds", "rda"):
        return read_r_data(path, format, **options)
    if format == "winsteps":
        return read_control_file(path, **options)
    return read_parquet(path) if format == "parquet" else read_labelled(path, format, **options)


def is_binary_table(path: Path) -> bool:
    """Whether the first bytes are those of a workbook or of a statistics program's data."""
    start = read_bytes(path, 512)
    return path.suffix.lower() in (".rds", ".rda", ".rdata") or any(
        re.match(signature, start, re.DOTALL) for signature in _SIGNATURES.values()
    )


def detect_format(path: Path) -> str:
    """The format by the file's first bytes, which its suffix must not contradict."""
    start = read_bytes(path, 512)
    if not start:
        raise InputError(f"{path} is empty.")
    found = next((name for name, s in _SIGNATURES.items() if re.match(s, start, re.DOTALL)), None)
    suffix = path.suffix.lower().removeprefix(".")
    if suffix in ("rds", "rda", "rdata") and found is None:  # R compresses in several ways
        return _SAME_AS.get(suffix, suffix)
    if found is None and is_control_file(read_bytes(path, 2**16)):
        return "winsteps"
    if suffix in ("ods", "xlsb", "numbers", "zip", "gz"):
        raise InputError(f"{path}: irtkit does not read .{suffix} files. Save the table as CSV.")
    named = _SAME_AS.get(suffix, suffix)
    if named not in FORMATS:
        return found or "csv"
    if found is None and named != "csv" and b"\0" not in start and named != "por":
        found = "csv"
    if found not in (None, named):
        raise InputError(
            f"{path} is named .{suffix}, but looks like {'text' if found == 'csv' else found}. "
            f"Rename it, or pass format={found!r}."
        )
    return named
