"""A finished climb as a Fit, with what went wrong and what was assumed."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import pandas as pd

from irtkit._errors import listing
from irtkit.estimation.fit import Fit
from irtkit.estimation.marginal.climb import Climb
from irtkit.estimation.marginal.engine import Sample, estimates
from irtkit.estimation.marginal.errors import MarginalErrors
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.health import Health
from irtkit.estimation.marginal.pattern_fit import pattern_fit, withheld
from irtkit.estimation.newton import history_table
from irtkit.models.catalogue import UNIT_SLOPE
from irtkit.models.model import Model
from irtkit.responses.encoded import Responses
from irtkit.responses.suspects import suspect_items

# Below this cost the information takes next to no time, and is computed at once so that a model
# which is not identified says so unasked.
_CHEAP = 2_000_000


def finish(
    responses: Responses,
    samples: list[Sample],
    climb: Climb,
    first: Model,
    notes: list[str],
    *,
    anchored: bool,
    quadrature: str,
    points: int | None,
) -> Fit:
    """The Fit, unrotated. `first` is the model at the start values."""
    objective, point = climb.objective, climb.point
    free, weighted = objective.free, responses.weights is not None
    factors, groups = (
        free.structure.factors,
        tuple(
            replace(end, placeholders=start.placeholders)
            for start, end in zip(first._parts.groups, estimates(free, point.x), strict=True)
        ),
    )
    bank, health = groups[0].bank, Health()
    health.check_end(bank, climb)
    health.check_boundaries(groups, climb)
    if not factors.exploratory:
        health.check_direction(bank)
    if len(factors.names) == 1 and all(item.model in (*UNIT_SLOPE, "1pl") for item in bank.items):
        health.notes += suspect_items(responses)
    if not anchored:
        health.check_links(responses)
    if points or (len(factors.names) > 1 and climb.status == "converged"):
        health.check_quadrature(climb, bool(points))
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
    if len(groups) > 1:
        sizes = (f"{g.label} ({s.responses.n:,})" for g, s in zip(groups, samples, strict=True))
        facts["Groups"] = listing(sizes)
    fit = Fit(
        model=Model(replace(first._parts, groups=groups)),
        loglik=point.expectation.loglik,
        n=responses.n,
        n_parameters=len(point.x),
        converged=climb.status == "converged",
        history=history_table(climb.steps),
        start=first,
        _title=f"Marginal ML: {listing(f'{n} {name}' for name, n in models.items())} items",
        _responses=responses,
        _uncertainty=MarginalErrors(objective, point.x, weighted, health.held),
        _estimator=MarginalEstimator(objective, point.x, first._parts, quadrature, points),
        _own_parameters=dict(zip(bank.names, own, strict=True)),
        _item_notes=dict.fromkeys(bank.names, ""),
        _item_flags=_flags(samples, first, health),
        _pattern_fit=_pattern_fit(samples, climb),
        _has_priors=bool(objective.priors.each),
        _facts=facts,
        _notes=(*health.notes, *notes),
    )
    cheap = objective.quadrature.information_cost < _CHEAP and len(point.x) < 500
    # Exploratory models had their identification checked by counting.
    if fit.converged and cheap and not factors.exploratory:
        _ = fit._covariance
    return fit


def _flags(
    samples: list[Sample], model: Model, health: Health
) -> dict[tuple[Hashable, Hashable], str]:
    flags = {}
    for sample, group in zip(samples, model._parts.groups, strict=True):
        for i, name in enumerate(group.bank.names):
            unseen = len(samples) > 1 and not sample.counts[i].any()
            if note := "not answered in this group" if unseen else health.item_notes.get(i):
                flags[group.label, name] = note
    return flags


def _pattern_fit(samples: list[Sample], climb: Climb) -> pd.Series:
    if len(samples) > 1:
        return withheld("only for one group")
    logliks, n_parameters = climb.point.expectation.pattern_logliks, len(climb.point.x)
    return pattern_fit(samples[0].responses, samples[0].patterns, logliks, n_parameters)
