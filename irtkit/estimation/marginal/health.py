"""What can be wrong with a marginal fit, in words, with the items and a remedy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from irtkit._arrays import Floats
from irtkit._errors import (
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    IrtkitWarning,
    listing,
    warn,
)
from irtkit.estimation.existence import connected_parts
from irtkit.estimation.marginal.climb import STEEP_SLOPE, Climb
from irtkit.estimation.marginal.constraints import ASYMPTOTES, POPULATION, FreeParameters, kind_of
from irtkit.estimation.marginal.priors import Priors
from irtkit.models.bank import Bank
from irtkit.responses.encoded import Responses
from irtkit.responses.score_groups import score_groups

_BOUNDARY_LOGIT = 9.0  # a probability of 0.0001
_BOUNDARY_SLOPE = 0.01  # every slope times the SD is below this
_INACCURATE = 0.05  # in log-likelihood


def name_items(bank: Bank, free: FreeParameters, elements: Iterable[int]) -> str:
    """The items that have these elements of x."""
    items = free.items_of(elements)
    return listing("the population" if i == POPULATION else bank.items[i].name for i in items)


def refuse_unestimable(bank: Bank, free: FreeParameters, priors: Priors, counts: Floats) -> None:
    """Refuse what can be seen to have no estimate before fitting. `counts` is [item, category]."""
    with_prior = {j for prior in priors.each for j in prior.elements}
    unaided = [j for j in range(len(free.names)) if j not in with_prior]
    problems = {}
    for j in unaided:
        items, (_, name) = [i for i, _ in free.names[j]], free.names[j][0]
        if items[0] == POPULATION:
            continue
        seen, item = counts[items].sum(axis=0), bank.items[items[0]]
        if not seen.any():
            problems[item.name] = f"nobody answered {item.name!r}"
        elif (
            kind_of(name) in ("intercept", "threshold", "location")
            and seen.sum() in seen[[0, item.top]]
        ):
            code = item.coding.codes[seen.argmax()]
            problems[item.name] = f"everyone who answered {item.name!r} gave {code!r}"
    if problems:
        raise EstimationError(
            f"There is no finite estimate: {listing(problems.values())}. Leave such items out "
            "with items=, or fix their parameters."
        )
    available = math.prod((bank.top + 1).tolist()) - 1
    if len(unaided) > available:
        raise EstimationError(
            f"The model is not identified: it has {len(unaided)} free parameters, and the response "
            f"patterns of {listing(bank.names)} can determine only {available}. Add items, or use "
            "a simpler model such as 'rasch' or 'pcm'."
        )
    anchored = {kind_of(name) for i, name in free.fixed if i != POPULATION}
    needs = {
        "mean": {"intercept", "threshold", "location"},
        "sd": {"slope", "threshold", "location"},
    }
    for name, kinds in needs.items():
        if free.of_kind(name) and not (anchored & kinds or with_prior & set(free.of_kind(*kinds))):
            raise EstimationError(
                f"The model is not identified: with {name}='free', some item parameters must set "
                f"the scale. Pass anchors as fixed=, or leave out {name}=."
            )


@dataclass
class Health:
    """The findings on a finished climb. Each is also given as a warning."""

    notes: list[str] = field(default_factory=list)
    held: dict[int, str] = field(default_factory=dict)  # see `MarginalErrors`
    item_notes: dict[int, str] = field(default_factory=dict)

    def _say(self, note: str, category: type[IrtkitWarning] = ConvergenceWarning) -> None:
        self.notes.append(note)
        warn(note, category)

    def check_end(self, bank: Bank, climb: Climb) -> None:
        """Whether the climb reached a maximum."""
        free = climb.objective.free
        steep = climb.steep_items(STEEP_SLOPE).tolist()
        names = listing(bank.items[i].name for i in steep)
        remedy = (
            "They repeat another item or split the people almost perfectly. Leave one out, or "
            "give the slopes a prior such as priors={'slope': scipy.stats.lognorm(0.5)}."
        )
        if climb.status == "runaway":
            self._say(f"Not converged: the slopes of {names} run off to infinity. {remedy}")
            self.item_notes |= dict.fromkeys(steep, "slope runs off to infinity")
            for j in free.of_kind("slope", "intercept", "threshold", "location", "sd"):
                if set(free.items_of([j])) <= {*steep, POPULATION}:
                    self.held[j] = "runs off to infinity"
        elif steep:
            self._say(f"The slopes of {names} are implausibly steep. {remedy}")
            self.item_notes |= dict.fromkeys(steep, "implausibly steep")
        if climb.status in ("limit", "stalled"):
            step = np.abs(climb.objective.expanded_em(climb.point)(climb.point.gradient))
            moving = name_items(bank, free, np.flatnonzero(step >= step.max() / 2).tolist())
            cause, cure = {
                "limit": ("reached its limit", "Raise the limits in stopping="),
                "stalled": ("could climb no further", "Loosen stopping= or try another optimizer"),
            }[climb.status]
            self._say(
                f"Not converged: the iteration {cause} while parameters of {moving} were still "
                f"moving. {cure}, or simplify the model for those items."
            )
        if climb.status == "not run":
            self.notes.append("Not optimised: these are the start values.")

    def check_boundaries(self, bank: Bank, climb: Climb) -> None:
        """Asymptotes at 0 or 1, and a variance at 0."""
        free, x = climb.objective.free, climb.point.x
        for kind in ASYMPTOTES:
            if stuck := [j for j in free.of_kind(kind) if abs(x[j]) > _BOUNDARY_LOGIT]:
                self.held |= dict.fromkeys(stuck, "at its boundary")
                self.item_notes |= dict.fromkeys(free.items_of(stuck), f"{kind} at its boundary")
                self._say(
                    f"The {kind} of {name_items(bank, free, stuck)} is at its boundary and has no "
                    "standard error. Use a model without it for those items, or keep the priors."
                )
        spread = np.abs(bank.layout.step_slopes(climb.point.phi)).max()
        if free.of_kind("sd") and spread < _BOUNDARY_SLOPE:
            self.held[free.of_kind("sd")[0]] = "at its boundary"
            self._say(
                f"The population's variance is at its boundary, 0: {listing(bank.names)} have "
                "nothing in common. Check for items that need reverse=."
            )

    def check_direction(self, bank: Bank) -> None:
        """Items that fall as theta rises."""
        backwards = [
            i for i, item in enumerate(bank.items) if item.model != "nominal" and item.slopes[0] < 0
        ]
        crossed = [
            i for i, item in enumerate(bank.items)
            if len(item.asymptotes) == 2 and item.asymptotes[0] >= item.asymptotes[1]
        ]  # fmt: skip
        for items, finding in ((backwards, "negative slope"), (crossed, "guessing above ceiling")):
            if items:
                self.item_notes |= dict.fromkeys(items, f"{finding}: possibly reverse-keyed")
                self._say(
                    f"Possibly reverse-keyed, with a {finding}: "
                    f"{listing(bank.items[i].name for i in items)}. If so, name them in reverse=.",
                    DataWarning,
                )

    def check_quadrature(self, climb: Climb) -> None:
        """A number of points that the user chose."""
        error = climb.objective.quadrature.error(climb.point.phi, climb.point.expectation)
        if error > _INACCURATE:
            self._say(
                f"With so few points the log-likelihood is off by {error:.2f}. Raise points=, or "
                "leave it out."
            )

    def check_links(self, responses: Responses) -> None:
        """Booklets with no item in common."""
        if (responses.categories.min(axis=1) >= 0).any():
            return
        groups = score_groups(responses)
        booklets = groups.booklets[np.unique(groups.booklet[groups.people > 0])]
        part = connected_parts(booklets, np.arange(len(responses.names)))
        firsts = [responses.names[i] for i in np.unique(part[booklets.any(axis=0)])]
        if len(firsts) > 1:
            self._say(
                f"The items fall into {len(firsts)} sets that nobody answered together (those of "
                f"{listing(firsts)}). They share a scale only if the sets went to equivalent "
                "groups of people. If not, fit each set alone with items=.",
                DataWarning,
            )
