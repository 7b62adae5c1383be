"""Hold a program's output as numbered lines, so that every error can point into the file.

Blank lines are left out, so a "position" is an index into `Printout.lines` and not a line number.
Patterns are regular expressions, which may match anywhere in a line and in any letter case. The
methods that describe an error return it, for the caller to raise.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from irtkit.io.text import read_text
from irtkit.support.errors import InputError, counted

USE_WHOLE_FILE = "Use the whole file, as the program wrote it."
# No program prints a parameter this large, and products of such numbers cannot overflow.
MAX_PARAMETER_SIZE = 1e6

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FIELD_WIDTH = 10  # Fortran's F10.5, in the PAR files of BILOG-MG and PARSCALE


@dataclass(frozen=True)
class Line:
    """A line that is not blank, without its trailing spaces."""

    place: str  # the file and line number, for messages
    text: str = ""
    # Whether the file stops at this line's last character, with no line break, as when it is cut.
    ends_abruptly: bool = False

    def error(self, problem: str, remedy: str = USE_WHOLE_FILE) -> InputError:
        return InputError(f"{self.place}: {problem}. {remedy}")

    def unexpected(self, expected: str) -> InputError:
        """Return the error for a line that is not what the format requires here."""
        return self.error(f"expected {expected}, but found {self.text.strip()[:60]!r}")

    def find(self, pattern: str) -> re.Match[str] | None:
        return re.search(pattern, self.text, re.IGNORECASE | re.ASCII)

    def number(self, field: str) -> float:
        """Convert a piece of this line to a number, or raise an error that names the line."""
        if not (is_number(field) and abs(float(field)) < MAX_PARAMETER_SIZE):
            raise self.error(f"expected a number of ordinary size, not {field.strip()[:30]!r}")
        return float(field)

    def numbers(self, fields: Iterable[str]) -> list[float]:
        return [self.number(field) for field in fields]

    def integer(self, field: str) -> int:
        """Convert a piece of this line to an integer, or raise an error that names the line."""
        value = self.number(field)
        if not value.is_integer():
            raise self.error(f"expected a whole number, not {field.strip()!r}")
        return int(value)

    def fixed_width_numbers(self, start: int, n: int | None = None) -> list[float]:
        """Return `n` numbers in the format F10.5 from column `start` on, or by default all."""
        end = len(self.text) if n is None else start + n * _FIELD_WIDTH
        fields = [self.text[k : k + _FIELD_WIDTH] for k in range(start, end, _FIELD_WIDTH)]
        if not all(len(field) == _FIELD_WIDTH and field[4] == "." for field in fields):
            raise self.error(
                f"expected {counted(len(fields), 'number')} of five decimals from column "
                f"{start + 1} on; the line is cut short or out of alignment"
            )
        return self.numbers(fields)

    def check_not_cut(self, last_field: str, min_decimals: int) -> None:
        """Refuse a file that stops inside this line's last number, which has too few decimals."""
        if self.ends_abruptly and count_decimals(last_field) < min_decimals:
            raise self.error(
                f"the file stops at {last_field.strip()!r}, which looks cut short",
                "If the number is complete, end the line with a line break.",
            )

    @property
    def is_rule(self) -> bool:
        """Whether the line is a table's horizontal rule, such as a row of dashes."""
        return bool(self.find(r"^\s*[-+|=]{10,}$"))

    @property
    def is_ellipsis(self) -> bool:
        """Whether the line marks where an excerpt leaves something out on purpose."""
        return self.text.lstrip().startswith(("…", "..."))


@dataclass(frozen=True)
class Printout:
    """A file's lines that are not blank, with ways to search them from a position `start` on."""

    path: Path
    lines: tuple[Line, ...]

    @classmethod
    def read(cls, path: Path, encoding: str | None) -> "Printout":
        texts = read_text(path, encoding).split("\n")
        lines = []
        for number, text in enumerate(texts, 1):
            if text.strip():
                ends_abruptly = number == len(texts) and text == text.rstrip()
                lines.append(Line(f"{path}, line {number}", text.rstrip(), ends_abruptly))
        if not lines:
            raise InputError(f"{path} is empty: line 1 should begin the parameters.")
        return cls(path, tuple(lines))

    def positions(self, pattern: str, start: int = 0) -> list[int]:
        """Return the positions of the lines that hold a pattern."""
        search = re.compile(pattern, re.IGNORECASE | re.ASCII).search
        return [k for k in range(start, len(self.lines)) if search(self.lines[k].text)]

    def matches(self, pattern: str, start: int = 0) -> list[tuple[Line, re.Match[str]]]:
        """Return each line that holds a pattern, with the match."""
        return matching_lines(self.lines[start:], pattern)

    def sections(self, pattern: str, start: int = 0) -> list[tuple[Line, ...]]:
        """Split the lines into sections, each from a line that holds the pattern up to the next."""
        bounds = [*self.positions(pattern, start), len(self.lines)]
        return [self.lines[first:end] for first, end in pairwise(bounds)]

    def line_at(self, position: int, expected: str) -> Line:
        """Return the line at a position, or complain that the file ends without `expected`."""
        if position >= len(self.lines):
            raise self.ends_without(expected)
        return self.lines[position]

    def ends_without(self, expected: str) -> InputError:
        """Return the error for a file that ends too early."""
        return self.lines[-1].error(f"the file ends without {expected}")


def matching_lines(lines: Iterable[Line], pattern: str) -> list[tuple[Line, re.Match[str]]]:
    """Return each of these lines that holds a pattern, with the match."""
    matches = []
    for line in lines:
        match = line.find(pattern)
        if match:
            matches.append((line, match))
    return matches


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field.strip()))


def count_decimals(field: str) -> int:
    return len(field.strip().partition(".")[2])


def check_numbering(numbered: Iterable[tuple[Line, int]], noun: str, remedy: str) -> None:
    """Refuse numbers of items or blocks that do not count up by one, as when a line is lost."""
    for (_, previous), (line, number) in pairwise(numbered):
        if number != previous + 1:
            raise line.error(f"{noun} {number} follows {noun} {previous}", remedy)
