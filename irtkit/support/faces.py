"""The boundary between the classes that users hold and the data that the package computes with.

`Model`, `Fit` and the results of tests are "faces": thin wrappers whose public members are promised
to users. Each holds a "record", a plain dataclass that is private and may change between releases.
A public function unwraps its arguments once, at its top, and the code below it passes records.
"""

from typing import Generic, TypeVar

from irtkit.support.display import Summarised

R = TypeVar("R")


class Face(Summarised, Generic[R]):
    """A public wrapper around a private record of type R.

    Whatever has no underscore on a subclass is promised to users. The record is not.
    """

    _record: R


def unwrap(face: Face[R]) -> R:
    """Return the record inside a public object. Call it at the top of a public function."""
    return face._record  # noqa: SLF001
