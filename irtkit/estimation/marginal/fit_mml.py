"""Marginal maximum likelihood."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.choose_population import choose_population, named_forms, reshaped
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.maximise import (
    Numerics,
    maximise_likelihood,
)
from irtkit.estimation.marginal.optimization.orientation import orient
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.regression import Covariates, with_regression
from irtkit.estimation.marginal.result import package
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.existence import refuse_unestimable
from irtkit.estimation.marginal.specification.identification import (
    Identification,
    Invariance,
    Moment,
)
from irtkit.estimation.marginal.specification.priors import PriorSpec
from irtkit.estimation.marginal.specification.request import ModelSpec, Request
from irtkit.estimation.marginal.specification.shapes import POPULATIONS
from irtkit.estimation.marginal.specification.specify import Specification, specify
from irtkit.estimation.marginal.specification.structure import FactorSpec
from irtkit.estimation.marginal.subscale import fit_subscale
from irtkit.estimation.shared.constraints import warn_of_constraints_left_behind
from irtkit.estimation.shared.equal import Equal
from irtkit.estimation.shared.existence import (
    refuse_constant_items,
    set_aside_reason,
    with_items_set_aside,
)
from irtkit.fits.call import called
from irtkit.fits.fit import Fit
from irtkit.fits.groups import invariant_items
from irtkit.fits.record import FitRecord
from irtkit.fits.rotated import rotate
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.model import Model
from irtkit.models.record import ModelRecord
from irtkit.models.rotation import Rotation, as_rotation
from irtkit.models.shape import NORMAL
from irtkit.responses.columns import Columns, as_code, as_frame
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import Coding, given_levels
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.repairs import Recode, Repairs, Split, Testlets, repaired_columns
from irtkit.responses.subscales import read_subscales
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import format_p
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, silenced

_NOBODY_OFF_THE_SCALE = (
    "Nobody gave every item its lowest or its highest response, so there is no floor or ceiling."
)


@one_blas_thread
@with_shared_keywords
def fit_mml(
    data: Data,
    model: ModelSpec = None,
    *,
    link: str | None = None,
    population: str = "normal",
    factors: FactorSpec = 1,
    rotation: Rotation | str | None = "varimax",
    regression: str | None = None,
    group: ByRow = None,
    invariance: str | Sequence[str] = "scalar",
    free: ItemSpec = None,
    reference: Hashable = None,
    fixed: Fit | Model | Mapping[str, Any] | None = None,
    equal: Equal = None,
    priors: PriorSpec = "default",
    mean: Moment = None,
    sd: Moment = None,
    covariance: Moment = None,
    start: Fit | Model | None = None,
    optimizer: str = "accelerated-em",
    stopping: Stopping | None = None,
    quadrature: str = "auto",
    points: int | None = None,
    order: str | None = None,
    descending: bool = False,
    drop_constant: bool = False,
    recode: Recode = None,
    testlets: Testlets = None,
    split: Split = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
    weights: ByRow = None,
) -> Fit:
    """Calibrate items by marginal maximum likelihood.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
        One row per person and one column per item. Responses may be missing.
    model : str, or dict from items to str, optional
        "rasch", "1pl", "2pl", "3pl", "4pl", "grm", "pcm", "gpcm", "rsm", "grsm" or "nominal".
        The default is "2pl" for binary items and "grm" for the rest.
    link : {"logit", "probit"}, optional
        Logit by default. Probit is for binary and graded items.
    population : {"normal", "smooth", "inflated", "smooth-inflated", "auto"}
        For one factor. "smooth" estimates the shape of the density. "inflated" estimates the
        shares of people who are off the scale, and give every item its lowest or its highest
        response. "auto" adds only the parts that the data ask for. Each group gets its own.
    factors : int, or dict from factor to items
        A number of exploratory factors, or a confirmatory model. An item may be on several
        factors. A bifactor pattern is recognised, and its factors are uncorrelated by default.
    rotation : str or Rotation
        For exploratory factors; see `Rotation` and `Fit.rotate`.
    regression : str, optional
        A formula as in `latent_regression`, to estimate with the items; see `Fit.regression`. For
        one factor and one group. `sd` is then the residual SD. Rows that lack a covariate are left
        out. Tests of fit go by a fit without the regression.
    group : column name or array, optional
        Each row's group. Every group gets its own population.
    invariance : {"scalar", "metric", "configural"}, or kinds of parameter
        What the groups share: all item parameters, the slopes, or nothing; or one or more of
        "slope", "intercept", "threshold", "guessing" and "ceiling".
    free : optional
        Items that share nothing between the groups.
    reference : optional
        The group whose population sets the scale; by default the first in sorted order.
    fixed : Model, Fit or dict, optional
        A model whose items are anchors, or values such as ``{"guessing": 0.25}`` and
        ``{"slope": {"q1": 1.2}}``.
    equal : list or dict, optional
        Groups of items that share all parameters, as in `fit_cml`, or one kind of parameter:
        ``{"slope": ["q1", "q2"]}``.
    priors : dict or None
        Frozen SciPy distributions, such as ``{"slope": scipy.stats.lognorm(0.5)}``; a dict
        from items in place of a distribution sets them by item. Guessing has Beta(4, 16) and the
        ceiling Beta(18, 2) unless replaced; for those two, "estimated" takes the
        prior's centre from the items. None gives pure ML.
    mean, sd : float or "free", or a dict of those by factor, optional
        The (reference) population. By default 0 and 1, but the mean is free if any location is
        fixed, and the SD if any slope is, as in the Rasch models. A dict by group sets any
        group's own.
    covariance : float or "free", or a dict of those by pair of factors, optional
        Between confirmatory factors, in every group; free by default.
    start : Model or Fit, optional
        Start values. Its items' models, links and codes become the defaults. To keep its
        constraints too, use `refit`.
    optimizer : str
        "accelerated-em", "em", "quasi-newton", "newton", "conjugate-gradient" or "none".
    stopping : Stopping, optional
        Convergence rules and limits.
    quadrature : {"auto", "fixed", "adaptive", "gauss-hermite"}
        One evenly spaced grid, which "auto" means for one factor, for bifactor and two-tier models
        and for steep slopes; Gauss-Hermite points at each person's posterior; or the same such
        points for everybody.
    points : int, optional
        In each dimension. By default, enough to put the log-likelihood within 0.01 of its limit;
        with many factors, as many as are practical, and the summary gives the accuracy.
    order : {"value", "appearance", "frequency", "label"}, optional
        Order each item's codes like this, text included, instead of by `levels`. "frequency"
        puts the commonest lowest, and "label" sorts by the value labels of a file.
    descending : bool
        Reverse the order of every item's codes.
    {drop_constant, recode, testlets, split}
    {items, levels, missing, reverse, freq, weights}
        With them the errors are sandwich errors.

    Returns
    -------
    Fit

    References
    ----------
    Bock and Aitkin (1981), Psychometrika 46, 443-459.

    Examples
    --------
    >>> import irtkit as irt
    >>> round(irt.fit_mml(irt.datasets.lsat7()).loglik, 2)
    -2658.81
    """
    arguments = dict(locals())
    numerics, turn = Numerics.read(optimizer, quadrature, points, stopping), as_rotation(rotation)
    shared = Invariance.read(invariance)
    population = choose("population", population, POPULATIONS)
    if group is None and (free is not None or reference is not None or shared != Invariance()):
        raise InputError("invariance=, free= and reference= are for several groups. Add group=.")
    if not (start is None or isinstance(start, Fit | Model)):
        raise InputError(f"start must be a Model or a Fit, not {type(start).__name__}.")
    earlier = None if start is None else model_of(calibration_of(start))
    held = model_of(calibration_of(fixed)) if isinstance(fixed, Fit | Model) else fixed
    if isinstance(held, ModelRecord) and held.has_groups:
        held = invariant_items(held)
        arguments["fixed"] = Model(held)
    identification = Identification(mean, sd, covariance, shared, free)
    keywords = Keywords(items, levels, missing, reverse, freq, weights, group)

    covariates = None
    if regression is not None:
        _refuse_regression(factors, group, population, numerics)
        covariates = Covariates.read(regression, data := as_frame(data))
        data, keywords = covariates.apart_from(data, keywords, [*(split or {}).values()])
    anchors = held.groups[0].bank.codings if isinstance(held, ModelRecord) else None
    table, keywords = _read(data, keywords, factors, Repairs(recode, testlets, split), anchors)
    request = Request.read(table.names, model, link, held, equal, earlier).for_testlets(table)
    start_only = numerics.optimizer == "none"
    if isinstance(order, str) and order.lower() == "label":
        keywords, order = _levels_by_label(as_frame(data), table, keywords), None
    coded = partial(request.code, table, keywords, order, descending, keep_start=start_only)
    responses, blocks = coded()
    everything, request = responses, request.by_code(responses, coded, priors)
    reasons = _constant_items(responses, request) if drop_constant else {}
    if reasons:
        kept = [i for i, name in enumerate(responses.names) if name not in reasons]
        if isinstance(factors, Mapping):
            factors = {
                str(name): [own for own in items if own not in reasons]
                for name, items in read_subscales(
                    factors, responses.names, "factors", "items"
                ).items()
            }
        responses, blocks, request = (
            responses.take(kept),
            [blocks[i] for i in kept],
            request.take(kept),
        )
    specification = specify(responses, blocks, request, factors, reference, identification, priors)
    left_behind = warn_of_constraints_left_behind(start, arguments)
    fit = estimate(
        replace(specification, notes=(*specification.notes, *left_behind)),
        population,
        numerics,
        earlier,
    )
    fit = with_items_set_aside(fit, everything.names, reasons)
    if covariates:
        plain = called(fit_mml, arguments | {"regression": None}, everything.coding_by_name)
        fit = with_regression(replace(fit, call=plain), covariates, numerics)
    fit = replace(fit, call=called(fit_mml, arguments, everything.coding_by_name))
    fit = replace(fit, fit_subscale=fit_subscale)
    return Fit(rotate(fit, turn) if specification.exploratory else fit)


def _read(
    data: Data,
    keywords: Keywords,
    factors: FactorSpec,
    repairs: Repairs,
    anchors: Mapping[Hashable, Coding] | None,
) -> tuple[Columns, Keywords]:
    """Confirmatory factors name the items, unless `items` does."""
    frame = as_frame(data)
    if keywords.items is None and isinstance(factors, Mapping):
        columns = Names(list(frame.columns), "factors", "columns")
        named = sorted({k for spec in factors.values() for k in columns.select(spec)})
        keywords = replace(keywords, items=frame.columns[named])
    return repaired_columns(frame, keywords, repairs, anchors)


def _levels_by_label(frame: pd.DataFrame, table: Columns, keywords: Keywords) -> Keywords:
    """A code without a label is sorted as its own text, as SAS does."""
    if not (labels := frame.attrs.get("value_labels")):
        raise InputError(
            "order='label' needs value labels. read_responses brings those of SPSS and Stata "
            "files; or set data.attrs['value_labels'] = {item: {code: text}}."
        )
    levels, given = {}, given_levels(table.names, keywords.levels)
    for k, column in enumerate(table.columns):
        texts = {code: str(code) for code in column.used} | {
            as_code(code): str(text) for code, text in labels.get(column.name, {}).items()
        }
        levels[column.name] = given.get(k) or sorted(column.used, key=texts.__getitem__)
    return replace(keywords, levels={name: own for name, own in levels.items() if len(own) > 1})


def _constant_items(responses: Responses, request: Request) -> dict[Hashable, str]:
    """With the reasons. An anchor needs no estimate."""
    counts = (
        responses.category_counts(responses.freq)
        if responses.max_score.max() >= 0
        else np.zeros((len(responses.names), 1))
    )
    reasons = {
        name: set_aside_reason(coding, own)
        for i, (name, coding, own) in enumerate(
            zip(responses.names, responses.codings, counts, strict=True)
        )
        if i not in request.anchors and np.count_nonzero(own) < 2
    }
    if len(reasons) == len(responses.names):
        refuse_constant_items(responses)
    return reasons


def estimate(
    specification: Specification, population: str, numerics: Numerics, start: ModelRecord | None
) -> FitRecord:
    """The maximum, with each factor turned towards its items."""
    samples, free, x = specification.samples, specification.free, specification.x
    if numerics.optimizer != "none":
        counts = np.concatenate([sample.counts for sample in samples])
        refuse_unestimable(free, specification.priors, counts, x)
    if population != "normal":
        _refuse_shapes(population, free, numerics)
    if population not in ("normal", "auto"):
        known = {
            g.label: g.population.shape for g in (start.groups if start else ()) if g.population
        }
        shapes = [known.get(label, known.get(None, NORMAL)) for label in free.structure.labels]
        free, x = reshaped(free, x, named_forms(population, samples), shapes)
        notes = [_NOBODY_OFF_THE_SCALE] * (
            "inflated" in population and not any(f.floor or f.ceiling for f in free.forms)
        )
        specification = replace(
            specification,
            start=free.model_at(x, specification.start),
            notes=(*specification.notes, *notes),
        )
    iteration = maximise_likelihood(samples, free, x, specification.priors, numerics)
    if population == "auto":
        iteration, p_value = choose_population(samples, iteration, numerics)
        verdict = "rejected" if iteration.objective.free.forms else "kept"
        note = f"population='auto' {verdict} the normal population (p {format_p(p_value)})."
        specification = replace(specification, notes=(*specification.notes, note))
    if iteration.status != "not run" and not specification.exploratory:
        notes = orient(iteration, np.sum([sample.counts for sample in samples], axis=0))
        specification = replace(specification, notes=(*specification.notes, *notes))
    return package(specification, iteration, numerics)


def with_auto_population(fit: FitRecord) -> FitRecord:
    """The same fit with `population="auto"`, or itself if that does not converge."""
    own = fit.estimator
    assert isinstance(own, MarginalEstimator)
    with silenced():
        refit = estimate(own.specification, "auto", Numerics(), None)
    refit = replace(refit, item_notes=fit.item_notes)
    call = fit.call and replace(fit.call, options={**fit.call.options, "population": "auto"})
    return replace(refit, call=call) if refit.converged else fit


def _refuse_shapes(population: str, free: FreeParameters, numerics: Numerics) -> None:
    obstacles = {
        "is for one factor. Leave it out, or fit each factor's items alone": (
            len(free.structure.factors.names) > 1
        ),
        "needs a fixed grid. Leave out quadrature=": numerics.quadrature
        in ("adaptive", "gauss-hermite"),
        "needs estimates to choose from. Name the population, or leave out optimizer='none'": (
            population == "auto" and numerics.optimizer == "none"
        ),
    }
    for problem in compress(obstacles, obstacles.values()):
        raise InputError(f"population={population!r} {problem}.")


def _refuse_regression(
    factors: FactorSpec, group: ByRow, population: str, numerics: Numerics
) -> None:
    obstacles = {
        "is for one factor. Fit each factor's items alone": factors != 1,
        "takes no group=. Put the group in the formula, and use split= for DIF": group is not None,
        "takes normal residuals. Leave out population=": population != "normal",
        "needs a fixed grid. Leave out quadrature=": numerics.quadrature not in ("auto", "fixed"),
        "needs estimates. For fixed items use latent_regression": numerics.optimizer == "none",
    }
    for problem in compress(obstacles, obstacles.values()):
        raise InputError(f"regression= {problem}.")
