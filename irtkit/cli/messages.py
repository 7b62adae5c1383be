"""The library's warnings and errors, worded for a terminal."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from numba.core import event

from irtkit.support.display import Summarised, Summary
from irtkit.support.errors import IrtkitWarning

_FLAGS = {"scales": "scale", "testlets": "testlet"} | {
    name: name.replace("_", "-")
    for name in (
        *("items", "levels", "missing", "reverse", "freq", "model", "group", "method", "link"),
        *("bootstrap", "refit", "purify", "factors", "D", "mean", "sd", "min_code", "structure"),
        *("names", "sheet", "encoding", "separator", "decimal", "header_line", "index", "omitted"),
        *(
            "spaced",
            *("person", "cluster", "strata", "metric", "prior", "anchors", "target_items"),
            "replications",
            "grid",
            "format",
            "population",
            "recode",
            "split",
            "dependence",
        ),
    )
}
_KEYWORD = re.compile(rf"\b({'|'.join(_FLAGS)})=(\[[^\]]*\]|'[^']*'|-?\d+(?:\.\d+)?|True)?")


def with_flags(message: str) -> str:
    """A message with the library's keywords spelled as flags."""

    def flag(match: re.Match[str]) -> str:
        value = re.sub(r"[\[\]']|(?<=,) |^True$", "", match[2] or "")
        return f"--{_FLAGS[match[1]]}" + (f"={value}" if value else "")

    if "irt.fit_" in message:  # a call stays Python
        return message
    return _KEYWORD.sub(flag, message.replace("estimated=False", "--not-estimated"))


def printed(result: Summary | Summarised) -> str:
    """A result whose notes give their advice in flags."""
    summary = result if isinstance(result, Summary) else result.summary()
    return str(replace(summary, notes=[with_flags(note) for note in summary.notes]))


def say(kind: str, message: object) -> None:
    print(f"irtkit: {kind}: {with_flags(str(message))}", file=sys.stderr)


@contextmanager
def plain_notices() -> Iterator[list[str]]:
    """Print each warning once and without a line of source, and say when kernels compile."""
    shown: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say("warning", message)

    with warnings.catch_warnings(), event.install_listener("numba:compile", _CompileNotice()):
        warnings.simplefilter("always", IrtkitWarning)
        warnings.showwarning = show
        yield shown


class _CompileNotice(event.Listener):
    def __init__(self) -> None:
        self._said = False

    def on_start(self, _: object) -> None:
        if not self._said:
            print("irtkit: compiling for this machine; later runs skip this.", file=sys.stderr)
        self._said = True

    def on_end(self, _: object) -> None:
        pass
