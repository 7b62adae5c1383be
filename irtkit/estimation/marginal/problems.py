"""Checks of a finished marginal fit, whose messages name the items concerned and a remedy.

They cover convergence, estimates at a boundary, reverse-keyed items, the accuracy of the
quadrature, and designs whose items are not all linked. `result.package` runs those that apply.
"""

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
from irtkit.estimation.shared.existence import connected_components
from irtkit.models.bank import Bank
from irtkit.models.record import Group
from irtkit.responses.derive import parts_of
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import (
    ConvergenceWarning,
    DataWarning,
    IrtkitWarning,
    counted,
    listing,
    warn,
)
from irtkit.support.notes import POSSIBLY_REVERSED, Finding

# An asymptote is at its boundary beyond this logit, which is within 0.0001 of 0 or 1.
_BOUNDARY_LOGIT = 9.0
# A factor's variance counts as 0 if every slope times its SD is below this.
_BOUNDARY_SLOPE = 0.01
# The factors' correlation matrix counts as singular with an eigenvalue below this.
_BOUNDARY_EIGENVALUE = 1e-3
# In such a matrix, two factors count as one if their correlation is beyond this.
_SAME_FACTOR_CORRELATION = 0.98
# Otherwise a factor takes part in the dependence if its weight is above this share of the largest.
_NEGLIGIBLE_WEIGHT = 0.05
# In log-likelihood, as measured against a finer rule that has some error of its own.
_MAX_QUADRATURE_ERROR = 0.04
_ALPHA = 0.05
_MAX_PEOPLE_FOR_A_RARE_OPTION = 3


