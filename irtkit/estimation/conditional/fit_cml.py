"""`fit_cml`: Rasch models by conditional maximum likelihood.

The steps are to code the responses, maximise the conditional likelihood (see `likelihood`) by
Newton's method, and package the fit. The GLM engine then repeats the fit as a Poisson regression
(see `poisson`). Dependent items, and split items without constraints, go to `fit_loglinear`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from irtkit.estimation.conditional.estimator import ConditionalEstimator
from irtkit.estimation.conditional.fit_loglinear import estimate_loglinear
from irtkit.estimation.conditional.likelihood import ConditionalLikelihood
from irtkit.estimation.conditional.poisson import fit_poisson, table_size, wants_glm
from irtkit.estimation.conditional.routed import RoutedLikelihood
from irtkit.estimation.conditional.row_scores import conditional_row_scores
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.existence import find_maximum
from irtkit.estimation.rasch.extremes import set_aside_items, without_extreme_categories
from irtkit.estimation.rasch.population import rasch_population
from irtkit.estimation.rasch.specification import (
    rasch_model,
    refuse_polytomous,
    routing_notes,
    specify_rasch,
)
from irtkit.estimation.shared.equal import Equal
from irtkit.estimation.shared.existence import refuse_constant_items, with_items_set_aside
from irtkit.estimation.shared.newton import Maximum, history_table
from irtkit.fits.call import recorded_call
from irtkit.fits.design_based import design_notes
from irtkit.fits.fit import Fit
from irtkit.fits.forms import Covariance
from irtkit.fits.record import FitRecord, Uncertainty
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.repaired_table import repaired_columns
from irtkit.responses.repairs import Dependence, Recode, Repairs, Split, Testlets
from irtkit.responses.routing_rule import RoutingRule, RoutingSpec, read_routing
from irtkit.responses.score_groups import score_groups
from irtkit.responses.suspects import suspect_items
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import ConvergenceWarning, InputError, choose, counted, listing, warn

ENGINES = ("auto", "glm", "newton")


@one_blas_thread
@with_shared_keywords
def fit_cml(
    data: Data,
    model: str = "pcm",
    *,
    equal: Equal = None,
    engine: str = "auto",
    empty_scores: str = "drop",
    drop_constant: bool = False,
    recode: Recode = None,
    testlets: Testlets = None,
    split: Split = None,
    dependence: Dependence = None,
    routing: RoutingSpec = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
    weights: ByRow = None,
    cluster: ByRow = None,
    strata: ByRow = None,
) -> Fit:
    """Calibrate Rasch items by conditional maximum likelihood. The thresholds sum to zero.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
        One row per person and one column per item.
    model : {"pcm", "rasch", "rsm"}
        Partial credit, which for binary items is the Rasch model; binary items only; or
        rating scale.
    equal : list of groups of items, or dict from item to group, optional
        The items of a group share all their parameters.
    engine : {"auto", "glm", "newton"}
        The Poisson regression on the table of all patterns, kept as ``Fit.glm``, or Newton's
        method on gamma polynomials. Both give the same fit. "auto" takes the regression for
        complete data with at most 20,000 possible patterns.
    empty_scores : {"drop", "keep"}
        "drop" is exact. "keep" reproduces the %rasch_cml macro, which leaves the patterns
        whose score nobody has in the regression; it needs the GLM engine.
    {drop_constant, recode, testlets, split}
    dependence : list of pairs of items, optional
        Pairs that depend on each other given theta, which makes a log-linear Rasch model.
    routing : items, or a list of them, optional
        For a multistage test: the module whose sum decided the next one, such as "i1-i6". With
        more stages, a list of the items of each sum that decided; see docs/exams.md. The
        likelihood is then conditional on each person's path too.
    {items, levels, missing, reverse, freq, weights, cluster, strata}

    Returns
    -------
    Fit

    Raises
    ------
    EstimationError
        If the design is disconnected, or an estimate would be infinite.

    References
    ----------
    Christensen (2013), the %rasch_cml macro; Kreiner and Christensen (2007), in Multivariate
    and Mixture Distribution Rasch Models; Zwitser and Maris (2015), Psychometrika 80, 65-84.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_cml(irt.datasets.verbal_aggression(), items="S1WantCurse-S4DoShout")
    >>> round(fit.loglik, 2)
    -5177.78
    """
    arguments = dict(locals())
    repairs = Repairs(recode, testlets, split, dependence)
    engine = choose("engine", engine, ENGINES)
    keep_empty_scores = choose("empty_scores", empty_scores, ("drop", "keep")) == "keep"
    model = rasch_model(model)
    keywords = Keywords(
        items, levels, missing, reverse, freq, weights, cluster=cluster, strata=strata
    )
    loglinear_possible = model != "rsm" and equal is None and not keep_empty_scores
    if repairs.dependence and not loglinear_possible:
        raise InputError(
            "dependence= cannot be combined with model='rsm', equal= or empty_scores='keep'. Leave "
            "out that argument, or sum the dependent items with testlets=."
        )
    if routing is not None and (
        repairs or keywords.has_design or engine == "glm" or keep_empty_scores
    ):
        raise InputError(
            "routing= cannot be combined with recoded, summed, split or dependent items, with a "
            "sampling design, or with the GLM engine. Leave out those arguments, or use fit_mml, "
            "which needs no routing rule."
        )
    if loglinear_possible and (repairs.dependence or repairs.split):
        fit = estimate_loglinear(data, keywords, repairs, engine, drop_constant)
        refuse_polytomous(model, fit.responses)
    else:
        table, keywords = repaired_columns(data, keywords, repairs)
        responses, design = specify_rasch(table, model, equal, keywords)
        deciding = None if routing is None else read_routing(routing, responses.names)
        cautions = [] if deciding else routing_notes(responses, "conditional")
        names = responses.names
        reasons = [""] * len(names)
        if drop_constant:
            kept, reasons = set_aside_items(responses, design, conditional=True)
            responses, design = responses.take(kept), design.take(kept)
        fit = estimate_cml(responses, design, engine, keep_empty_scores, deciding=deciding)
        fit = replace(fit, notes=(*cautions, *suspect_items(responses), *fit.notes))
        fit = with_items_set_aside(fit, names, dict(zip(names, reasons, strict=True)))
    return Fit(replace(fit, call=recorded_call(fit_cml, arguments, fit.responses.coding_by_name)))


def estimate_cml(
    responses: Responses,
    design: RaschDesign,
    engine: str,
    keep_empty_scores: bool = False,
    trim: bool = True,
    deciding: Sequence[Sequence[Hashable]] | None = None,
) -> FitRecord:
    """Fit coded responses by conditional ML.

    With `trim`, an end category that only extreme scorers chose is merged into its neighbour.
    Without it, such a category raises an `EstimationError`. `deciding` has the items of each sum
    that routes people.
    """
    refuse_constant_items(responses)
    merge_notes: list[str] = []
    if trim:
        responses, design, merge_notes = without_extreme_categories(
            responses, design, conditional=True
        )
    if deciding:
        responses, engine = _with_routing_rule(responses, deciding), "newton"
    answered = responses.categories >= 0
    incomplete = answered.any(axis=0) & ~answered.all(axis=0) & (responses.freq > 0)
    n_patterns = table_size(responses.max_score)
    use_glm = wants_glm(responses, engine, n_patterns, incomplete, keep_empty_scores)
    likelihood = ConditionalLikelihood.of(responses, design)
    # Newton's method always runs, since only it can tell a diverging estimate from a large one.
    basis = design.centred_basis(np.ones(design.max_score.sum()))
    routed = RoutedLikelihood(likelihood, responses.routing) if responses.routing else None
    maximum = find_maximum(
        (routed or likelihood).terms,
        responses,
        design,
        basis,
        likelihood.counts,
        likelihood.booklets,
        likelihood.start_by_bfgs,
    )
    fit = _newton_fit(responses, likelihood, basis, maximum)
    fit = replace(fit, notes=(*merge_notes, *fit.notes))
    return _glm_fit(fit, likelihood, maximum, keep_empty_scores) if use_glm else fit


def _with_routing_rule(responses: Responses, deciding: Sequence[Sequence[Hashable]]) -> Responses:
    counts = (responses.freq > 0) & (responses.categories.max(axis=0) >= 0)
    rule = RoutingRule.infer(
        [np.array([name in items for name in responses.names]) for items in deciding],
        responses.categories[:, counts],
        responses.max_score,
        responses.names,
        responses.index[counts],
    )
    return replace(responses, routing=rule)


def _newton_fit(
    responses: Responses, likelihood: ConditionalLikelihood, basis: Floats, maximum: Maximum
) -> FitRecord:
    """Package the result of Newton's method as a fit."""
    design = likelihood.design
    intercepts = basis @ maximum.x
    notes = design.notes(responses.names)
    n_informative = likelihood.people.sum()
    if responses.weights is not None:
        groups = score_groups(responses)
        n_informative = groups.people @ groups.informative
    n_uninformative = responses.n - n_informative
    if n_uninformative:
        notes.append(
            f"For {counted(n_uninformative, 'person', 'people')} the total score fixes every "
            "response, as the lowest or highest possible total does. They add nothing to the "
            "conditional likelihood."
        )
    model = ModelRecord.single(design.bank(responses, intercepts), None, "cml")
    paths = {"Routing": counted(len(responses.routing.paths), "path")} if responses.routing else {}
    uncertainty: Uncertainty = _InverseInformation(
        basis, maximum.terms.information, design.max_score.tolist()
    )
    if responses.has_design:
        uncertainty = _Sandwich(responses, likelihood, basis, intercepts)
    return FitRecord(
        model=model,
        loglik=maximum.terms.loglik,
        n=responses.n,
        n_parameters=basis.shape[1],
        converged=maximum.converged,
        history=history_table(maximum.steps),
        responses=responses,
        estimator=ConditionalEstimator(design, basis, intercepts, model),
        uncertainty=uncertainty,
        fit_population=rasch_population,
        n_unshared_parameters=dict(
            zip(responses.names, design.n_unshared_parameters(), strict=True)
        ),
        title=f"{design.title} by conditional ML",
        facts={"Engine": "newton", **paths},
        notes=(*notes, *design_notes(responses)),
        item_notes=dict.fromkeys(responses.names, ""),
    )


