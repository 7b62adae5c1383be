"""The responses and the model that the flags name."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import irtkit as irt
from irtkit.cli.codes import expand_ranges
from irtkit.io.formats import is_binary_table, read_table
from irtkit.io.long_format import long_columns
from irtkit.io.responses import as_responses
from irtkit.io.text import read_bytes
from irtkit.responses.names import Names
from irtkit.support.errors import InputError, listing, warn

# Each example with the patterns of its subscales, if it has any.
EXAMPLES: dict[str, tuple[Callable[[], pd.DataFrame], dict[str, str]]] = {
    "verbal_aggression": (irt.datasets.verbal_aggression, {"want": "Want", "do": "Do"}),
    "hads": (irt.datasets.hads, {"anxiety": "[13579]$", "depression": "[02468]$"}),
    "fraction_subtraction": (irt.datasets.fraction_subtraction, {}),
    "lsat6": (irt.datasets.lsat6, {}),
    "lsat7": (irt.datasets.lsat7, {}),
}
RESPONSE_KEYWORDS = ("items", "levels", "missing", "reverse", "freq")
PARAMETER_FLAGS = ("parameter_format", "D", "mean", "sd", "min_code", "structure", "names")
_TABLE_FLAGS = ("format", "sheet", "separator", "decimal", "header_line")


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that the user set."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    """A flag that would have no effect is a mistake."""
    if flags := [f"--{name.replace('_', '-')}" for name in given(options, *names)]:
        raise InputError(f"{listing(flags)}: {reason}")


def read_data(options: Namespace) -> pd.DataFrame:
    """Rows without ids are named by their line in the file."""
    if not options.fixed_width:
        refuse(options, ("spaced",), "only for --fixed-width.")
    if example := getattr(options, "example", None):
        refuse(
            options, (*_TABLE_FLAGS, "encoding", "index", "fixed_width", "long"), "only for a file."
        )
        data = EXAMPLES[example][0]()
    elif options.fixed_width:
        refuse(options, (*_TABLE_FLAGS, "index", "long"), "not for --fixed-width.")
        layout = dict(
            zip(("id_length", "first_column", "n_items"), options.fixed_width, strict=True)
        )
        data = irt.read_fixed_width(options.file, **layout, **given(options, "spaced", "encoding"))
    else:
        table = read_table(options.file, **given(options, *_TABLE_FLAGS, "encoding"))
        unasked = options.command == "analyze" and not (options.long or options.items)
        if unasked and (pair := long_columns(table)):
            warn(
                f"Each row has its own pair of {listing(pair)}, as in a table with one response a "
                "row. If that is what it is, name its columns with --long PERSON,ITEM,RESPONSE."
            )
        ids = options.long[:2] if options.long else ()
        data = as_responses(str(options.file), table, index=options.index, ids=ids, by_line=True)
        if (
            data.index.name is None
            and data.index.equals(pd.RangeIndex(len(data)))
            and "empty_rows" not in table.attrs
        ):
            data.index = pd.RangeIndex(1, len(data) + 1, name="row")  # as SPSS and Stata count
    if options.long:
        data = irt.long_to_wide(
            data, **dict(zip(("person", "item", "response"), options.long, strict=True))
        )
    expand_ranges(options, data)
    if options.key is None:
        refuse(options, ("omitted",), "only for --key.")
        return data
    columns = Names(list(data.columns), "flags", "columns")
    others = {columns.find(name) for name in given(options, "group", "freq", "weights").values()}
    others |= {columns.find(column) for _, column in getattr(options, "split", None) or ()}
    items = options.items or [name for k, name in enumerate(data.columns) if k not in others]
    return irt.apply_key(data, options.key, items=items, **given(options, "omitted", "missing"))


def response_keywords(options: Namespace) -> dict[str, Any]:
    """Once a key has been applied, the codes for no answer are gone."""
    keywords = {name: getattr(options, name) for name in RESPONSE_KEYWORDS}
    return keywords | ({} if options.key is None else {"missing": None})


def read_model(options: Namespace, data: pd.DataFrame) -> irt.Model:
    return _read_models(options, [options.parameters], data)[0]


def read_models(options: Namespace) -> list[irt.Model]:
    """The two of `link` and `crosswalk`."""
    return _read_models(options, [options.parameters, options.other], pd.DataFrame())


def _read_models(options: Namespace, paths: list[Path], data: pd.DataFrame) -> list[irt.Model]:
    saved = [
        p for p in paths if p.suffix.lower() == ".json" or b"irtkit model" in read_bytes(p, 200)
    ]
    if saved == paths:
        refuse(options, (*PARAMETER_FLAGS, "model"), "a saved model has settled this already.")
    return [irt.load(path) if path in saved else _imported(options, path, data) for path in paths]


def _imported(options: Namespace, path: Path, data: pd.DataFrame) -> irt.Model:
    keywords = given(options, "model", "encoding", *PARAMETER_FLAGS[1:])
    if is_binary_table(path):
        keywords.pop("encoding", None)  # it was meant for the responses
    if "names" in keywords:
        positions = Names(list(data.columns), "--names", "columns").select(options.names)
        keywords["names"] = list(data.columns[positions])
    return irt.read_parameters(path, format=options.parameter_format, **keywords)


def refuse_overwriting(options: Namespace, paths: list[Path]) -> None:
    for own in given(options, "file", "parameters", "other", "structure").values():
        if any(path.exists() and own.exists() and path.samefile(own) for path in paths):
            raise InputError(
                f"--out would replace {own}, which is being read. Choose another name."
            )