@dataclass
class Problems:
    """What the checks have found. Each `check_` method adds to it, and warns."""

    # Sentences for the fit's summary.
    notes: list[str] = field(default_factory=list)
    # The elements of x that get no standard error, with the reason; see `MarginalErrors`.
    held: dict[int, str] = field(default_factory=dict)
    # A few words for the table of items, by the item's index.
    item_notes: dict[int, str] = field(default_factory=dict)

    def _note_and_warn(self, note: str, category: type[IrtkitWarning] = ConvergenceWarning) -> None:
        self.notes.append(note)
        warn(note, category)

    def check_convergence(self, bank: Bank, iteration: Iteration, responses: Responses) -> None:
        """Report steep or infinite slopes, and an iteration that ended before the maximum."""
        self._check_steep_slopes(bank, iteration, responses)
        if iteration.status in ("limit", "stalled"):
            # The parameters still moving are those that one more EM step would change most.
            objective, point = iteration.objective, iteration.point
            step = np.abs(objective.expanded_em(point)(point.gradient))
            moving = objective.free.name_items(np.flatnonzero(step >= step.max() / 2).tolist())
            cause, remedy = {
                "limit": ("reached its limit", "Raise the limits in stopping="),
                "stalled": (
                    "could not increase the likelihood any further",
                    "Loosen stopping= or try another optimizer",
                ),
            }[iteration.status]
            self._note_and_warn(
                f"Not converged: the iteration {cause} while parameters of {moving} were still "
                f"moving. {remedy}, or simplify the model for those items."
            )
        if iteration.status == "not run":
            self.notes.append("Not optimised: these are the start values.")

    def _check_steep_slopes(self, bank: Bank, iteration: Iteration, responses: Responses) -> None:
        free = iteration.objective.free
        steep = iteration.steep_items(STEEP_SLOPE).tolist()
        names = listing(bank.items[i].name for i in steep)
        remedy = "Such items nearly duplicate another item or split the people almost perfectly. "
        remedy += _remedy_for_steep_slopes(bank, iteration)
        rare = _rare_options(bank, responses, steep) if steep else []
        if rare:
            remedy = (
                f"Hardly anybody chose {listing(rare)}, which is too few to estimate a slope for "
                "that option. Use recode= to merge it with another option or to treat it as "
                "missing."
            )
        if iteration.status == "runaway":
            self._note_and_warn(
                f"Not converged: the slopes of {names} run off to infinity. {remedy}"
            )
            self.item_notes |= dict.fromkeys(steep, "slope runs off to infinity")
            for j in free.of_kind("slope", "intercept", "threshold", "location", "sd"):
                if set(free.items_of([j])) <= {*steep, POPULATION}:
                    self.held[j] = "runs off to infinity"
        elif steep:
            self._note_and_warn(f"The slopes of {names} are implausibly steep. {remedy}")
            self.item_notes |= dict.fromkeys(steep, "implausibly steep")

    def check_boundaries(self, groups: Sequence[Group], iteration: Iteration) -> None:
        """Report asymptotes at 0 or 1, estimates at a prior's bound, and singular covariances."""
        free, x = iteration.objective.free, iteration.point.x
        for kind in ASYMPTOTES:
            extreme = [j for j in free.of_kind(kind) if abs(x[j]) > _BOUNDARY_LOGIT]
            if extreme:
                self.held |= dict.fromkeys(extreme, "at its boundary")
                self.item_notes |= dict.fromkeys(free.items_of(extreme), f"{kind} at its boundary")
                self._note_and_warn(
                    f"The {kind} parameter of {free.name_items(extreme)} is at its boundary (0 or "
                    "1) and has no standard error. Use a model without that parameter for those "
                    "items, or keep the default priors."
                )
        bounded = iteration.objective.priors.at_bounds(x)
        if bounded:
            self.held |= dict.fromkeys(bounded, "at its prior's bound")
            self.notes.append(
                f"Parameters of {free.name_items(bounded)} are at a bound of their prior, and have "
                "no standard errors. Without the prior, the estimates would lie beyond that bound."
            )
        for g, group in enumerate(groups):
            self._check_covariance(free, g, group)

    def _check_covariance(self, free: FreeParameters, g: int, group: Group) -> None:
        """Report a factor of group g that has no variance, or a singular covariance matrix."""
        structure, population = free.structure, group.population
        assert population is not None
        population_unit = structure.population(g)
        element_of = {}  # where each of this population's free parameters stands in x
        for j, tied_names in enumerate(free.names):
            unit, parameter = tied_names[0]
            if unit == population_unit:
                element_of[parameter] = j
        where = structure.describe(population_unit)
        factor_names = np.array(structure.factors.names)

        slopes = group.bank.vector[group.bank.layout.slope_positions]  # [item, factor]
        max_slope_per_sd = np.abs(slopes).max(axis=0) * population.sds
        for f, sd_name in enumerate(structure.factors.named("sd")):
            if sd_name in element_of and max_slope_per_sd[f] < _BOUNDARY_SLOPE:
                self.held[element_of[sd_name]] = "at its boundary"
                items = [group.bank.names[i] for i in np.flatnonzero(structure.factors.loads[:, f])]
                self._note_and_warn(
                    f"The variance of {factor_names[f]} in {where} is at its boundary, 0: the "
                    f"items {listing(items)} have nothing in common. Check whether any of them is "
                    "reverse-keyed, and name it in reverse=."
                )

        correlations = population.correlations
        covariances = [j for name, j in element_of.items() if kind_of(name) == "covariance"]
        if covariances and np.linalg.eigvalsh(correlations)[0] < _BOUNDARY_EIGENVALUE:
            self.held |= dict.fromkeys(covariances, "at its boundary")
            cause = _why_singular(correlations, structure.factors.names)
            self._note_and_warn(f"The covariance matrix of {where} is at its boundary: {cause}")

    def check_direction(self, group: Group, responses: Responses) -> None:
        """Report items whose expected score falls as theta rises, by more than chance allows."""
        bank = group.bank
        negative_slopes = [
            i
            for i, item in enumerate(bank.items)
            if item.model != "nominal" and max(item.slopes) <= 0 and min(item.slopes) < 0
        ]
        if negative_slopes and bank.layout.n_factors == 1:
            is_clear = _fall_beyond_chance(group, responses, negative_slopes)
            by_chance = compress(negative_slopes, ~is_clear)
            self.item_notes |= dict.fromkeys(by_chance, "negative slope, perhaps by chance")
            negative_slopes = list(compress(negative_slopes, is_clear))
        crossed_asymptotes = [
            i
            for i, item in enumerate(bank.items)
            if len(item.asymptotes) == 2 and item.asymptotes[0] >= item.asymptotes[1]
        ]
        findings = {"negative slope": negative_slopes, "guessing above ceiling": crossed_asymptotes}
        for finding, items in findings.items():
            if items:
                self.item_notes |= dict.fromkeys(items, f"{finding}: possibly reverse-keyed")
                columns = parts_of({bank.names[i]: bank.items[i].coding for i in items})
                names = listing((column.name for column in columns), len(columns))
                note = (
                    f"{POSSIBLY_REVERSED}, with a {finding}: {names}. If so, name them in "
                    "reverse="
                    + (", or take them out of it." if any(c.reverse for c in columns) else ".")
                )
                self._note_and_warn(Finding(note), DataWarning)

    def check_quadrature(self, iteration: Iteration, points_given: bool) -> None:
        """Report a log-likelihood that differs from that of a finer quadrature rule."""
        point = iteration.point
        error = iteration.objective.quadrature.error(point.phi, point.expectation)
        if points_given and error > _MAX_QUADRATURE_ERROR:
            self._note_and_warn(
                f"With so few quadrature points the log-likelihood is off by about {error:.2f}. "
                "Raise points=, or leave it out."
            )
        elif error > _MAX_QUADRATURE_ERROR:
            self._note_and_warn(
                f"The log-likelihood is off by about {error:.2f}, since a finer quadrature would "
                "take too long. That matters only when you compare fits. For more precision, ask "
                "for more quadrature points with points=."
            )

    def check_anchors(self, responses: Responses, anchors: Sequence[Hashable]) -> None:
        """Report new items that no chain of common respondents connects with an anchor."""
        answered = (responses.categories >= 0) & (responses.freq > 0)  # [item, row]
        all_items = np.arange(len(answered))
        is_anchor = np.isin(all_items, [responses.names.index(name) for name in anchors])
        component = connected_components(answered, all_items)
        is_linked = np.isin(component, component[is_anchor & answered.any(axis=1)])
        unlinked = [name for name in compress(responses.names, ~is_linked) if name not in anchors]
        if unlinked:
            note = (
                f"No anchor links {listing(unlinked)}: nobody answered them together with an "
                "anchor item, or with an item that is linked to one. They are on the anchors' "
                "scale only if the people who answered them have the same distribution of theta as "
                "the others. Add people who answer both these items and the anchors."
            )
            self._note_and_warn(Finding(note), DataWarning)

    def check_booklets_connect(self, responses: Responses) -> None:
        """Report sets of items that no chain of common respondents connects with each other."""
        if (responses.categories.min(axis=1) >= 0).any():
            return  # an item that everybody answered connects all the others
        answered = responses.categories >= 0
        answered[:, responses.freq == 0] = False
        component = connected_components(answered, np.arange(len(responses.names)))
        first_items = [responses.names[i] for i in np.unique(component[answered.any(axis=1)])]
        if len(first_items) > 1:
            self._note_and_warn(
                f"The items fall into {len(first_items)} sets that nobody answered together (those "
                f"of {listing(first_items)}). They share a scale only if the sets went to "
                "equivalent groups of people. If not, fit each set alone with items=.",
                DataWarning,
            )


