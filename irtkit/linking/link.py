"""The public function `link`, which puts a new calibration on the scale of a base calibration.

The items that the two share are the anchors (see `anchors`). They give the linking constants of
base θ = slope × new θ + intercept (see `constants`). Each anchor is then tested for drift, a
difference that remains after linking (see `drift`). Purification drops the worst and links again.
The linked model keeps its errors for the next link of a chain (see `carried_errors`).
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import joint_population
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration, calibration_of, model_of
from irtkit.linking.anchors import Anchors, AnchorSpec, pair_anchors, rescaled_model
from irtkit.linking.carried_errors import errors_of, fit_name, linked_errors
from irtkit.linking.constants import METHODS, LinkingConstants, LinkingProblem
from irtkit.linking.drift import MIN_EFFECT, MIN_RATIO_TO_MEDIAN, drift_table
from irtkit.linking.joined_bank import joined_bank
from irtkit.models.link_errors import LinkErrors
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import GridSpec, PopulationGrid, even_points
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError, choose, listing, warn
from irtkit.support.faces import Face

_DEFAULT_GRID = np.linspace(-4, 4, 40)
_Z_FOR_95_PERCENT = 1.959963984540054
_ZERO_VARIANCE = 1e-12  # what rounding can leave of the variance of a constant that has no error


@dataclass(frozen=True, eq=False)
class LinkRecord:
    """What a `Link` keeps for its bank, its summary and its plot."""

    method: str
    new: ModelRecord  # on the base's scale
    base: ModelRecord
    anchors: tuple[list[int], list[int]]  # their positions in `new` and in `base`
    paired_by_user: bool  # If so, equal names in the two models need not be the same item.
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
        The new items and population on the base's scale. Like `bank`, it carries the items' errors
        into any further link.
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
        return Model(joined_bank(record.new, record.base, record.anchors[0], record.paired_by_user))

    def summary(self) -> Summary:
        """The constants and the anchors in readable form."""
        drift = self.drift.dropna(axis="columns", how="all")
        if drift["base"].tolist() == list(drift.index):
            drift = drift.drop(columns="base")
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
        Fits are taken to be of different people. The `model` and the `bank` of a link bring the
        errors of the Fits behind them, and any other Model counts as exact. Groups move together.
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
    method = choose("method", method, METHODS)
    new_calibration, base_calibration = calibration_of(new), calibration_of(base)
    new_model, base_model = model_of(new_calibration), model_of(base_calibration)
    if grid is not None and "mean" in method:
        raise InputError(
            f"method={method!r} does not use characteristic curves, so it needs no grid. Leave out "
            "grid=."
        )
    for model in (new_model, base_model):
        model.refuse_several_factors()
        model.refuse_separate_scales()

    in_new, in_base = pair_anchors(new_model, base_model, anchors)
    new_errors, base_errors = errors_of(new_calibration), errors_of(base_calibration)
    problem = LinkingProblem(
        new=Anchors.of(new_model, new_errors, in_new),
        base=Anchors.of(base_model, base_errors, in_base),
        method=method,
        theta=_DEFAULT_GRID if grid is None else even_points(grid, "on the base's scale"),
        shift_only=new_model.is_rasch and base_model.is_rasch,
    )
    new_population = joint_population(new_calibration) or Population()
    constants, drift = _solve_and_purify(problem, new_population, purify)
    cautions = list(_cautions((new_calibration, base_calibration), drift, purify))
    cautions += _shared_but_exact((new_model, base_model), (new_errors, base_errors))
    for caution in cautions:
        warn(caution)

    used = drift["used"].to_numpy()
    has_exact_anchors = (
        new_errors.has_exact_anchors
        or base_errors.has_exact_anchors
        or bool((problem.new.is_exact | problem.base.is_exact)[used].any())
    )
    linked = _linked_model(replace(new_model, link_errors=new_errors), constants, has_exact_anchors)
    notes = [*cautions, *_notes(problem, drift), *_error_notes(problem, new_errors, base_errors)]
    differing: list[Hashable] = []
    for model in (new_model, base_model):
        differing += compress(model.groups[0].bank.names, ~model.is_invariant)
    if differing:
        names = listing(dict.fromkeys(differing))
        notes.append(f"These items were not used as anchors, since they differ by group: {names}.")
    paired_by_user = isinstance(anchors, Mapping)
    base_model = replace(base_model, link_errors=base_errors)
    record = LinkRecord(method, linked, base_model, (in_new, in_base), paired_by_user, notes)
    table = _constants_table(constants)
    return Link(constants.slope, constants.intercept, table, drift, Model(linked), record)


def _linked_model(
    new: ModelRecord, constants: LinkingConstants, has_exact_anchors: bool
) -> ModelRecord:
    """Return the new model on the base's scale, with its errors and those of this link."""
    slope, intercept = constants.slope, constants.intercept
    linked = rescaled_model(new, slope, intercept)
    by_key = linked_errors(new, linked, slope, intercept, constants.errors)
    errors = LinkErrors(by_key, has_exact_anchors)
    return replace(linked, link_errors=errors) if errors.fits else linked


