"""Checking and writing the output of the commands score, regress, link and crosswalk."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from irtkit.cli.inputs import refuse_overwriting
from irtkit.io.csv_text import csv_text
from irtkit.support.errors import InputError, counted
from irtkit.support.files import check_writable, write_for_user


def check_output(options: Namespace, path: Path | None, subject: str, *suffixes: str) -> None:
    """Raise an error if the output cannot be written, is an input, or has none of these suffixes.

    `subject` begins the message, as in "The table is", and the first suffix is the one it advises.
    """
    if path is None:
        return
    check_writable(path)
    refuse_overwriting(options, [path])
    if path.suffix.lower() not in suffixes:
        advised = suffixes[0]
        file_format = advised.removeprefix(".").upper()
        raise InputError(f"{subject} written as {file_format}. End the name {path} in {advised}.")


def output_table(table: pd.DataFrame, path: Path | None) -> str:
    """Write the table as CSV and return a line that says so. Without a path, return the CSV."""
    if path is None:
        return csv_text(table).rstrip("\n")
    write_for_user(path, csv_text(table).encode())
    return f"Written: {path}, {counted(len(table), 'row')}"
