"""Packaging a finished maximisation as a fit, with what went wrong and what was assumed.

This file also has the checks of the population that a fit runs when first asked, and `refitted`,
which gives a whole fit for other items or finer groups.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import partial

import pandas as pd

from irtkit.estimation.marginal.choose_population import ALPHA, misfit_note, missing_part_tests
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.new_items import NewItems
from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.problems import Problems
from irtkit.estimation.marginal.rearranged import respecified, split_groups
from irtkit.estimation.marginal.refitting import Maximisation, try_refit
from irtkit.estimation.marginal.samples import Sample
from irtkit.estimation.marginal.specification.constraints import ASYMPTOTES, FreeParameters
from irtkit.estimation.marginal.specification.shapes import N_SMOOTH
from irtkit.estimation.marginal.standard_errors import MarginalErrors
from irtkit.estimation.shared.newton import history_table
from irtkit.fits.design_based import design_notes
from irtkit.fits.pattern_fit import pattern_fit, withheld_pattern_fit
from irtkit.fits.record import FitRecord, PopulationTest
from irtkit.models.bank import Bank
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.record import ModelRecord
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.responses.routing import routing_evidence
from irtkit.responses.suspects import suspect_items
from irtkit.support.display import group_names
from irtkit.support.errors import listing
from irtkit.support.p_values import chi_square_p

# Below both limits the information takes next to no time. It is then computed at once, so that a
# model which is not identified warns even if nobody asks for standard errors.
_CHEAP_INFORMATION_COST = 2_000_000
_CHEAP_N_PARAMETERS = 500
# In simulation, with priors on slopes and intercepts and up to five people for each item, the test
# of the population rejected 28% to 88% of normal ones. With twenty it rejected 8%.
_PEOPLE_PER_ITEM_TO_OUTWEIGH_PRIORS = 20
# For the likelihood ratio test that the booklets' people have the same population.
_BOOKLET_ALPHA = 0.01


def package(maximisation: Maximisation) -> FitRecord:
    """Return the fit, unrotated, and warn of its problems."""
    specification, iteration = maximisation.specification, maximisation.iteration
    responses, samples = specification.responses, specification.samples
    objective, x = iteration.objective, maximisation.estimates
    factors = objective.free.structure.factors
    model = maximisation.model()
    bank = model.groups[0].bank

    problems = _find_problems(maximisation, model)
    can_check_population = len(factors.names) == 1 and maximisation.converged
    fit = FitRecord(
        model=model,
        loglik=maximisation.loglik,
        n=responses.n,
        n_parameters=len(x),
        converged=maximisation.converged,
        history=history_table(iteration.steps),
        start=specification.start,
        title=_title(bank),
        responses=responses,
        uncertainty=MarginalErrors(objective, x, responses.has_design, problems.held, responses),
        estimator=MarginalEstimator(objective, x, specification, maximisation.numerics),
        n_unshared_parameters=_unshared_parameter_counts(objective.free, model),
        item_notes=dict.fromkeys(bank.names, ""),
        item_flags=_item_flags(samples, specification.start, problems),
        pattern_fit=_pattern_fit(samples, iteration),
        population_check=_PopulationCheck() if can_check_population else None,
        has_priors=bool(objective.priors.components),
        facts=_facts(objective, model, samples),
        notes=(*problems.notes, *specification.notes, *_method_notes(objective, responses)),
    )
    is_cheap = (
        objective.quadrature.information_cost < _CHEAP_INFORMATION_COST
        and len(x) < _CHEAP_N_PARAMETERS
    )
    # Exploratory models had their identification checked by counting.
    if fit.converged and is_cheap and not factors.exploratory:
        _ = fit.covariance
    return fit


def refitted(
    fit: FitRecord,
    responses: Responses,
    parents: Sequence[int],
    new_items: NewItems | None = None,
) -> FitRecord | None:
    """Refit a one-factor fit to other items or finer groups, under its constraints and priors.

    `respecified` explains the arguments. Return None if the refit fails or does not converge.
    """
    assert isinstance(fit.estimator, MarginalEstimator)
    objective = fit.estimator.objective
    respecify = partial(respecified, objective, fit.model, responses, parents, new_items)
    return try_refit(respecify, Numerics(), _fit_if_converged)


def _fit_if_converged(maximisation: Maximisation) -> FitRecord | None:
    return package(maximisation) if maximisation.converged else None


class _PopulationCheck:
    """The `PopulationCheck` of a converged fit with one factor."""

    def by_booklet(self, fit: FitRecord) -> FitRecord | None:
        """Return the fit with a population for each booklet, if that is significantly better."""
        # Routing also sorts people by trait level, but they still come from one population.
        booklets = Booklets.of(fit.responses)
        if booklets is None or routing_evidence(fit.responses):
            return None
        responses, parents = split_groups(
            fit.responses, booklets.of_rows(fit.responses), booklets.label
        )
        if len(parents) == len(fit.model.groups):  # the groups already tell the booklets apart
            return None
        finer = refitted(fit, responses, parents)
        if finer is None:
            return None
        df = finer.n_parameters - fit.n_parameters
        p_value = chi_square_p(2 * (finer.loglik - fit.loglik), df)
        return finer if p_value <= _BOOKLET_ALPHA else None

    def population_misfit(self, fit: FitRecord) -> PopulationTest | None:
        """Return the strongest test against the population's shape, if it is significant."""
        estimator = (fit.by_booklet or fit).estimator
        assert isinstance(estimator, MarginalEstimator)
        objective = estimator.objective
        tests = missing_part_tests(estimator.specification, objective, estimator.estimates)
        if not tests or tests[0].p_value > ALPHA:
            return None
        note = misfit_note(tests[0], objective.free)
        has_item_priors = any(
            not prior.parameter.startswith(ASYMPTOTES) for prior in objective.priors.components
        )
        people_per_item = fit.responses.n / len(fit.responses.names)
        if has_item_priors and people_per_item < _PEOPLE_PER_ITEM_TO_OUTWEIGH_PRIORS:
            note += (
                " But do not rely on this test here: with priors on the items and so few people, "
                "it often rejects a distribution that is normal."
            )
        return PopulationTest(tests[0].p_value, note)