def _solve_and_purify(
    problem: LinkingProblem, new_population: Population, purify: bool
) -> tuple[LinkingConstants, pd.DataFrame]:
    """Return the constants and the table of drift.

    With `purify`, the flagged anchor with the smallest p-value, or else the largest effect, is
    dropped and the link is repeated. At least two anchors, and more than half of them, remain.
    """
    grid = PopulationGrid.of(problem.new.bank, new_population, None)
    mass = grid.mass / grid.mass.sum()
    used = np.ones(len(problem.new.bank.items), bool)
    while True:
        constants = problem.solve(used)
        drift = drift_table(problem, constants, used.copy(), grid.theta, mass)
        flagged = drift.reset_index()[used & drift["flagged"].to_numpy()]
        can_spare_one = used.sum() - 1 > max(1, len(used) / 2)
        if not (purify and len(flagged) and can_spare_one):
            return constants, drift
        worst_first = flagged.sort_values(["p_value", "effect"], ascending=[True, False])
        used[worst_first.index[0]] = False


def _constants_table(constants: LinkingConstants) -> pd.DataFrame:
    """Return `Link.table`. A constant that is fixed, or comes from exact Models, has no error."""
    estimate = np.array([constants.slope, constants.intercept])
    variance = constants.errors.covariance.diagonal()
    se = np.sqrt(np.where(variance > _ZERO_VARIANCE, variance, math.nan))
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - _Z_FOR_95_PERCENT * se,
        "upper": estimate + _Z_FOR_95_PERCENT * se,
    }
    return pd.DataFrame(columns, pd.Index(["slope", "intercept"], name="constant"))


def _cautions(
    calibrations: tuple[Calibration, Calibration], drift: pd.DataFrame, purify: bool
) -> Iterator[str]:
    """Yield the reasons to distrust the link of these calibrations, the new and the base."""
    if any(isinstance(fit, FitRecord) and not fit.converged for fit in calibrations):
        yield "A fit has not converged, so the link should not be used."
    for name, fit in zip(("new", "base"), calibrations, strict=True):
        if isinstance(fit, FitRecord) and fit.population_misfit:
            yield (
                f"The data speak against the {name} fit's population distribution. A wrong "
                "distribution biases the link and can look like item drift. Fit it with "
                "population='auto'."
            )
    if any(model_of(calibration).estimator == "jml" for calibration in calibrations):
        yield (
            "Joint ML stretches the scale, and more so for shorter tests, which biases the link. "
            "Estimate the items with fit_cml before linking."
        )
    drifting = drift.index[drift["flagged"] & drift["used"]]
    if drifting.size:
        remedy = (
            "Too few anchors would be left without them, so choose anchors= by the items' content."
            if purify
            else "Use purify=True, or leave them out of anchors=."
        )
        yield f"The link rests on anchors that drift: {listing(drifting)}. {remedy}"


def _shared_but_exact(
    models: tuple[ModelRecord, ModelRecord], errors: tuple[LinkErrors, LinkErrors]
) -> Iterator[str]:
    """Yield a warning if one side is the bare Model of a fit that the other was linked with."""
    for name, model, of_model, other in zip(
        ("new", "base"), models, errors, models[::-1], strict=True
    ):
        if not of_model.fits and fit_name(model) in other.link_errors.fits:
            yield (
                f"The {name} model's parameters are treated as exact, but the other model carries "
                "the sampling error of the same fit, so the standard errors and tests are wrong. "
                "Pass that Fit in place of its Model."
            )


def _notes(problem: LinkingProblem, drift: pd.DataFrame) -> Iterator[str]:
    """Yield the summary's notes on how the link was made."""
    if not drift["used"].all():
        yield f"Left out by purification: {listing(drift.index[~drift['used']])}."
    if problem.shift_only:
        yield "Both are Rasch models, so the link is a shift: its slope is fixed at 1."
    if drift["p_value"].isna().any():
        yield (
            f"An anchor that cannot be tested is flagged if its effect is over {MIN_EFFECT}, and "
            f"over {MIN_RATIO_TO_MEDIAN} times the median effect of the anchors."
        )


def _error_notes(problem: LinkingProblem, new: LinkErrors, base: LinkErrors) -> Iterator[str]:
    """Yield the summary's notes on what the errors allow for, and on what they take as exact."""
    fits = new.fits | base.fits
    if not fits:
        yield "Standard errors and tests need a Fit, and both of these are Models."
        return
    for name, anchors, errors in (("new", problem.new, new), ("base", problem.base, base)):
        if not errors.fits:
            yield f"Standard errors and tests take the {name} model's parameters as exact."
            continue
        if any(item.scale.by_fit for item in anchors.item_errors):
            yield f"Standard errors and tests allow for the earlier links of the {name} model."
        if errors.has_exact_anchors:
            yield (
                f"An earlier link of the {name} model took anchors as exact, since they were fixed "
                "or came from a Model without standard errors."
            )
        if anchors.is_exact.any():
            names = listing(compress(anchors.bank.names, anchors.is_exact))
            yield (
                f"Standard errors and tests take the {name} model's estimates of {names} as exact."
            )
    if new.fits & base.fits:
        yield "Both models rest on the same fit, which the standard errors and tests allow for."
    if len(fits) > 1:
        count = "two" if len(fits) == 2 else len(fits)
        yield f"Standard errors and tests take the {count} fits to be of different people."
