"""The one file that a small command writes."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from irtkit.cli.inputs import refuse_overwriting
from irtkit.io.csv_text import csv_text
from irtkit.support.errors import InputError, counted
from irtkit.support.files import write_for_user


def check_output(options: Namespace, path: Path | None, what: str, *suffixes: str) -> None:
    if path:
        refuse_overwriting(options, [path])
        if path.suffix.lower() not in suffixes:
            kind = suffixes[0][1:].upper()
            raise InputError(f"{what} written as {kind}. End the name {path} in {suffixes[0]}.")


def table_output(table: pd.DataFrame, path: Path | None) -> str:
    """What to print: the CSV, unless it goes to a file."""
    if path is None:
        return csv_text(table).rstrip("\n")
    write_for_user(path, csv_text(table).encode())
    return f"Written: {path}, {counted(len(table), 'row')}"