def _fall_beyond_chance(group: Group, responses: Responses, items: list[int]) -> Flags:
    """Test the correlation r with theta that the model gives each of these items.

    For an item that is unrelated to theta, r √n is about standard normal. The test is one-sided,
    with Bonferroni's correction for all the items.
    """
    from scipy.special import ndtri

    assert group.population is not None
    z = np.linspace(-4, 4, 81)
    mass = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    p = np.exp(group.bank.take(items).log_probabilities(group.population.from_standard(z)))
    categories = np.arange(p.shape[1])
    variances = categories**2 @ p @ mass - (categories @ p @ mass) ** 2
    r = categories @ p @ (mass * z) / np.sqrt(variances.clip(1e-12))
    n = (responses.categories[items] >= 0) @ responses.freq
    return np.asarray(r * np.sqrt(n) < ndtri(_ALPHA / len(responses.names)))


def _rare_options(bank: Bank, responses: Responses, items: list[int]) -> list[str]:
    """Return a phrase for each option of these nominal items that hardly anybody chose."""
    counts = responses.category_counts(responses.freq)
    return [
        f"{code!r} of {bank.names[i]} ({counted(n, 'person', 'people')})"
        for i in items
        if bank.items[i].model == "nominal"
        for code, n in zip(bank.items[i].coding.codes, counts[i], strict=False)
        if n <= _MAX_PEOPLE_FOR_A_RARE_OPTION
    ]


def _why_singular(correlations: Floats, names: Sequence[str]) -> str:
    """Say which factors make their correlation matrix singular, and what to do about it.

    Either some factors are one and the same, or one is a weighted sum of others. That can happen
    when no two are closely correlated, and merging them would then mix different traits.
    """
    alike = np.abs(correlations) > _SAME_FACTOR_CORRELATION
    sets = list(dict.fromkeys(listing(compress(names, row)) for row in alike if row.sum() > 1))
    if sets:
        first, *further = sets
        advice = f"the factors {first} are perfectly related"
        advice += "".join(f", and so are {factors}" for factors in further)
        advice += ". Merge each set." if further else ". Merge them."
        if correlations.min() < -_SAME_FACTOR_CORRELATION:
            advice += " Where the correlation is -1, name one factor's items in reverse=."
        return advice

    # The weights of the sum of standardised factors that has no variance.
    weights = np.abs(np.linalg.eigh(correlations)[1][:, 0])
    involved = np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT * weights.max()).tolist()
    determined = int(weights.argmax())
    others = listing(names[f] for f in involved if f != determined)
    pairs = correlations[np.ix_(involved, involved)][np.triu_indices(len(involved), 1)]
    return (
        f"{names[determined]} is a weighted sum of {others}, although these factors correlate only "
        f"{pairs.min():.2f} to {pairs.max():.2f}. The correlations have no standard errors. This "
        "can happen by chance with few people or few items per factor; then fit each factor's "
        f"items alone with items=. If {names[determined]} is meant to be a blend, drop it from "
        f"factors= and list its items under each of {others}."
    )


def _remedy_for_steep_slopes(bank: Bank, iteration: Iteration) -> str:
    """Suggest a prior that this model can take, unless its slopes are fixed or already have one."""
    free, priors = iteration.objective.free, iteration.objective.priors
    slopes = free.of_kind("slope")
    if not slopes or any(prior.parameter.startswith("slope") for prior in priors.components):
        return "Leave out one of the items, or sum them with testlets=."
    all_positive = (
        len(free.structure.factors.names) == 1
        and iteration.point.x[slopes].min() > 0
        and all(item.model != "nominal" for item in bank.items)
    )
    distribution = "lognorm(0.5)" if all_positive else "norm(0, 3)"
    advice = f"priors={{'slope': scipy.stats.{distribution}}}"
    return f"Leave out one of the items, or give the slopes a prior such as {advice}."
