"""Public classes are faces on plain records, and the package computes with the records."""

from typing import Generic, TypeVar

from irtkit.support.display import Summarised

R = TypeVar("R")


class Face(Summarised, Generic[R]):
    """Whatever has no underscore on a subclass is promised to users. The record is not."""

    _record: R


def unwrap(face: Face[R]) -> R:
    """For the top of a public function."""
    return face._record  # noqa: SLF001
