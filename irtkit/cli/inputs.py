"""Reading the responses and the models that the command line names.

`options` holds the parsed flags, under names such as `header_line` for --header-line. A flag that
the user left out is None, unless the parser gives it a default. `flag_values` picks out the others,
so that the library's own defaults hold for the rest.
"""

import os
from argparse import Namespace
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import pandas as pd

import irtkit as irt
from irtkit.cli.codes import expand_ranges
from irtkit.io.distractors import options_of_people
from irtkit.io.formats import is_binary_table, read_table
from irtkit.io.key import keyed_columns, missing_after_key
from irtkit.io.long_format import find_long_format_columns
from irtkit.io.responses import as_responses
from irtkit.io.text import read_bytes
from irtkit.regression.formula import ParsedFormula
from irtkit.responses.covariates import missing_codes_among
from irtkit.responses.keywords import DESIGN_ARGUMENTS
from irtkit.responses.names import Names
from irtkit.support.errors import InputError, listing, warn

# The data sets of --example: the function that loads each, and for each of its subscales a regular
# expression that matches the items' names.
EXAMPLES: dict[str, tuple[Callable[[], pd.DataFrame], dict[str, str]]] = {
    "verbal_aggression": (irt.datasets.verbal_aggression, {"want": "Want", "do": "Do"}),
    "hads": (irt.datasets.hads, {"anxiety": "[13579]$", "depression": "[02468]$"}),
    "fraction_subtraction": (irt.datasets.fraction_subtraction, {}),
    "lsat6": (irt.datasets.lsat6, {}),
    "lsat7": (irt.datasets.lsat7, {}),
}
RESPONSE_KEYWORDS = ("items", "levels", "missing", "reverse", "freq")
# The flags that describe another program's parameter file. Most are keywords of `read_parameters`.
_PARAMETER_KEYWORDS = ("D", "mean", "sd", "min_code", "structure", "names")
PARAMETER_FLAGS = ("parameter_format", *_PARAMETER_KEYWORDS)
# The flags that describe a file with a table of responses.
_TABLE_FLAGS = ("format", "sheet", "separator", "decimal", "header_line")