def _find_problems(maximisation: Maximisation, model: ModelRecord) -> Problems:
    """Run every check that applies to this model. Each warns of what it finds."""
    specification, iteration = maximisation.specification, maximisation.iteration
    numerics, responses = maximisation.numerics, specification.responses
    bank = model.groups[0].bank
    one_factor = len(model.factors) == 1

    problems = Problems()
    problems.check_convergence(bank, iteration, responses)
    problems.check_boundaries(model.groups, iteration)
    if not specification.exploratory:
        problems.check_direction(model.groups[0], responses)
    # With a common slope, a reverse-keyed item cannot show itself by a negative one.
    if one_factor and all(item.model in (*UNIT_SLOPE, "1pl") for item in bank.items):
        problems.notes += suspect_items(responses, specification.anchors)
    if specification.anchors:
        problems.check_anchors(responses, specification.anchors)
    else:
        problems.check_booklets_connect(responses)
    # At a maximum, the iteration itself checks and refines an evenly spaced grid for one factor.
    grid_was_checked = (
        one_factor
        and numerics.quadrature in ("auto", "fixed")
        and iteration.status in ("converged", "not run")
    )
    if numerics.points or not grid_was_checked:
        problems.check_quadrature(iteration, points_given=bool(numerics.points))
    return problems


def _title(bank: Bank) -> str:
    n_items_by_model = Counter(
        f"{item.model} probit" if item.link == "probit" else item.model for item in bank.items
    )
    return f"Marginal ML: {listing(f'{n} {name}' for name, n in n_items_by_model.items())} items"


def _facts(objective: Objective, model: ModelRecord, samples: list[Sample]) -> dict[str, str]:
    """Return the summary's lines on the quadrature, the populations and the groups."""
    free = objective.free
    facts = {"Quadrature": objective.quadrature.description}
    names = group_names(objective.free.structure.covariate, objective.free.structure.labels)
    if free.density_families:
        facts["Population"] = "; ".join(
            family.description if label is None else f"{names[str(label)]}: {family.description}"
            for label, family in zip(free.structure.labels, free.density_families, strict=True)
        )
    if model.has_groups:
        facts["Groups"] = listing(
            f"{names[str(group.label)]} ({sample.responses.n:,})"
            for group, sample in zip(model.groups, samples, strict=True)
        )
    return facts


def _method_notes(objective: Objective, responses: Responses) -> list[str]:
    """Return the notes on how priors, weights and the population's shape affect the results."""
    families, notes = objective.free.density_families, []
    if objective.priors.components:
        notes.append(
            f"Priors: {listing(prior.describe() for prior in objective.priors.components)}. The "
            "estimates are posterior modes; the log-likelihood leaves the priors out. For maximum "
            "likelihood without priors, pass priors=None."
        )
    notes += design_notes(responses)
    if any(family.smooth for family in families):
        notes.append(
            f"A smooth density of theta counts as {N_SMOOTH} parameters. They are estimated with a "
            "penalty, which the reported log-likelihood leaves out."
        )
    if any(family.floor or family.ceiling for family in families):
        notes.append(
            "The floor and the ceiling are the shares of people who are off the scale, which means "
            "that they give the lowest, or the highest, response to any item. The mean, the SD and "
            "all scores describe the remaining people."
        )
    return notes


def _unshared_parameter_counts(free: FreeParameters, model: ModelRecord) -> dict[Hashable, int]:
    """Count the parameters that each item shares with no other, which its tests take off the df."""
    bank = model.groups[0].bank
    if free.structure.factors.exploratory and not model.has_groups:
        # Which items carry the zero slopes that identify the factors is arbitrary, so those count.
        counts = [item.n_unshared_parameters + item.slopes.count(0) for item in bank.items]
    else:
        counts = free.n_unshared_by_item()
    return dict(zip(bank.names, counts, strict=True))


def _item_flags(
    samples: list[Sample], model: ModelRecord, problems: Problems
) -> dict[tuple[Hashable, Hashable], str]:
    """Return the notes for the table of items, by (group, item)."""
    flags = {}
    for sample, group in zip(samples, model.groups, strict=True):
        for i, name in enumerate(group.bank.names):
            if len(samples) > 1 and not sample.counts[i].any():
                flags[group.label, name] = "not answered in this group"
            elif i in problems.item_notes:
                flags[group.label, name] = problems.item_notes[i]
    return flags


def _pattern_fit(samples: list[Sample], iteration: Iteration) -> pd.Series:
    """Return the chi-square tests of the whole table of response patterns."""
    if len(samples) > 1:
        return withheld_pattern_fit("only for one group")
    [sample], point = samples, iteration.point
    return pattern_fit(
        sample.responses, sample.patterns, point.expectation.pattern_logliks, len(point.x)
    )