def _glm_fit(
    fit: FitRecord, likelihood: ConditionalLikelihood, maximum: Maximum, keep_empty_scores: bool
) -> FitRecord:
    """Return the fit with the results of the Poisson regression, started at Newton's estimates."""
    responses = fit.responses
    design = likelihood.design
    notes = list(fit.notes)
    if keep_empty_scores:
        keep_empty_scores, note = _effect_of_keeping_empty_scores(responses)
        notes.append(note)
    start = fit.estimator.estimates
    poisson = fit_poisson(responses, design, start, keep_empty_scores)
    if not poisson.converged:
        warn("The Poisson regression did not converge. Use engine='newton'.", ConvergenceWarning)
    steps = [
        ("glm", likelihood.terms(after).loglik, np.abs(after - before).max())
        for before, after in zip([start, *poisson.steps], poisson.steps, strict=False)
    ]
    covariance = Covariance.of_intercepts(poisson.covariance, design.max_score.tolist())
    return replace(
        fit,
        model=ModelRecord.single(design.bank(responses, poisson.intercepts), None, "cml"),
        loglik=poisson.loglik,
        converged=poisson.converged,
        history=history_table(maximum.steps + steps),
        glm=poisson.result,
        uncertainty=_StoredCovariance(covariance),
        facts={"Engine": "glm"},
        notes=tuple(notes),
    )


