"""`fit_mml`: calibration by marginal maximum likelihood (Bock and Aitkin 1981).

Theta is integrated out over a population with the density g, so the log-likelihood is

    Σ over the people of log ∫ Π over the items of P(response | θ) g(θ) dθ

This file reads the arguments and the responses, and leads through the stages that this folder's
`__init__.py` lists.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.choose_population import (
    choose_population,
    named_families,
    with_families,
)
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.optimization.orientation import orient
from irtkit.estimation.marginal.optimization.rescaling import restore_the_scale
from irtkit.estimation.marginal.optimization.stopping import Stopping
from irtkit.estimation.marginal.refitting import Maximisation, maximise, restarted, try_refit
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
from irtkit.fits.call import recorded_call
from irtkit.fits.fit import Fit
from irtkit.fits.groups import invariant_items
from irtkit.fits.record import FitRecord
from irtkit.fits.rotated import rotate
from irtkit.fits.source import calibration_of, model_of
from irtkit.models.model import Model
from irtkit.models.record import ModelRecord
from irtkit.models.rotation import Rotation, as_rotation
from irtkit.models.shape import NORMAL
from irtkit.responses.codes import as_code
from irtkit.responses.columns import Columns, as_frame
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import Coding, given_levels
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.repaired_table import repaired_columns
from irtkit.responses.repairs import Recode, Repairs, Split, Testlets
from irtkit.responses.subscales import read_subscales
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import format_p
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose

_NOBODY_OFF_THE_SCALE = (
    "Nobody gave the lowest response to every item, or the highest response to every item, so no "
    "floor or ceiling was estimated."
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
    cluster: ByRow = None,
    strata: ByRow = None,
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
        "fixed" is one evenly spaced grid. "adaptive" puts Gauss-Hermite points at each person's
        posterior, and "gauss-hermite" uses the same such points for everybody. "auto" takes the
        grid for one factor, for bifactor and two-tier models, and for very steep slopes.
    points : int, optional
        In each dimension. By default, enough to put the log-likelihood within 0.01 of its limit;
        with many factors, as many as are practical, and the summary gives the accuracy.
    order : {"value", "appearance", "frequency", "label"}, optional
        Order each item's codes like this, text included, instead of by `levels`. "frequency"
        puts the commonest lowest, and "label" sorts by the value labels of a file.
    descending : bool
        Reverse the order of every item's codes.
    {drop_constant, recode, testlets, split}
    {items, levels, missing, reverse, freq, weights, cluster, strata}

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
    numerics = Numerics.read(optimizer, quadrature, points, stopping)
    chosen_rotation = as_rotation(rotation)
    invariant = Invariance.read(invariance)
    population = choose("population", population, POPULATIONS)
    if group is None and (free is not None or reference is not None or invariant != Invariance()):
        raise InputError("invariance=, free= and reference= are for several groups. Add group=.")
    if not (start is None or isinstance(start, Fit | Model)):
        raise InputError(f"start must be a Model or a Fit, not {type(start).__name__}.")
    start_model = None if start is None else model_of(calibration_of(start))
    fixed_values = model_of(calibration_of(fixed)) if isinstance(fixed, Fit | Model) else fixed
    if isinstance(fixed_values, ModelRecord) and fixed_values.has_groups:
        fixed_values = invariant_items(fixed_values)
        arguments["fixed"] = Model(fixed_values)
    identification = Identification(mean, sd, covariance, invariant, free)
    keywords = Keywords(items, levels, missing, reverse, freq, weights, group, cluster, strata)

    # Read the responses.
    covariates = None
    if regression is not None:
        _refuse_impossible_regression(factors, group, population, numerics)
        data = as_frame(data)
        covariates = Covariates.read(regression, data, missing)
        data, keywords = covariates.item_data(data, keywords, list((split or {}).values()))
    anchor_codings = None
    if isinstance(fixed_values, ModelRecord):
        anchor_codings = fixed_values.groups[0].bank.codings
    repairs = Repairs(recode, testlets, split)
    table, keywords = _read_columns(data, keywords, factors, repairs, anchor_codings)
    request = Request.read(table.names, model, link, fixed_values, equal, start_model)
    request = request.for_testlets(table)
    if isinstance(order, str) and order.lower() == "label":
        keywords = _levels_by_label(as_frame(data), table, keywords)
        order = None
    # If nothing is to be estimated, the result is `start` itself, so its items keep their codes.
    start_only = numerics.optimizer == "none"
    encode = partial(
        request.code,
        *(table, keywords, order, descending),
        keep_start=start_only,
        keep_constant=_has_prior_on_locations(priors) and not drop_constant,
    )
    # Items that share parameters must share their categories too, and form a block.
    all_responses, blocks = encode()
    # A code that nobody used is now gone, which shifts names such as "threshold3" in the request.
    request = request.renumbered_for_unused_codes(all_responses, encode, priors)

    # Set constant items aside.
    responses = all_responses
    set_aside = _constant_items(responses, request) if drop_constant else {}
    if set_aside:
        kept = [i for i, name in enumerate(responses.names) if name not in set_aside]
        factors = _factors_without(factors, responses.names, set_aside)
        responses = responses.take(kept)
        blocks = [blocks[i] for i in kept]
        request = request.take(kept)

    # Specify the model, estimate it, and record the call.
    specification = specify(responses, blocks, request, factors, reference, identification, priors)
    left_behind = warn_of_constraints_left_behind(start, arguments)
    specification = replace(specification, notes=(*specification.notes, *left_behind))
    fit = _estimate(specification, population, numerics, start_model)
    fit = with_items_set_aside(fit, all_responses.names, set_aside)
    codings = all_responses.coding_by_name
    if covariates:
        call_without_regression = recorded_call(fit_mml, arguments | {"regression": None}, codings)
        fit = with_regression(replace(fit, call=call_without_regression), covariates, numerics)
    # `Fit.for_factor` calls `fit_subscale`, which its own module may not import.
    fit = replace(fit, call=recorded_call(fit_mml, arguments, codings), fit_subscale=fit_subscale)
    return Fit(rotate(fit, chosen_rotation) if specification.exploratory else fit)


def _read_columns(
    data: Data,
    keywords: Keywords,
    factors: FactorSpec,
    repairs: Repairs,
    anchor_codings: Mapping[Hashable, Coding] | None,
) -> tuple[Columns, Keywords]:
    """Return the items' columns after any repairs, and the keywords that apply to them.

    Without `items`, a confirmatory model's items are the columns that its factors name.
    """
    frame = as_frame(data)
    if keywords.items is None and isinstance(factors, Mapping):
        columns = Names(list(frame.columns), "factors", "columns")
        on_a_factor = sorted({k for spec in factors.values() for k in columns.select(spec)})
        keywords = replace(keywords, items=frame.columns[on_a_factor])
    return repaired_columns(frame, keywords, repairs, anchor_codings)


def _has_prior_on_locations(priors: PriorSpec) -> bool:
    """Whether even an item that everybody answered alike can have a finite estimate."""
    names = priors if isinstance(priors, Mapping) else ()
    return any(str(name).lower().startswith(("intercept", "threshold")) for name in names)


def _levels_by_label(frame: pd.DataFrame, table: Columns, keywords: Keywords) -> Keywords:
    """Return the keywords with `levels` that order each item's codes by their value labels.

    A code without a label is sorted as its own text, as SAS does. The user's `levels` still hold.
    """
    labels = frame.attrs.get("value_labels")
    if not labels:
        raise InputError(
            "order='label' needs value labels. read_responses brings those of SPSS and Stata "
            "files; or set data.attrs['value_labels'] = {item: {code: text}}."
        )
    user_levels = given_levels(table.names, keywords.levels)
    levels = {}
    for k, column in enumerate(table.columns):
        text_of = {code: str(code) for code in column.used}
        for code, text in labels.get(column.name, {}).items():
            text_of[as_code(code)] = str(text)
        codes = user_levels.get(k) or sorted(column.used, key=text_of.__getitem__)
        if len(codes) > 1:
            levels[column.name] = codes
    return replace(keywords, levels=levels)


def _constant_items(responses: Responses, request: Request) -> dict[Hashable, str]:
    """Return the items with under two categories in use, each with the reason to set it aside.

    Anchors are kept, since they need no estimate. If all items are constant, refuse the data.
    """
    if responses.max_score.max() >= 0:
        counts = responses.category_counts(responses.freq)
    else:  # nobody answered anything
        counts = np.zeros((len(responses.names), 1))
    reasons = {}
    for i, (name, coding) in enumerate(zip(responses.names, responses.codings, strict=True)):
        if i not in request.anchors and np.count_nonzero(counts[i]) < 2:
            reasons[name] = set_aside_reason(coding, counts[i])
    if len(reasons) == len(responses.names):
        refuse_constant_items(responses)
    return reasons


def _factors_without(
    factors: FactorSpec, names: Sequence[Hashable], set_aside: Mapping[Hashable, str]
) -> FactorSpec:
    """Return `factors` without the items that were set aside. `names` are all the items."""
    if not isinstance(factors, Mapping):
        return factors
    items_by_factor = read_subscales(factors, names, "factors", "items")
    return {
        str(factor): [item for item in items if item not in set_aside]
        for factor, items in items_by_factor.items()
    }


def _estimate(
    specification: Specification, population: str, numerics: Numerics, start: ModelRecord | None
) -> FitRecord:
    """Fit a specification, whose populations are normal, with the user's kind of `population`."""
    shaped = _for_population(specification, population, numerics, start)
    maximisation = maximise(shaped, numerics)
    # The estimates are in `maximisation.iteration`. The specification only says where to start, and
    # is stored without the shape parameters, since `with_auto_population` must begin from normals.
    with_normal_start = restarted(shaped, specification.free, specification.x)
    return _finish(replace(maximisation, specification=with_normal_start), population)


