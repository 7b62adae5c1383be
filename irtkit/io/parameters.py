"""Read item parameters that other programs estimated, and write irtkit's for IRTFIT.

`parameter_table` handles IRTFIT's table, and `programs` has a reader for each other format. This
module chooses the reader, and makes a Model from what it returns and from the user's arguments.
"""

import os
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.source import calibration_of, model_of
from irtkit.io.csv_text import csv_text
from irtkit.io.delimited import read_delimited
from irtkit.io.formats import is_binary_table, read_table
from irtkit.io.parameter_table import make_table, parse_table
from irtkit.io.programs import bank, mirt
from irtkit.io.programs.formats import PRINTOUTS, PROGRAMS, format_of_file, format_of_table
from irtkit.io.programs.parsed import ParsedFile, UserOptions
from irtkit.io.programs.printout import Printout
from irtkit.io.programs.reconcile import (
    apply_scaling_constant,
    rename_items,
    report_assumptions,
    shift_codes,
)
from irtkit.models.bank import Bank
from irtkit.models.catalogue import model_name
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.repairs import Repairs
from irtkit.support.errors import InputError, choose
from irtkit.support.files import FilePath, as_path, write_for_user


def read_parameters(
    path_or_frame: FilePath | pd.DataFrame,
    *,
    format: str | None = None,
    model: str | None = None,
    D: float | None = None,
    mean: float | None = None,
    sd: float | None = None,
    min_code: int | None = None,
    structure: FilePath | None = None,
    names: Iterable[Hashable] | Mapping[Any, Hashable] | None = None,
    encoding: str | None = None,
) -> Model:
    """Read item parameters that were estimated elsewhere.

    What a file leaves open is asked for, and an argument that contradicts the file's model or D
    is an error. docs/parameters.md describes each format.

    Parameters
    ----------
    path_or_frame : path, or DataFrame
        IRTFIT's parameter table, an item bank's or R mirt's, in any format of `read_responses`;
        or the path of a file from BILOG-MG, PARSCALE, MULTILOG, WINSTEPS, OPLM or flexMIRT.
    format : str, optional
        "irtfit", "bilog", "parscale", "multilog", "winsteps", "oplm", "flexmirt", "mirt" or
        "bank". By default it is detected from the content.
    model : str, optional
        The model of items for which the file does not give one.
    D : float, optional
        The scaling constant that the slopes are multiplied by, usually 1 or 1.7. BILOG-MG and
        PARSCALE need it. For IRTFIT's table it is 1 by default, and the other programs use 1.
    mean, sd : float, optional
        The normal population; by default the file's, or else 0 and 1.
    min_code : int, optional
        The code of the lowest category. By default it is the file's, or else it is inferred
        from each data set; if the data leave it open, you are asked for it.
    structure : path, optional
        The structure file (SFILE) that holds the thresholds of a WINSTEPS item file.
    names : list or dict, optional
        The items' names in your data: a list in the order of the file, or a dict from old to new.
    encoding : str, optional
        As in `read_responses`.

    Returns
    -------
    Model

    References
    ----------
    The IRTFIT macro manual (QualityMetric, 2007).

    Examples
    --------
    >>> import irtkit as irt, pandas as pd
    >>> table = pd.DataFrame({"name": ["a"], "choices": 2, "slope": 1.0, "threshold1": 0.5})
    >>> irt.read_parameters(table, model="2pl", D=1.7).items["slope"].item()
    1.7
    >>> from_mirt = pd.DataFrame({"a1": 2.0, "d": -1.0, "g": 0, "u": 1}, index=["Item.1"])
    >>> irt.read_parameters(from_mirt, names=["pain"]).items["threshold1"].to_dict()
    {'pain': 0.5}
    """
    if not isinstance(structure, str | os.PathLike | None):
        raise InputError(f"structure must be a path, not {type(structure).__name__}.")
    options = UserOptions(
        model=None if model is None else model_name(model),
        D=None if D is None else _checked_number("D", D, 1, above=0),
        structure=None if structure is None else as_path(structure),
        encoding=encoding,
    )
    format = None if format is None else choose("format", format, PROGRAMS)
    parsed, file_defaults = _read_source(path_or_frame, format, options)
    population = Population.of(
        _checked_number("mean", mean, file_defaults.get("mean", 0)),
        _checked_number("sd", sd, file_defaults.get("sd", 1), above=0) ** 2,
    )
    items = rename_items(parsed.items, names)
    if min_code is not None or "min_code" in file_defaults:
        lowest = _checked_number("min_code", min_code, file_defaults.get("min_code", 0))
        if not lowest.is_integer():
            raise InputError(f"min_code must be a whole number, not {lowest}.")
        items = shift_codes(items, int(lowest))
    report_assumptions(parsed, {"mean": mean, "sd": sd})
    return Model(ModelRecord.single(Bank(tuple(items)), population, "imported"))


