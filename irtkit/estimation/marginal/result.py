"""A finished iteration as a Fit, with what went wrong and what was assumed."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from irtkit.estimation.marginal.choose_population import (
    LEVEL,
    departure_note,
    departures,
)
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import Numerics, maximise_likelihood
from irtkit.estimation.marginal.problems import Problems
from irtkit.estimation.marginal.rearranged import respecified, subdivided
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.shapes import N_SMOOTH, DensityFamily
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.estimation.marginal.standard_errors import MarginalErrors
from irtkit.estimation.shared.newton import history_table
from irtkit.fits.pattern_fit import pattern_fit, withheld
from irtkit.fits.record import FitRecord, PopulationTest
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.record import ModelRecord
from irtkit.responses.booklets import Booklets, booklet_label
from irtkit.responses.encoded import Responses
from irtkit.responses.routing import routing_sign
from irtkit.responses.suspects import suspect_items
from irtkit.support.errors import InputError, listing, silenced
from irtkit.support.p_values import chi_square_p

# Below this cost the information takes next to no time, and is computed at once so that a model
# which is not identified says so unasked.
_CHEAP = 2_000_000
_BOOKLET_LEVEL = 0.01


def package(specification: Specification, iteration: Iteration, numerics: Numerics) -> FitRecord:
    """The fit, unrotated."""
    responses, samples, first = specification.responses, specification.samples, specification.start
    objective, point, notes = iteration.objective, iteration.point, list(specification.notes)
    free, weighted, points = objective.free, responses.weights is not None, numerics.points
    factors, model = free.structure.factors, free.model_at(point.x, first)
    groups = model.groups
    bank, problems = groups[0].bank, Problems()
    problems.check_end(bank, iteration)
    problems.check_boundaries(groups, iteration)
    if not factors.exploratory:
        problems.check_direction(bank)
    if len(factors.names) == 1 and all(item.model in (*UNIT_SLOPE, "1pl") for item in bank.items):
        problems.notes += suspect_items(responses)
    if specification.anchors:
        problems.check_anchors(responses, specification.anchors)
    else:
        problems.check_links(responses)
    # Even points of one factor have been checked, and refined, at any maximum.
    checked = (
        len(factors.names) == 1
        and numerics.quadrature in ("auto", "fixed")
        and iteration.status in ("converged", "not run")
    )
    if points or not checked:
        problems.check_quadrature(iteration, bool(points))
    if objective.priors.each:
        notes.append(
            f"Priors: {listing(prior.describe() for prior in objective.priors.each)}. The "
            "estimates are posterior modes; the log-likelihood leaves the priors out. "
            "priors=None gives pure ML."
        )
    if weighted:
        notes.append(
            "The weights were scaled to a mean of 1, and the errors are sandwich errors. This is a "
            "pseudo-likelihood, so there is no AIC or BIC."
        )
    models = Counter(item.model + (" probit" * (item.link == "probit")) for item in bank.items)
    own = free.own_counts()
    if factors.exploratory:
        # Which items carry the zeros that identify the factors is arbitrary.
        own = (
            [item.n_own_parameters + item.slopes.count(0) for item in bank.items]
            if len(groups) == 1
            else own
        )
    facts = {"Quadrature": objective.quadrature.description}
    if free.forms:
        named = zip(free.structure.labels, free.forms, strict=True)
        each = [
            f.description if label is None else f"{label}: {f.description}" for label, f in named
        ]
        facts["Population"] = "; ".join(each)
        notes += _shape_notes(free.forms)
    if len(groups) > 1:
        sizes = (f"{g.label} ({s.responses.n:,})" for g, s in zip(groups, samples, strict=True))
        facts["Groups"] = listing(sizes)
    checkable = len(factors.names) == 1 and iteration.status == "converged"
    fit = FitRecord(
        model=model,
        loglik=point.expectation.loglik,
        n=responses.n,
        n_parameters=len(point.x),
        converged=iteration.status == "converged",
        history=history_table(iteration.steps),
        start=first,
        title=f"Marginal ML: {listing(f'{n} {name}' for name, n in models.items())} items",
        responses=responses,
        uncertainty=MarginalErrors(objective, point.x, weighted, problems.held),
        estimator=MarginalEstimator(objective, point.x, specification, numerics),
        own_parameters=dict(zip(bank.names, own, strict=True)),
        item_notes=dict.fromkeys(bank.names, ""),
        item_flags=_flags(samples, first, problems),
        pattern_fit=_pattern_fit(samples, iteration),
        population_check=_Checker() if checkable else None,
        has_priors=bool(objective.priors.each),
        facts=facts,
        notes=(*problems.notes, *notes),
    )
    cheap = objective.quadrature.information_cost < _CHEAP and len(point.x) < 500
    # Exploratory models had their identification checked by counting.
    if fit.converged and cheap and not factors.exploratory:
        _ = fit.covariance
    return fit


class _Checker:
    """What a converged fit of one factor can find out about its population."""

    def by_booklet(self, fit: FitRecord) -> FitRecord | None:
        # Routing also sorts people by level, but leaves them one population.
        booklets = Booklets.of(fit.responses)
        if booklets is None or routing_sign(fit.responses):
            return None
        responses, parents = subdivided(
            fit.responses, booklets.of_rows(fit.responses), booklet_label
        )
        if len(parents) == len(fit.model.groups):
            return None
        finer = refitted(fit, responses, parents)
        if finer is None:
            return None
        df = finer.n_parameters - fit.n_parameters
        differ = chi_square_p(2 * (finer.loglik - fit.loglik), df) <= _BOOKLET_LEVEL
        return finer if differ else None

    def population_misfit(self, fit: FitRecord) -> PopulationTest | None:
        own = (fit.by_booklet or fit).estimator
        assert isinstance(own, MarginalEstimator)
        found = departures(own.specification.samples, own.objective, own.estimates)
        if not found or found[0].p_value > LEVEL:
            return None
        return PopulationTest(found[0].p_value, departure_note(found[0], own.objective.free))


def refitted(
    fit: FitRecord,
    responses: Responses,
    parents: Sequence[int],
    new_items: Mapping[Hashable, str] | None = None,
) -> FitRecord | None:
    """See `respecified`. None if it does not converge."""
    assert isinstance(fit.estimator, MarginalEstimator)
    try:
        with silenced():
            own = respecified(fit.estimator.objective, fit.model, responses, parents, new_items)
            iteration = maximise_likelihood(own.samples, own.free, own.x, own.priors, Numerics())
            return package(own, iteration, Numerics()) if iteration.status == "converged" else None
    except (InputError, np.linalg.LinAlgError):
        return None


def _shape_notes(forms: Sequence[DensityFamily]) -> list[str]:
    notes = []
    if any(form.smooth for form in forms):
        notes.append(
            f"A smooth density counts as {N_SMOOTH} parameters. They carry a penalty, which the "
            "log-likelihood leaves out."
        )
    if any(form.floor or form.ceiling for form in forms):
        notes.append(
            "The floor and the ceiling are the shares of people who are off the scale. The mean, "
            "the SD and all scores are those of people on it."
        )
    return notes


def _flags(
    samples: list[Sample], model: ModelRecord, problems: Problems
) -> dict[tuple[Hashable, Hashable], str]:
    flags = {}
    for sample, group in zip(samples, model.groups, strict=True):
        for i, name in enumerate(group.bank.names):
            unseen = len(samples) > 1 and not sample.counts[i].any()
            if note := "not answered in this group" if unseen else problems.item_notes.get(i):
                flags[group.label, name] = note
    return flags


def _pattern_fit(samples: list[Sample], iteration: Iteration) -> pd.Series:
    if len(samples) > 1:
        return withheld("only for one group")
    logliks, n_parameters = iteration.point.expectation.pattern_logliks, len(iteration.point.x)
    return pattern_fit(samples[0].responses, samples[0].patterns, logliks, n_parameters)