def flag_values(options: Namespace, *names: str) -> dict[str, Any]:
    """Return, by name, the values of those of these flags that are set."""
    values = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def refuse_flags(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    """Raise an error if any of these flags is set, since a flag without effect is a mistake."""
    flags = [f"--{name.replace('_', '-')}" for name in flag_values(options, *names)]
    if flags:
        raise InputError(f"{listing(flags)}: {reason}")


def read_data(options: Namespace) -> pd.DataFrame:
    """Return the responses with a row for each person, scored against --key if that is given.

    This also expands the ranges in `options.levels` and `options.missing`, which needs the data.
    """
    if not options.fixed_width:
        refuse_flags(options, ("spaced",), "only for --fixed-width. Add that, or leave this out.")
    example = getattr(options, "example", None)  # only `analyze` has this flag
    if example:
        file_flags = (*_TABLE_FLAGS, "encoding", "index", "fixed_width", "long")
        refuse_flags(options, file_flags, "only for a file. Leave this out with --example.")
        load_example, _ = EXAMPLES[example]
        data = load_example()
    elif options.fixed_width:
        refuse_flags(
            options,
            (*_TABLE_FLAGS, "index", "long"),
            "not for --fixed-width. Leave out one or the other.",
        )
        id_length, first_column, n_items = options.fixed_width
        data = irt.read_fixed_width(
            options.file,
            id_length=id_length,
            first_column=first_column,
            n_items=n_items,
            **flag_values(options, "spaced", "encoding"),
        )
    else:
        data = _read_table_file(options)
    if options.long and not getattr(options, "facets", None):
        *person, item, response = options.long
        covariates = _covariates_of_a_long_file(options, data)
        data = irt.long_to_wide(
            data, person=person, item=item, response=response, covariates=covariates
        )
    expand_ranges(options, data)
    if options.key is None:
        refuse_flags(options, ("omitted",), "only for --key. Add that, or leave this out.")
        return data
    return _apply_key(options, data)


def _covariates_of_a_long_file(options: Namespace, data: pd.DataFrame) -> list[Hashable] | bool:
    """Return the columns that the flags name, since any other would be taken for an item.

    When scoring, the model says which are the items, and may need columns that no flag names.
    """
    if options.command == "score" and options.key is None:
        return True
    named = [*covariate_columns(options, data), *_other_covariates(options)]
    if options.command == "regress":
        named += ParsedFormula.of(options.formula, data.columns).columns
        named += flag_values(options, "person").values()
    columns = Names(list(data.columns), "flags", "columns")
    return list(data.columns[sorted({columns.one(name) for name in named})])


def _other_covariates(options: Namespace) -> list[Hashable]:
    """Return the names that the flags give for frequencies, the sampling design and splits."""
    by_split = [column for _, column in getattr(options, "split", None) or ()]
    return [*flag_values(options, "freq", *DESIGN_ARGUMENTS).values(), *by_split]


def _read_table_file(options: Namespace) -> pd.DataFrame:
    """Read a file of responses in rows and columns, such as CSV, Excel or SPSS.

    Rows without ids are named by their line in the file, or counted from 1 if it has no lines.
    """
    table = read_table(options.file, **flag_values(options, *_TABLE_FLAGS, "encoding"))
    # Here every column would be taken for an item, so check whether the table looks long.
    if options.command == "analyze" and not (options.long or options.items):
        person_and_item = find_long_format_columns(table)
        if person_and_item:
            warn(
                f"Each row has its own pair of {listing(person_and_item)}, as in a table in long "
                "format, with one response in each row. If it is such a table, name its columns "
                "with --long PERSON,ITEM,RESPONSE."
            )
    ids = options.long[:-1] if options.long else ()  # the person and item columns
    ids = list(dict.fromkeys([*ids, *(getattr(options, "facets", None) or ())]))
    data = as_responses(str(options.file), table, index=options.index, ids=ids, by_line=True)
    has_default_index = data.index.name is None and data.index.equals(pd.RangeIndex(len(data)))
    # Only the readers of text files and spreadsheets, whose lines have numbers, set "empty_rows".
    if has_default_index and "empty_rows" not in table.attrs:
        data.index = pd.RangeIndex(1, len(data) + 1, name="row")  # as SPSS and Stata count
    return data


def _apply_key(options: Namespace, data: pd.DataFrame) -> pd.DataFrame:
    """Score multiple-choice answers as right or wrong.

    Without --items, the key applies to every column that no other flag uses as a covariate. The
    names of the items are left in `options.keyed_items`, and for ``analyze`` the table of their
    options in `options.distractors`.
    """
    columns = Names(list(data.columns), "flags", "columns")
    covariates = [*covariate_columns(options, data), *_other_covariates(options)]
    covariate_positions = {columns.find(name) for name in covariates}
    items = options.items
    if not items:
        items = [name for k, name in enumerate(data.columns) if k not in covariate_positions]
    options.keyed_items = data.columns[Names(list(data.columns), "items", "columns").select(items)]
    keywords = flag_values(options, "omitted")
    keywords["missing"] = missing_codes_among(options.missing, options.keyed_items)
    if options.command == "analyze":
        key = keyed_columns(options.key, list(data.columns), items)
        omitted = options.omitted or "missing"
        options.distractors = options_of_people(
            data, key, omitted, keywords["missing"], options.freq
        )
    return irt.apply_key(data, options.key, items=items, **keywords)


def group_columns(options: Namespace, data: pd.DataFrame) -> list[Hashable]:
    """Return the columns that --group names. For ``analyze`` it may repeat, and have commas."""
    columns = Names(list(data.columns), "--group", "columns")
    if options.command != "analyze":  # --group may then be a label, and no column
        position = columns.find(options.group)
        return [] if position is None else [data.columns[position]]
    positions = []
    for value in options.group or ():
        names = [value] if columns.find(value) is not None else value.split(",")
        positions += [columns.one(name.strip()) for name in names]
    columns.refuse_repeats(positions)
    return list(data.columns[positions])


def covariate_columns(options: Namespace, data: pd.DataFrame) -> list[Hashable]:
    """Return the columns that --group, --regression and --person name, which are no items."""
    names = []
    if getattr(options, "regression", None):
        names = ParsedFormula.of(options.regression, data.columns).columns
        names += flag_values(options, "person").values()
    columns = Names(list(data.columns), "--regression", "columns")
    return [*group_columns(options, data), *(data.columns[columns.one(name)] for name in names)]


def response_keywords(options: Namespace) -> dict[str, Any]:
    """Return the keywords that tell the library how to read the table from `read_data`."""
    keywords = {name: getattr(options, name) for name in RESPONSE_KEYWORDS}
    if options.key is not None and options.missing:
        keywords["missing"] = missing_after_key(options.missing, options.keyed_items)
    return keywords


def read_model(options: Namespace, data: pd.DataFrame) -> irt.Model:
    """Read the command's one model. --names refers to the columns of `data`."""
    return _read_models(options, [options.parameters], data)[0]


def read_two_models(options: Namespace) -> list[irt.Model]:
    """Read the two models of ``irtkit link`` or ``irtkit crosswalk``."""
    return _read_models(options, [options.parameters, options.other], pd.DataFrame())


def _read_models(options: Namespace, paths: list[Path], data: pd.DataFrame) -> list[irt.Model]:
    """Read each file, whether it is a model that irtkit saved or another program's parameters."""
    saved = [path for path in paths if _is_saved_model(path)]
    if saved == paths:
        reason = "a saved model has settled this already. Leave this out."
        refuse_flags(options, (*PARAMETER_FLAGS, "model"), reason)
    return [
        irt.load(path) if path in saved else _import_parameters(options, path, data)
        for path in paths
    ]


def _is_saved_model(path: Path) -> bool:
    return path.suffix.lower() == ".json" or b"irtkit model" in read_bytes(path, 200)


def _import_parameters(options: Namespace, path: Path, data: pd.DataFrame) -> irt.Model:
    """Read another program's parameter file, as the flags describe it."""
    keywords = flag_values(options, "model", "encoding", *_PARAMETER_KEYWORDS)
    if is_binary_table(path):
        keywords.pop("encoding", None)  # it was meant for the responses
    if "names" in keywords:
        positions = Names(list(data.columns), "--names", "columns").select(options.names)
        keywords["names"] = list(data.columns[positions])
    return irt.read_parameters(path, format=options.parameter_format, **keywords)


def refuse_overwriting(options: Namespace, outputs: list[Path]) -> None:
    """Raise an error if one of the outputs is a file that the command reads."""
    for source in flag_values(options, "file", "parameters", "other", "structure").values():
        # Unlike Path.exists, this does not raise an error for a name that is too long.
        existing = [path for path in outputs if os.path.exists(path) and os.path.exists(source)]
        if any(path.samefile(source) for path in existing):
            raise InputError(
                f"--out would replace {source}, which is being read. Choose another name."
            )
