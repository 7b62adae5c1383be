"""What can be wrong with a marginal fit, in words, with the items and a remedy."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import STEEP_SLOPE, Iteration
from irtkit.estimation.marginal.specification.constraints import (
    ASYMPTOTES,
    POPULATION,
    FreeParameters,
    kind_of,
)
from irtkit.estimation.shared.existence import connected_parts
from irtkit.models.bank import Bank
from irtkit.models.record import Group
from irtkit.responses.encoded import Responses
from irtkit.support.errors import (
    ConvergenceWarning,
    DataWarning,
    IrtkitWarning,
    listing,
    warn,
)
from irtkit.support.notes import Finding

_BOUNDARY_LOGIT = 9.0  # a probability of 0.0001
_BOUNDARY_SLOPE = 0.01  # every slope times the SD is below this
_BOUNDARY_EIGENVALUE = 1e-3
_INACCURATE = 0.04  # in log-likelihood, by a finer rule that has some error of its own


@dataclass
class Problems:
    """The findings on a finished iteration. Each is also given as a warning."""

    notes: list[str] = field(default_factory=list)
    held: dict[int, str] = field(default_factory=dict)  # see `MarginalErrors`
    item_notes: dict[int, str] = field(default_factory=dict)

    def _say(self, note: str, category: type[IrtkitWarning] = ConvergenceWarning) -> None:
        self.notes.append(note)
        warn(note, category)

    def check_end(self, bank: Bank, iteration: Iteration) -> None:
        """Whether the iteration reached a maximum."""
        free = iteration.objective.free
        steep = iteration.steep_items(STEEP_SLOPE).tolist()
        names = listing(bank.items[i].name for i in steep)
        remedy = "They repeat another item or split the people almost perfectly. "
        remedy += _remedy(bank, iteration)
        if iteration.status == "runaway":
            self._say(f"Not converged: the slopes of {names} run off to infinity. {remedy}")
            self.item_notes |= dict.fromkeys(steep, "slope runs off to infinity")
            for j in free.of_kind("slope", "intercept", "threshold", "location", "sd"):
                if set(free.items_of([j])) <= {*steep, POPULATION}:
                    self.held[j] = "runs off to infinity"
        elif steep:
            self._say(f"The slopes of {names} are implausibly steep. {remedy}")
            self.item_notes |= dict.fromkeys(steep, "implausibly steep")
        if iteration.status in ("limit", "stalled"):
            step = np.abs(
                iteration.objective.expanded_em(iteration.point)(iteration.point.gradient)
            )
            moving = free.name_items(np.flatnonzero(step >= step.max() / 2).tolist())
            cause, cure = {
                "limit": ("reached its limit", "Raise the limits in stopping="),
                "stalled": ("could climb no further", "Loosen stopping= or try another optimizer"),
            }[iteration.status]
            self._say(
                f"Not converged: the iteration {cause} while parameters of {moving} were still "
                f"moving. {cure}, or simplify the model for those items."
            )
        if iteration.status == "not run":
            self.notes.append("Not optimised: these are the start values.")

    def check_boundaries(self, groups: Sequence[Group], iteration: Iteration) -> None:
        """Asymptotes at 0 or 1, and a covariance matrix that is singular."""
        free, x = iteration.objective.free, iteration.point.x
        for kind in ASYMPTOTES:
            if stuck := [j for j in free.of_kind(kind) if abs(x[j]) > _BOUNDARY_LOGIT]:
                self.held |= dict.fromkeys(stuck, "at its boundary")
                self.item_notes |= dict.fromkeys(free.items_of(stuck), f"{kind} at its boundary")
                self._say(
                    f"The {kind} of {free.name_items(stuck)} is at its boundary and has no "
                    "standard error. Use a model without it for those items, or keep the priors."
                )
        if bounded := iteration.objective.priors.at_bounds(x):
            self.held |= dict.fromkeys(bounded, "at its prior's bound")
            self.notes.append(
                f"Parameters of {free.name_items(bounded)} are at a bound of their prior, and have "
                "no standard errors. The data would take them further."
            )
        for g, group in enumerate(groups):
            self._check_covariance(free, g, group)

    def _check_covariance(self, free: FreeParameters, g: int, group: Group) -> None:
        structure, normal = free.structure, group.population
        assert normal is not None
        own = {
            name: j for j, [(u, name), *_] in enumerate(free.names) if u == structure.population(g)
        }
        where, names = (
            structure.describe(structure.population(g)),
            np.array(structure.factors.names),
        )
        layout = group.bank.layout
        spread = np.abs(group.bank.vector[layout.slopes]).max(axis=0) * normal.sds
        for f, name in enumerate(structure.factors.named("sd")):
            if name in own and spread[f] < _BOUNDARY_SLOPE:
                self.held[own[name]] = "at its boundary"
                items = [group.bank.names[i] for i in np.flatnonzero(structure.factors.loads[:, f])]
                self._say(
                    f"The variance of {names[f]} in {where} is at its boundary, 0: "
                    f"{listing(items)} have nothing in common. Check for any that need reverse=."
                )
        values, vectors = np.linalg.eigh(normal.correlations)
        pairs = [j for name, j in own.items() if kind_of(name) == "covariance"]
        if pairs and values[0] < _BOUNDARY_EIGENVALUE:
            self.held |= dict.fromkeys(pairs, "at its boundary")
            self._say(
                f"The covariance matrix of {where} is at its boundary: the factors "
                f"{listing(names[np.abs(vectors[:, 0]) > 0.1])} are perfectly related. Merge them."
            )

    def check_direction(self, bank: Bank) -> None:
        """Items that fall as theta rises."""
        backwards = [
            i
            for i, item in enumerate(bank.items)
            if item.model != "nominal" and max(item.slopes) <= 0 > min(item.slopes)
        ]
        crossed = [
            i for i, item in enumerate(bank.items)
            if len(item.asymptotes) == 2 and item.asymptotes[0] >= item.asymptotes[1]
        ]  # fmt: skip
        for items, finding in ((backwards, "negative slope"), (crossed, "guessing above ceiling")):
            if items:
                self.item_notes |= dict.fromkeys(items, f"{finding}: possibly reverse-keyed")
                note = (
                    f"Possibly reverse-keyed, with a {finding}: "
                    f"{listing(bank.items[i].name for i in items)}. If so, name them in reverse=."
                )
                self._say(Finding(note), DataWarning)

    def check_quadrature(self, iteration: Iteration, points_given: bool) -> None:
        """The log-likelihood against that of a finer rule."""
        error = iteration.objective.quadrature.error(
            iteration.point.phi, iteration.point.expectation
        )
        if points_given and error > _INACCURATE:
            self._say(
                f"With so few points the log-likelihood is off by about {error:.2f}. Raise "
                "points=, or leave it out."
            )
        elif error > _INACCURATE:
            self._say(
                f"The log-likelihood is off by about {error:.2f}, since a finer quadrature would "
                "take long. That matters only to compare fits. Set points= to go further."
            )

    def check_anchors(self, responses: Responses, anchors: Sequence[Hashable]) -> None:
        """New items that no chain of people connects with an anchor."""
        answered = (responses.categories >= 0) & (responses.freq > 0)
        anchored = np.isin(
            np.arange(len(answered)), [*map(responses.names.index, anchors)]
        ) & answered.any(axis=1)
        part = connected_parts(answered, np.arange(len(answered)))
        if loose := [
            name
            for name in compress(responses.names, ~np.isin(part, part[anchored]))
            if name not in anchors
        ]:
            self._say(
                Finding(
                    f"No anchor links {listing(loose)}: nobody answered them together with an "
                    "anchor, or with an item that is linked. They are on the anchors' scale only "
                    "if their people are like the others. Add people who answer both."
                ),
                DataWarning,
            )

    def check_links(self, responses: Responses) -> None:
        """Booklets with no item in common."""
        if (responses.categories.min(axis=1) >= 0).any():
            return
        answered = responses.categories >= 0
        answered[:, responses.freq == 0] = False
        part = connected_parts(answered, np.arange(len(responses.names)))
        firsts = [responses.names[i] for i in np.unique(part[answered.any(axis=1)])]
        if len(firsts) > 1:
            self._say(
                f"The items fall into {len(firsts)} sets that nobody answered together (those of "
                f"{listing(firsts)}). They share a scale only if the sets went to equivalent "
                "groups of people. If not, fit each set alone with items=.",
                DataWarning,
            )


def _remedy(bank: Bank, iteration: Iteration) -> str:
    """For steep slopes. A prior must be one that this model can take."""
    free = iteration.objective.free
    if not (slopes := free.of_kind("slope")) or any(
        own.parameter.startswith("slope") for own in iteration.objective.priors.each
    ):
        return "Leave one out, or add them up with testlets=."
    positive = (
        len(free.structure.factors.names) == 1
        and iteration.point.x[slopes].min() > 0
        and all(item.model != "nominal" for item in bank.items)
    )
    prior = "lognorm(0.5)" if positive else "norm(0, 3)"
    advice = f"priors={{'slope': scipy.stats.{prior}}}"
    return f"Leave one out, or give the slopes a prior such as {advice}."