def with_auto_population(fit: FitRecord) -> FitRecord:
    """Refit the model with `population="auto"`. Return `fit` if that fails or does not converge.

    The report and `dif` do this when the data speak against the fitted population. The refit uses
    the default optimizer and quadrature, since not all of the others can estimate a shape.
    """
    assert isinstance(fit.estimator, MarginalEstimator)
    numerics = Numerics()
    respecify = partial(_for_population, fit.estimator.specification, "auto", numerics, None)
    refit = try_refit(respecify, numerics, partial(_finish, population="auto"))
    if refit is None or not refit.converged:
        return fit
    call = fit.call
    if call:
        call = replace(call, options={**call.options, "population": "auto"})
    return replace(refit, item_notes=fit.item_notes, call=call)


def _for_population(
    specification: Specification, population: str, numerics: Numerics, start: ModelRecord | None
) -> Specification:
    """Refuse what cannot be estimated, and add the shape parameters of a named `population`.

    A family is a kind of density, such as a smooth one, and a shape is one member of a family. A
    normal population has no family. A group's shape starts from that of the same group in `start`,
    or of its only group.

    `samples` has each group's response patterns, with their `counts` [item, category]. x is the
    vector of the free parameters, and `free` maps it to the model.
    """
    samples, free, x = specification.samples, specification.free, specification.x
    if numerics.optimizer != "none":
        counts = np.concatenate([sample.counts for sample in samples])
        refuse_unestimable(free, specification.priors, counts, x)
    if population != "normal":
        _refuse_impossible_population(population, free, numerics)
    if population in ("normal", "auto"):
        return specification

    start_groups = start.groups if start else ()
    shape_of = {group.label: group.population.shape for group in start_groups if group.population}
    default_shape = shape_of.get(None, NORMAL)
    shapes = [shape_of.get(label, default_shape) for label in free.structure.labels]
    free, x = with_families(free, x, named_families(population, samples), shapes)
    notes = specification.notes
    has_an_end = any(family.floor or family.ceiling for family in free.density_families)
    if "inflated" in population and not has_an_end:
        notes = (*notes, _NOBODY_OFF_THE_SCALE)
    start_model = free.model_at(x, specification.start)
    return replace(specification, free=free, x=x, start=start_model, notes=notes)


