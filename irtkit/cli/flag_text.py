"""Converting the text of a flag's value, for the parsers in `arguments.py`."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from irtkit.diagnostics.registry import TESTS


def comma_separated(
    convert: Callable[[str], Any], n: int | None = None
) -> Callable[[str], list[Any]]:
    """Return a parser of values with commas between them: exactly `n`, or any number if None."""

    def parse_values(text: str) -> list[Any]:
        words = text.split(",")
        if n is None or len(words) == n:
            with suppress(ValueError):
                return [convert(word) for word in words]
        raise argparse.ArgumentTypeError(f"{text!r} is not {n} values with commas between them")

    return parse_values


def parse_long(text: str) -> list[str]:
    if text.count(",") < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not 3 values with commas between them")
    return text.split(",")


def parse_metric(text: str) -> str | list[float]:
    """Parse "INTERCEPT,SLOPE" as two numbers. The library checks a name, such as "T"."""
    if "," not in text:
        return text
    parse_pair = comma_separated(float, 2)
    return parse_pair(text)


def parse_tests(text: str) -> list[str]:
    """Parse a list of the names of tests, or "none"."""
    if text.lower() == "none":
        return []
    names = [word.strip().lower() for word in text.split(",")]
    for name in names:
        if name not in TESTS:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(TESTS)}")
    return names


def parse_sheet(text: str) -> str | int:
    """Parse one or two digits as a sheet's position. Anything else, such as 2024, is its name."""
    return int(text) if text.isdecimal() and len(text) < 3 else text


def parse_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def parse_assignment(text: str) -> tuple[str, str]:
    """Split NAME=ITEMS, or the ITEMS=COLUMN of --split, into its two sides."""
    left, _, right = text.partition("=")
    if not (left and right):
        raise argparse.ArgumentTypeError(f"{text!r} is not like anxiety=Q1-Q7")
    return left, right


def parse_cuts(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a sum score, or several with commas"
        ) from None


def parse_limits(text: str) -> dict[str, float]:
    """Parse NAME=X,... as a dict. The library checks the names."""
    pairs = [word.partition("=") for word in text.split(",")]
    try:
        return {name.strip().replace("-", "_"): float(value) for name, _, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like correlation=0.98") from None


def parse_recode(text: str) -> tuple[str, dict[str, str]]:
    """Parse ITEMS=OLD:NEW,... as the items and a dict from old codes to new ones."""
    items, _, changes = text.partition("=")
    pairs = [change.split(":") for change in changes.split(",")]
    if not items or any(len(pair) != 2 or not pair[0] for pair in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like Q1-Q7=3:2,4:2")
    return items, dict(pairs)
