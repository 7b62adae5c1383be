"""Read SPSS, Stata and SAS data files, which store labels beside the codes, through pyreadstat."""

from io import BytesIO
from pathlib import Path

import pandas as pd

from irtkit.io.libraries import damaged_file_error, import_optional_library, report_as_damaged
from irtkit.io.text import read_bytes
from irtkit.support.errors import warn

_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xpt": "SAS"}
_XPT_RECORD_BYTES = 80  # a SAS transport file consists of records this long
_MAX_CELLS_PER_COMPRESSED_BYTE = 1100  # zlib's limit


def read_labelled(path: Path, format: str, *, encoding: str | None = None) -> pd.DataFrame:
    """Return the codes, with NaN for those declared missing, and with the labels in `attrs`."""
    pyreadstat = import_optional_library("pyreadstat", f"Reading {_PROGRAMS[format]} files")
    content = read_bytes(path)
    read = getattr(pyreadstat, "read_xport" if format == "xpt" else f"read_{format}")
    kind = f"{_PROGRAMS[format]} ({format})"
    options = {} if encoding is None else {"encoding": encoding}
    with report_as_damaged(path, kind):
        problem = _find_silent_damage(content, format)
        if problem:
            raise damaged_file_error(path, kind, problem)
        try:
            # The reader reserves room for as many rows as the file claims, so check that first.
            _, metadata = read(BytesIO(content), metadataonly=True, **options)
            n_cells = (metadata.number_rows or 0) * (metadata.number_columns or 0)
            max_cells_per_byte = 1 if format == "dta" else _MAX_CELLS_PER_COMPRESSED_BYTE
            if n_cells > len(content) * max_cells_per_byte:
                raise damaged_file_error(
                    path, kind, "it is too short for the rows that it announces"
                )
            try:
                frame, metadata = read(BytesIO(content), **options)
            except (OverflowError, ValueError) as error:
                frame, metadata = read(
                    BytesIO(content), disable_datetime_conversion=True, **options
                )
                warn(
                    f"{path} holds an impossible date ({error}), so its dates and times stay the "
                    "numbers that are stored. Correct it if you need them."
                )
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise damaged_file_error(
                    path, kind, "try its code page, as in encoding='cp1252'"
                ) from error
            raise
    labels = {name: label for name, label in metadata.column_names_to_labels.items() if label}
    frame.attrs = {"labels": labels}
    if metadata.variable_value_labels:
        frame.attrs["value_labels"] = metadata.variable_value_labels
    return frame


def _find_silent_damage(content: bytes, format: str) -> str | None:
    """Describe any fault for which pyreadstat would return wrong rows and raise no error.

    That can happen in xpt and por files, which do not state their number of rows.
    """
    if format == "xpt" and len(content) % _XPT_RECORD_BYTES:
        return "it ends in the middle of a record"
    if format == "xpt" and content.count(b"HEADER RECORD*******MEMB") > 1:
        return "it holds several data sets, and each needs a file of its own"
    if format == "por" and not content.rstrip(b"\x1a\r\n ").endswith(b"Z"):
        return "its end mark is absent"
    return None
