"""Putting one calibration on the scale of another."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import joint_population
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration, calibration_of, model_of
from irtkit.linking.anchors import AnchorSpec, Side, moved_model, paired
from irtkit.linking.constants import METHODS, Criterion, Line
from irtkit.linking.drift import LEAST_EFFECT, TIMES_THE_MEDIAN, drift_table
from irtkit.linking.joined_bank import joined_bank
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid, even_points
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError, choose, listing, warn
from irtkit.support.faces import Face

_USUAL_GRID = np.linspace(-4, 4, 40)
_Z = 1.959963984540054


@dataclass(frozen=True, eq=False)
class LinkRecord:
    method: str
    new: ModelRecord  # on the base's scale
    base: ModelRecord
    anchors: tuple[list[int], list[int]]  # their positions in each
    mapped: bool  # whether the user paired the anchors, so that equal names mean nothing
    notes: list[str]


@dataclass(frozen=True, repr=False, eq=False)
class Link(Face[LinkRecord]):
    """The result of `link`: base theta = `slope` × new theta + `intercept`.

    Attributes
    ----------
    table : DataFrame
        The two constants: `estimate`, `se`, and 95% limits `lower` and `upper`.
    drift : DataFrame
        By anchor: its name in the `base`; the `shift` of its thresholds, where positive is harder
        in the new form; as `effect`, the root mean square gap between its two expected scores among
        the new people, as a share of its range; Wald's `statistic` with `df`, `p_value` and Holm's
        `p_familywise`; whether it is `flagged`, and whether the link `used` it.
    model : Model
        The new items and population on the base's scale.
    """

    slope: float
    intercept: float
    table: pd.DataFrame
    drift: pd.DataFrame
    model: Model
    _record: LinkRecord

    @property
    def bank(self) -> Model:
        """The base's items and population, and the new items that the base lacks."""
        record = self._record
        return Model(joined_bank(record.new, record.base, record.anchors[0], record.mapped))

    def summary(self) -> Summary:
        """The constants and the anchors in readable form."""
        drift = self.drift.dropna(axis="columns", how="all")
        drift = drift.drop(columns="base") if drift["base"].tolist() == list(drift.index) else drift
        if drift["note"].nunique() == 1:
            drift = drift.drop(columns="note")
        facts = {"Method": self._record.method, "Anchors": f"{drift['used'].sum()} of {len(drift)}"}
        tables = {"Base theta = slope × new theta + intercept": self.table, "Drift": drift}
        return Summary("Link", facts, tables, self._record.notes)


@one_blas_thread
def link(
    new: Fit | Model,
    base: Fit | Model,
    *,
    method: str = "stocking-lord",
    anchors: AnchorSpec = None,
    grid: GridSpec | None = None,
    purify: bool = False,
) -> Link:
    """Put a calibration on the scale of another, through the items that they share.

    Parameters
    ----------
    new, base : Fit or Model
        Of one factor. Between Rasch models the link is a shift. A Fit brings its errors, and two
        Fits are taken to be of different people. A Model counts as exact. Any groups move together.
    method : {"stocking-lord", "haebara", "mean-mean", "mean-sigma"}
    anchors : items, or dict from name in `new` to name in `base`, optional
        By default the items with the same name, unless they differ between a model's groups.
    grid : (lowest, highest, step), optional
        Where curves are matched, on the base's scale; by default at 40 points from -4 to 4.
    purify : bool
        Leave out flagged anchors, the worst first, as long as more than half remain.

    Returns
    -------
    Link

    References
    ----------
    Kolen and Brennan (2014), Test Equating, Scaling, and Linking, chapter 6.

    Examples
    --------
    >>> import irtkit as irt
    >>> data = irt.datasets.verbal_aggression()
    >>> first, second = irt.fit_cml(data.iloc[::2, :16]), irt.fit_cml(data.iloc[1::2, 8:24])
    >>> linked = irt.link(second, first)
    >>> linked.slope, len(linked.drift), len(linked.bank.items)
    (1.0, 8, 24)
    """
    method, given = choose("method", method, METHODS), (calibration_of(new), calibration_of(base))
    ours, theirs = map(model_of, given)
    if grid is not None and "mean" in method:
        raise InputError(f"method={method!r} matches no curves. Leave out grid=.")
    for model in (ours, theirs):
        model.refuse_several_factors()
        model.refuse_separate_scales()
    positions = paired(ours, theirs, anchors)
    criterion = Criterion(
        Side.of(given[0], positions[0]),
        Side.of(given[1], positions[1]),
        method,
        _USUAL_GRID if grid is None else even_points(grid, "on the base's scale"),
        ours.is_rasch and theirs.is_rasch,
    )
    line, drift = _purified(criterion, joint_population(given[0]) or Population(), purify)
    cautions = [*_cautions(given, drift, purify)]
    for caution in cautions:
        warn(caution)
    model = moved_model(ours, line.slope, line.intercept)
    notes = [*cautions, *_notes(criterion, drift)]
    if by_group := [
        name
        for side in (ours, theirs)
        for name in compress(side.groups[0].bank.names, ~side.is_invariant)
    ]:
        notes.append(f"No anchors, since they differ by group: {listing(dict.fromkeys(by_group))}.")
    record = LinkRecord(method, model, theirs, positions, isinstance(anchors, Mapping), notes)
    return Link(line.slope, line.intercept, _constants(line), drift, Model(model), record)


