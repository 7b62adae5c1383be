"""The ``irtkit`` command."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from numba.core import event

import irtkit as irt
from irtkit._errors import listing
from irtkit.io.delimited import read_delimited
from irtkit.responses.names import Names

# Each example with its subscales, if it has any.
_EXAMPLES: dict[str, tuple[Callable[[], pd.DataFrame], dict[str, str]]] = {
    "verbal_aggression": (irt.datasets.verbal_aggression, {"want": "Want", "do": "Do"}),
    "hads": (irt.datasets.hads, {"anxiety": "[13579]$", "depression": "[02468]$"}),
    "fraction_subtraction": (irt.datasets.fraction_subtraction, {}),
    "lsat6": (irt.datasets.lsat6, {}),
    "lsat7": (irt.datasets.lsat7, {}),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        with _plain_warnings(), event.install_listener("numba:compile", _CompileNotice()):
            for result in _analyze(options):
                print(result, end="\n\n\n", flush=True)
    except (irt.InputError, irt.DownloadError) as error:
        print(f"irtkit: error: {_with_flags(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python flushes again
        return 141
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="irtkit", description="Item response theory.")
    parser.add_argument("--version", action="version", version=f"irtkit {irt.__version__}")
    analyze = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "analyze",
        help="fit a Rasch model and test it",
        description="Print conditional ML estimates, item fit and a bootstrapped Martin-Löf test.",
        epilog="ITEMS are names or ranges, separated by commas: Q1-Q8,Q12. CODES are separated by "
        "commas too; write --missing=-99 for a negative one.",
        allow_abbrev=False,
    )
    source = analyze.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", type=Path, help="a CSV file with a header line")
    source.add_argument("--example", choices=_EXAMPLES, help="an example data set")
    add = analyze.add_argument
    add("--model", default="pcm", help="pcm (the default), rasch or rsm")
    add("--items", help="the item columns (default: those of --scale, else all)")
    add("--levels", type=_codes, metavar="CODES", help="the responses from lowest to highest")
    add("--missing", type=_codes, metavar="CODES", help="what stands for no response")
    add("--reverse", metavar="ITEMS", help="items to score in reverse")
    add("--freq", metavar="COLUMN", help="the number of people in each row")
    add(
        "--scale",
        action="append",
        type=_scale,
        metavar="NAME=ITEMS",
        help="a subscale for the Martin-Löf test; give two or more (default: the first half of "
        "the items against the second)",
    )
    add("--bootstrap", type=_count, default=1000, metavar="N", help="replicates (default: 1000)")
    add("--seed", type=_count, default=1, metavar="N", help="for the bootstrap (default: 1)")
    return parser


def _codes(text: str) -> list[str]:
    return text.split(",")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _scale(text: str) -> tuple[str, str]:
    name, _, items = text.partition("=")
    if not (name and items):
        raise argparse.ArgumentTypeError(f"{text!r} is not like anxiety=Q1-Q7")
    return name, items


def _analyze(options: argparse.Namespace) -> Iterator[object]:
    data, scales = _read(options)
    in_scales = {name for scale in scales.values() for name in scale}
    items = options.items or [name for name in data.columns if name in in_scales] or None
    reading = {name: getattr(options, name) for name in ("levels", "missing", "reverse", "freq")}
    fit = irt.fit_cml(data, options.model, items=items, **reading)
    yield fit
    yield from _if_possible("Item fit by total score", lambda: irt.sum_score_fit(fit))
    yield from _if_possible("Infit and outfit", lambda: irt.residual_fit(fit))

    names = list(fit.items.index)
    if not scales and len(names) < 4:
        yield "Martin-Löf test: not done. It needs at least four items."
        return
    if not scales:
        scales = {"first half": names[: len(names) // 2], "second half": names[len(names) // 2 :]}
    tested = {name for scale in scales.values() for name in scale}
    backwards = [name for name, c in fit.model._bank.codings.items() if c.reverse]
    reading["reverse"] = [name for name in backwards if name in tested]
    yield from _if_possible(
        "Martin-Löf test",
        lambda: irt.martin_lof(
            data, scales, bootstrap=options.bootstrap, seed=options.seed, **reading
        ),
    )
    key = [f"{name}: {listing(scale, 6)}" for name, scale in scales.items()]
    yield "\n".join(["Subscales of the Martin-Löf test (choose them with --scale)", *key])


def _read(options: argparse.Namespace) -> tuple[pd.DataFrame, dict[Hashable, list[Hashable]]]:
    """The data and the subscales."""
    load, patterns = _EXAMPLES.get(options.example, (lambda: read_delimited(options.file), {}))
    data, given = load(), options.scale or []
    if not given:
        usual = {} if options.items else patterns
        return data, {name: list(data.filter(regex=p).columns) for name, p in usual.items()}
    columns = Names(list(data.columns), "--scale", "columns")
    positions = {name: columns.select(items) for name, items in given}
    if len(positions) < max(2, len(given)) or min(map(len, positions.values())) < 2:
        raise irt.InputError(
            "Give --scale twice or more, each with its own name and two or more items."
        )
    columns.refuse_repeats([k for scale in positions.values() for k in scale])
    chosen = Names(list(data.columns), "--items", "columns").select(options.items)
    if outside := [k for scale in positions.values() for k in scale if k not in chosen]:
        raise irt.InputError(
            f"--scale names {listing(data.columns[outside])}: add them to --items."
        )
    return data, {name: list(data.columns[scale]) for name, scale in positions.items()}


def _if_possible(title: str, test: Callable[[], object]) -> Iterator[object]:
    """A test's result, or the reason why these data do not allow it."""
    try:
        yield test()
    except irt.InputError as error:
        yield f"{title}: not done. {_with_flags(str(error))}"


def _with_flags(message: str) -> str:
    """A message with the library's keywords spelled as flags."""

    def flag(match: re.Match[str]) -> str:
        value = re.sub(r"[\[\]']|(?<=,) ", "", match[2] or "")
        return f"--{match[1]}={value}" if value else f"--{match[1]}"

    keywords = "items|levels|missing|reverse|freq|model"
    return re.sub(rf"\b({keywords})=(\[[^\]]*\]|'[^']*'|-?\d+)?", flag, message)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of irtkit's warnings once, without a line of source."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"irtkit: warning: {_with_flags(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", irt.IrtkitWarning)
        warnings.showwarning = show
        yield


class _CompileNotice(event.Listener):
    def __init__(self) -> None:
        self._said = False

    def on_start(self, _: object) -> None:
        if not self._said:
            print("irtkit: compiling for this machine; later runs skip this.", file=sys.stderr)
        self._said = True

    def on_end(self, _: object) -> None:
        pass
