"""SPSS, Stata and SAS data files, through pyreadstat."""

from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd

from irtkit.io.libraries import damaged, library, reading
from irtkit.io.text import read_bytes
from irtkit.support.errors import warn

_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xpt": "SAS"}
_CARD = 80  # a transport file consists of records this long
_BEST_COMPRESSION = 1100  # zlib's limit, in cells to a byte


def read_labelled(path: Path, format: str, *, encoding: str | None = None) -> pd.DataFrame:
    """The codes, with NaN for those declared missing, and the variables' labels."""
    pyreadstat, content = (
        library("pyreadstat", f"Reading {_PROGRAMS[format]} files"),
        read_bytes(path),
    )
    read = getattr(pyreadstat, "read_xport" if format == "xpt" else f"read_{format}")
    kind = f"{_PROGRAMS[format]} ({format})"
    options = {} if encoding is None else {"encoding": encoding}
    with reading(path, kind):
        if problem := _unsound(content, format):
            raise damaged(path, kind, problem)
        try:
            _, stated = read(BytesIO(content), metadataonly=True, **options)
            # The reader reserves room for as many rows as the file claims.
            if _n_cells(stated) > len(content) * (1 if format == "dta" else _BEST_COMPRESSION):
                raise damaged(path, kind, "it is too short for the rows that it announces")
            try:
                frame, about = read(BytesIO(content), **options)
            except (OverflowError, ValueError) as error:
                frame, about = read(BytesIO(content), disable_datetime_conversion=True, **options)
                warn(
                    f"{path} holds an impossible date ({error}), so its dates and times stay the "
                    "numbers that are stored. Correct it if you need them."
                )
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise damaged(path, kind, "try its code page, as in encoding='cp1252'") from error
            raise
    labels = {name: label for name, label in about.column_names_to_labels.items() if label}
    frame.attrs = {"labels": labels}
    if about.variable_value_labels:
        frame.attrs["value_labels"] = about.variable_value_labels
    return frame


def _n_cells(about: Any) -> int:
    return (about.number_rows or 0) * (about.number_columns or 0)


def _unsound(content: bytes, format: str) -> str | None:
    """What would give wrong rows, and not an error, in a format that does not count its rows."""
    if format == "xpt" and len(content) % _CARD:
        return "it ends in the middle of a record"
    if format == "xpt" and content.count(b"HEADER RECORD*******MEMB") > 1:
        return "it holds several data sets, and each needs a file of its own"
    if format == "por" and not content.rstrip(b"\x1a\r\n ").endswith(b"Z"):
        return "its end mark is absent"
    return None
