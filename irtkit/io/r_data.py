"""Read R's .rds and .rda files, through the library rdata."""

import warnings
from collections.abc import Iterator, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from irtkit.io.libraries import import_optional_library, report_as_damaged
from irtkit.io.sheets import choose_sheet
from irtkit.io.text import read_bytes
from irtkit.support.errors import InputError


def read_r_data(
    path: Path, format: str, *, sheet: str | int | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Return a data frame or a matrix from the file. `sheet` chooses among several."""
    rdata = import_optional_library("rdata", "Reading R's data files")
    with report_as_damaged(path, f"R data ({format})"), warnings.catch_warnings():
        # rdata warns of classes that it does not know, such as tbl_df, which do not matter here.
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_file(BytesIO(read_bytes(path)), extension=f".{format}")
        content = rdata.conversion.convert(parsed, default_encoding=encoding or "utf-8")
        # Tables with a name of their own come before those that have only a number in a list.
        tables = dict(sorted(_find_tables("", content), key=lambda entry: "[[" in entry[0]))
    if not tables:
        raise InputError(f"{path} holds no data frame or matrix. Save the responses as one in R.")
    table = tables[choose_sheet(path, list(tables), sheet, lambda _: True, "table")]
    table = table.rename(columns=str)
    # R's default row names, 1 to n, are not ids.
    if list(map(str, table.index)) == list(map(str, range(1, len(table) + 1))):
        table = table.reset_index(drop=True)
    table.attrs = {"labels": {}}
    return table


def _find_tables(name: str, value: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each data frame and matrix in an R object, under a name such as "study$data"."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif isinstance(value, Mapping):
        for key, member in value.items():
            yield from _find_tables(f"{name}${key}".lstrip("$"), member)
    elif isinstance(value, list):  # a list without names, whose members R counts from 1
        for number, member in enumerate(value, 1):
            yield from _find_tables(f"{name}[[{number}]]", member)
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        yield name, pd.DataFrame(value).rename(columns=lambda k: f"V{k + 1}")
    elif getattr(value, "ndim", 0) == 2:  # a matrix with names comes as an xarray
        table = value.to_pandas().rename_axis(index=None, columns=None)
        yield name, table.rename(columns=lambda k: k if isinstance(k, str) else f"V{k + 1}")