def _purified(criterion: Criterion, people: Population, purify: bool) -> tuple[Line, pd.DataFrame]:
    grid = PopulationGrid.of(criterion.new.bank, people, None)
    used = np.ones(len(criterion.new.bank.items), bool)
    while True:
        line = criterion.line(used)
        drift = drift_table(criterion, line, used.copy(), grid.theta, grid.mass / grid.mass.sum())
        suspects = drift.reset_index()[used & drift["flagged"].to_numpy()]
        if not (purify and len(suspects) and used.sum() - 1 > max(1, len(used) / 2)):
            return line, drift
        order = suspects.sort_values(["p_value", "effect"], ascending=[True, False])
        used[order.index[0]] = False


def _constants(line: Line) -> pd.DataFrame:
    estimate, variance = np.array([line.slope, line.intercept]), line.covariance.diagonal()
    se = np.sqrt(np.where(variance > 1e-14, variance, math.nan))
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - _Z * se,
        "upper": estimate + _Z * se,
    }
    return pd.DataFrame(columns, pd.Index(["slope", "intercept"], name="constant"))


def _cautions(
    given: tuple[Calibration, Calibration], drift: pd.DataFrame, purify: bool
) -> Iterator[str]:
    if any(isinstance(own, FitRecord) and not own.converged for own in given):
        yield "A fit has not converged, so the link should not be used."
    for name, own in zip(("new", "base"), given, strict=True):
        if isinstance(own, FitRecord) and own.population_misfit:
            yield (
                f"The data speak against the {name} fit's population, which biases the link and "
                "can look like drift. Fit it with population='auto'."
            )
    if any(model_of(own).estimator == "jml" for own in given):
        yield "Joint ML stretches a scale, the more the shorter it is. Link fits by fit_cml."
    if (drifting := drift.index[drift["flagged"] & drift["used"]]).size:
        remedy = (
            "Too few would be left without them: choose anchors= by the items' content."
            if purify
            else "Use purify=True, or leave them out of anchors=."
        )
        yield f"The link rests on anchors that drift: {listing(drifting)}. {remedy}"


def _notes(criterion: Criterion, drift: pd.DataFrame) -> Iterator[str]:
    if not drift["used"].all():
        yield f"Left out by purification: {listing(drift.index[~drift['used']])}."
    if criterion.shift_only:
        yield "Both are Rasch models, so the link is a shift."
    if drift["p_value"].isna().any():
        yield (
            f"An anchor without a test is flagged if its effect is over {LEAST_EFFECT}, and over "
            f"{TIMES_THE_MEDIAN} times the median."
        )
    exact = [name for name in ("new", "base") if getattr(criterion, name).covariance is None]
    if len(exact) == 2:
        yield "Errors and tests need a Fit, and both of these are Models."
    elif exact:
        yield f"Errors and tests take the {exact[0]} model's parameters as exact."
    else:
        yield "Errors and tests take the two fits to be of different people."