def _read_source(
    source: object, format: str | None, options: UserOptions
) -> tuple[ParsedFile, dict[str, float]]:
    """Return the parameters with D applied, and any of mean, sd and min_code in the file."""
    file = None  # the lines of a text file; a binary file is treated as a DataFrame
    if isinstance(source, str | os.PathLike) and is_binary_table(as_path(source)):
        source = read_table(source, encoding=options.encoding)
    if isinstance(source, str | os.PathLike):
        file = Printout.read(as_path(source), options.encoding)
        format = format or format_of_file(file)
    elif isinstance(source, pd.DataFrame):
        format = format or format_of_table([str(column).strip() for column in source.columns])
    else:
        raise InputError(f"Give a path or a DataFrame, not {type(source).__name__}.")
    if options.structure and format != "winsteps":
        raise InputError(f"structure is for WINSTEPS, not for {PROGRAMS[format]}. Leave it out.")

    if format in PRINTOUTS:
        if file is None:
            raise InputError(f"format={format!r} needs the path of the file, not a DataFrame.")
        _, read_printout = PRINTOUTS[format]
        parsed = read_printout(file, options)
    else:
        table = source if file is None else read_delimited(file.path, encoding=options.encoding)
        if format == "irtfit":
            item_bank, settings = parse_table(table, options.model, options.D or 1)
            return ParsedFile(list(item_bank.items)), settings
        read_rows = bank.read if format == "bank" else mirt.read
        parsed = read_rows(table, file, options)
    parsed.items = apply_scaling_constant(parsed, options, PROGRAMS[format])
    if parsed.population is None or parsed.population_error:
        return parsed, {}
    mean, sd = parsed.population
    return parsed, {"mean": mean, "sd": sd}


def _checked_number(argument: str, value: object, default: float, above: float = -np.inf) -> float:
    """Return an argument's value, or its default for None. It must be finite and exceed `above`."""
    value = default if value is None else value
    if not (isinstance(value, Real) and above < float(value) < np.inf):
        kind = "positive number" if above == 0 else "number"
        raise InputError(f"{argument} must be a {kind}, not {value!r}.")
    return float(value)


def write_parameters(source: Fit | Model, path: FilePath | None = None) -> pd.DataFrame:
    """A model as IRTFIT's parameter table, with D = 1.

    The columns P_MEAN, P_STD and MINCODE hold the values for IRTFIT's options of those names,
    and `read_parameters` reads them back.

    Parameters
    ----------
    source : Fit or Model
    path : optional
        Also write the table there as CSV.

    Returns
    -------
    DataFrame

    References
    ----------
    The IRTFIT macro manual (QualityMetric, 2007).

    Examples
    --------
    >>> import irtkit as irt
    >>> list(irt.write_parameters(irt.fit_mml(irt.datasets.lsat7())).columns[:5])
    ['NAME', 'CHOICES', 'MODEL', 'SLOPE', 'THRESHOLD1']
    """
    calibration = calibration_of(source)
    item_bank = model_of(calibration).bank
    if Repairs.of(item_bank.codings.values()):
        raise InputError(
            "IRTFIT's table cannot hold recoded, summed or split items. Use Model.save."
        )
    table = make_table(item_bank, calibration.population)
    if path is not None:
        write_for_user(path, csv_text(table).encode())
    return table