def _finish(maximisation: Maximisation, population: str) -> FitRecord:
    """Choose the population if it is "auto", set each factor's direction, and package the fit.

    An `iteration` is the optimizer's state when it stopped, with its estimates and its history.
    """
    if population == "auto":
        iteration, p_value = choose_population(maximisation)
        verdict = "rejected" if iteration.objective.free.density_families else "kept"
        note = f"population='auto' {verdict} the normal population (p {format_p(p_value)})."
        maximisation = replace(maximisation, iteration=iteration).with_notes(note)
    specification, iteration = maximisation.specification, maximisation.iteration
    if iteration.status != "not run" and not specification.exploratory:
        counts = np.sum([sample.counts for sample in specification.samples], axis=0)
        orientation_notes = orient(iteration, counts)  # this moves the iteration's estimates
        scale_notes = restore_the_scale(iteration) if maximisation.converged else []
        maximisation = maximisation.with_notes(*orientation_notes, *scale_notes)
    return package(maximisation)


def _refuse_impossible_population(
    population: str, free: FreeParameters, numerics: Numerics
) -> None:
    """Refuse the arguments that cannot go with a population other than the normal."""
    if len(free.structure.factors.names) > 1:
        problem = "is for one factor only. Leave it out, or fit each factor's items separately"
    elif numerics.quadrature in ("adaptive", "gauss-hermite"):
        problem = "needs a fixed grid of quadrature points. Leave out quadrature="
    elif population == "auto" and numerics.optimizer == "none":
        problem = (
            "needs estimates to choose from. Name the population distribution yourself, or leave "
            "out optimizer='none'"
        )
    else:
        return
    raise InputError(f"population={population!r} {problem}.")


def _refuse_impossible_regression(
    factors: FactorSpec, group: ByRow, population: str, numerics: Numerics
) -> None:
    """Refuse the arguments that cannot go with `regression`."""
    if factors != 1:
        problem = "is for one factor only. Fit each factor's items separately"
    elif group is not None:
        problem = "takes no group=. Put the group in the formula, and use split= for DIF"
    elif population != "normal":
        problem = "assumes normal residuals. Leave out population="
    elif numerics.quadrature not in ("auto", "fixed"):
        problem = "needs a fixed grid of quadrature points. Leave out quadrature="
    elif numerics.optimizer == "none":
        problem = (
            "needs estimates, so it cannot be used with optimizer='none'. To keep the item "
            "parameters fixed, use latent_regression"
        )
    else:
        return
    raise InputError(f"regression= {problem}.")
