"""Read Parquet files, through pyarrow."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from irtkit.io.libraries import import_optional_library, report_as_damaged
from irtkit.io.text import read_bytes


def read_parquet(path: Path) -> pd.DataFrame:
    """Return the table, with the index and the labels that pandas stored in it."""
    arrow = import_optional_library("pyarrow", "Reading Parquet files")
    with report_as_damaged(path, "Parquet"):
        frame = pd.read_parquet(arrow.BufferReader(read_bytes(path)), engine="pyarrow")
        # Text is decoded only when it is used. Use it now, so that any damage shows in this block.
        for _, column in frame.items():
            column.to_numpy()
        frame.index.to_numpy()
    labels = frame.attrs.get("labels")
    frame.attrs = {"labels": dict(labels) if isinstance(labels, Mapping) else {}}
    return frame
