"""Parquet files, through pyarrow."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from irtkit.io.libraries import library, reading
from irtkit.io.text import read_bytes


def read_parquet(path: Path) -> pd.DataFrame:
    """The table, with the index and the labels that pandas stored in it."""
    arrow = library("pyarrow", "Reading Parquet files")
    with reading(path, "Parquet"):
        frame = pd.read_parquet(arrow.BufferReader(read_bytes(path)), engine="pyarrow")
        for _, column in frame.items():
            column.to_numpy()  # text is decoded only now, and may be damaged
        frame.index.to_numpy()
    labels = frame.attrs.get("labels")
    frame.attrs = {"labels": dict(labels) if isinstance(labels, Mapping) else {}}
    return frame
