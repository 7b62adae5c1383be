"""A program's output as numbered lines, so that every error points into the file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from irtkit.io.text import read_text
from irtkit.support.errors import InputError, counted

WHOLE_FILE = "Use the whole file, as the program wrote it."
# No program prints a parameter this large, and products of such numbers cannot overflow.
LARGEST = 1e6

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FIELD = 10  # Fortran's F10.5, in the PAR files of BILOG-MG and PARSCALE


@dataclass(frozen=True)
class Line:
    """A line that is not blank, without its trailing spaces."""

    place: str
    text: str = ""
    open_ended: bool = False  # the file stops at its last character

    def error(self, problem: str, remedy: str = WHOLE_FILE) -> InputError:
        return InputError(f"{self.place}: {problem}. {remedy}")

    def unexpected(self, wanted: str) -> InputError:
        return self.error(f"expected {wanted}, but found {self.text.strip()[:60]!r}")

    def find(self, pattern: str) -> re.Match[str] | None:
        return re.search(pattern, self.text, re.IGNORECASE | re.ASCII)

    def number(self, field: str) -> float:
        if not (is_number(field) and abs(float(field)) < LARGEST):
            raise self.error(f"expected a number of ordinary size, not {field.strip()[:30]!r}")
        return float(field)

    def numbers(self, fields: Iterable[str]) -> list[float]:
        return [self.number(field) for field in fields]

    def whole(self, field: str) -> int:
        if not (value := self.number(field)).is_integer():
            raise self.error(f"expected a whole number, not {field.strip()!r}")
        return int(value)

    def fixed(self, start: int, n: int | None = None) -> list[float]:
        """The numbers in `n` fields of ten columns, or in the rest of the line."""
        end = len(self.text) if n is None else start + n * _FIELD
        fields = [self.text[k : k + _FIELD] for k in range(start, end, _FIELD)]
        if not all(len(field) == _FIELD and field[4] == "." for field in fields):
            raise self.error(
                f"expected {counted(len(fields), 'number')} of five decimals from column "
                f"{start + 1} on; the line is cut short or out of alignment"
            )
        return self.numbers(fields)

    def check_end(self, last: str, decimals: int) -> None:
        """Refuse a file that stops inside its last number."""
        if self.open_ended and decimals_of(last) < decimals:
            raise self.error(
                f"the file stops at {last.strip()!r}, which looks cut short",
                "If the number is complete, end the line with a line break.",
            )

    @property
    def is_rule(self) -> bool:
        return bool(self.find(r"^\s*[-+|=]{10,}$"))

    @property
    def is_ellipsis(self) -> bool:
        """Whether it marks where an excerpt leaves something out on purpose."""
        return self.text.lstrip().startswith(("…", "..."))


@dataclass(frozen=True)
class Printout:
    """A file's lines."""

    path: Path
    lines: tuple[Line, ...]

    @classmethod
    def read(cls, path: Path, encoding: str | None) -> "Printout":
        texts = read_text(path, encoding).split("\n")
        lines = tuple(
            Line(f"{path}, line {k}", text.rstrip(), k == len(texts) and text == text.rstrip())
            for k, text in enumerate(texts, 1)
            if text.strip()
        )
        if not lines:
            raise InputError(f"{path} is empty: line 1 should begin the parameters.")
        return cls(path, lines)

    def where(self, pattern: str, start: int = 0) -> list[int]:
        """The positions of the lines that hold a pattern."""
        search = re.compile(pattern, re.IGNORECASE | re.ASCII).search
        return [k for k in range(start, len(self.lines)) if search(self.lines[k].text)]

    def matches(self, pattern: str, start: int = 0) -> list[tuple[Line, re.Match[str]]]:
        return [(line, match) for line in self.lines[start:] if (match := line.find(pattern))]

    def sections(self, pattern: str, start: int = 0) -> list[tuple[Line, ...]]:
        """The lines from each heading up to the next."""
        bounds = [*self.where(pattern, start), len(self.lines)]
        return [self.lines[first:end] for first, end in pairwise(bounds)]

    def at(self, position: int, wanted: str) -> Line:
        if position >= len(self.lines):
            raise self.ends_before(wanted)
        return self.lines[position]

    def ends_before(self, wanted: str) -> InputError:
        return self.lines[-1].error(f"the file ends without {wanted}")


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field.strip()))


def decimals_of(field: str) -> int:
    return len(field.strip().partition(".")[2])


def check_numbering(numbered: Iterable[tuple[Line, int]], noun: str, remedy: str) -> None:
    """Refuse numbers that do not count up in steps of one."""
    for (_, before), (line, number) in pairwise(numbered):
        if number != before + 1:
            raise line.error(f"{noun} {number} follows {noun} {before}", remedy)
