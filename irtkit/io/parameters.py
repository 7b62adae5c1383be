"""Item parameters from other programs, and for them."""

import os
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from irtkit._errors import InputError, choose
from irtkit._files import FilePath, write_for_user
from irtkit.estimation.fit import Fit
from irtkit.estimation.source import model_of
from irtkit.io.delimited import read_delimited
from irtkit.io.parameter_table import make_table, parse_table
from irtkit.models.bank import Bank
from irtkit.models.catalogue import model_name
from irtkit.models.groups import Parts
from irtkit.models.model import Model
from irtkit.models.population import Population


def read_parameters(
    path_or_frame: FilePath | pd.DataFrame,
    *,
    format: str | None = None,
    model: str | None = None,
    D: float | None = None,
    mean: float | None = None,
    sd: float | None = None,
    min_code: int | None = None,
) -> Model:
    """Read item parameters that were estimated elsewhere, as IRTFIT's parameter table.

    Parameters
    ----------
    path_or_frame : path of a CSV file, or DataFrame
        One row per item, with NAME, CHOICES, MODEL and the parameters; see docs/parameters.md.
    format : {"irtfit"}, optional
    model : str, optional
        The model of items whose MODEL is empty or absent.
    D : float, optional
        The scaling constant that the slopes are multiplied by: 1 by default, or 1.7.
    mean, sd : float, optional
        The normal population; by default the table's P_MEAN and P_STD, or else 0 and 1.
    min_code : int, optional
        The code of every item's lowest category. By default it is the table's MINCODE, or else
        it is inferred from each data set; if the data leave it open, you are asked for it.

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
    """
    choose("format", format or "irtfit", ["irtfit"])
    if isinstance(path_or_frame, str | os.PathLike):
        path_or_frame = read_delimited(Path(path_or_frame))
    if not isinstance(path_or_frame, pd.DataFrame):
        raise InputError(f"Give a path or a DataFrame, not {type(path_or_frame).__name__}.")
    default = None if model is None else model_name(model)
    bank, in_table = parse_table(path_or_frame, default, _number("D", D, 1, lowest=0))
    population = Population.of(
        _number("mean", mean, in_table.get("mean", 0)),
        _number("sd", sd, in_table.get("sd", 1), lowest=0) ** 2,
    )
    if min_code is not None or "min_code" in in_table:
        lowest = _number("min_code", min_code, in_table.get("min_code", 0))
        if not lowest.is_integer():
            raise InputError(f"min_code must be a whole number, not {lowest}.")
        bank = Bank(tuple(replace(i, coding=i.coding.starting_at(int(lowest))) for i in bank.items))
    return Model(Parts.single(bank, population, "imported"))


def _number(argument: str, value: object, default: float, lowest: float = -np.inf) -> float:
    value = default if value is None else value
    if not (isinstance(value, Real) and lowest < float(value) < np.inf):
        kind = "positive number" if lowest == 0 else "number"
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

    Examples
    --------
    >>> import irtkit as irt
    >>> list(irt.write_parameters(irt.fit_mml(irt.datasets.lsat7())).columns[:5])
    ['NAME', 'CHOICES', 'MODEL', 'SLOPE', 'THRESHOLD1']
    """
    model = model_of(source)
    table = make_table(model._bank, (source if isinstance(source, Fit) else model)._population)
    if path is not None:
        write_for_user(path, table.to_csv(index=False).encode())
    return table