def _effect_of_keeping_empty_scores(responses: Responses) -> tuple[bool, str]:
    """Return whether %rasch_cml's design differs from exact CML on these data, and a note."""
    highest = int(responses.max_score.sum())
    scores = np.maximum(responses.categories, 0).sum(axis=0)
    people = np.bincount(scores, responses.freq, highest + 1)
    empty = np.flatnonzero(people[1:] == 0) + 1
    # With nobody at the maximum, a shift of the thresholds empties every cell that has no term.
    if len(empty) == 0 or people[highest] == 0:
        return False, "empty_scores='keep' changes nothing for these data: this is exact CML."
    return True, (
        "Not exact CML: empty_scores='keep' kept the response patterns for total scores that "
        f"nobody obtained ({listing(empty)}), as the %rasch_cml macro does."
    )


@dataclass(frozen=True, eq=False)
class _InverseInformation:
    """The covariance B I⁻¹ B' of the intercepts B x, where I is the information about x."""

    basis: Floats
    information: Floats
    max_score: list[int]

    def covariance(self) -> Covariance:
        matrix = self.basis @ np.linalg.solve(self.information, self.basis.T)
        return Covariance.of_intercepts(matrix, self.max_score)


@dataclass(frozen=True, eq=False)
class _Sandwich:
    """The covariance of the intercepts under sampling weights, clusters or strata."""

    responses: Responses
    likelihood: ConditionalLikelihood
    basis: Floats
    intercepts: Floats

    def covariance(self) -> Covariance:
        responses, basis = self.responses, self.basis
        scores = conditional_row_scores(responses, self.likelihood, basis, self.intercepts)
        matrix = basis @ scores.covariance(responses.sampling_units) @ basis.T
        return Covariance.of_intercepts(matrix, responses.max_score.tolist())


@dataclass(frozen=True, eq=False)
class _StoredCovariance:
    """A covariance that the regression has already computed."""

    stored: Covariance

    def covariance(self) -> Covariance:
        return self.stored
