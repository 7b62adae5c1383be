"""How much of a test's reliability people keep when they answer only some of its items.

With the information I of a set of items and the population's variance σ², the reliability at one
theta is r(θ) = I(θ) / (I(θ) + 1 / σ²). Which items somebody answers may depend on theta, as in an
adaptive test, so each person's r is averaged over their own posterior. The share that is kept is

    kept = Σ_p w_p E[r(θ) of the items that p answered] / Σ_p w_p E[r(θ) of p's whole test],

where w_p is the frequency times the sampling weight. The reliability of the fully answered test is
multiplied by this. The denominator estimates that same reliability, so the product is one less the
mean error variance over σ², and without gaps it is exactly the fully answered test's.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.kernels.posterior import posterior_table
from irtkit.models.bank import Bank
from irtkit.models.factors import item_scores
from irtkit.models.population import Population
from irtkit.responses.derive import class_shares
from irtkit.responses.encoded import Responses
from irtkit.responses.patterns import distinct_rows
from irtkit.scoring.grids import posterior_grid
from irtkit.scoring.methods import posterior_off_scale
from irtkit.scoring.posterior_draws import modes_and_roots, standardised_curves
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.parallel import split

_CELLS_PER_CHUNK = 2**18
# Where hardly anybody lies, one stray person must not decide which items count as answered there.
# So this share of the people is added to every SD of theta, with the gaps of the whole sample.
_BACKGROUND_DENSITY = 0.001
# With several factors, more different response patterns than this are sampled systematically.
_MAX_PATTERNS = 10_000


@dataclass(frozen=True, eq=False)
class AnsweredItems:
    """The responses of the people who gave any, and the whole test that each could have taken."""

    categories: Categories  # [person, item]
    weights: Floats
    # [form, item]: 1 for an item of the form, and 0 for another class's copy of a split item.
    forms: Floats
    form_of_person: Ints

    @classmethod
    def of(cls, responses: Responses, placeholders: Sequence[Hashable] = ()) -> "AnsweredItems":
        """Read the responses. The items in `placeholders` belong to nobody's test.

        A person's class shows in the copies of split items that they answered. If they answered
        none, each copy counts by its class's share of the people.
        """
        counts = (responses.weighted > 0) & (responses.categories.max(axis=0) >= 0)
        categories = np.ascontiguousarray(responses.categories[:, counts].T)
        forms = np.array([[name not in placeholders for name in responses.names]], float)
        form_of_person = np.zeros(len(categories), np.int64)
        for column, shares in class_shares(responses.codings).items():
            # [class, item], with a last row for the people whose class is unknown.
            in_class = np.ones((len(shares) + 1, len(responses.names)))
            class_of_person = np.full(len(categories), len(shares))
            for i, coding in enumerate(responses.codings):
                for where in coding.origin.where if coding.origin else ():
                    if where.column == column:
                        number = list(shares).index(where.label)
                        in_class[:, i] = [*(np.arange(len(shares)) == number), where.share]
                        class_of_person[categories[:, i] >= 0] = number
            forms = (forms[:, None] * in_class).reshape(-1, len(responses.names))
            form_of_person = form_of_person * len(in_class) + class_of_person
        return cls(categories, responses.weighted[counts], forms, form_of_person)

    @property
    def has_gaps(self) -> bool:
        """Whether anybody left out an item of their test."""
        return bool(((self.categories < 0) & (self.forms > 0)[self.form_of_person]).any())


@dataclass(frozen=True, eq=False)
class Kept:
    """The shares of a fully answered test's figures that the people keep, for one factor."""

    reliability: float
    reliable_share: float
    theta: Floats
    at_theta: Floats  # of the reliability, among the people at each `theta`

    @classmethod
    def of(
        cls, people: AnsweredItems, bank: Bank, population: Population, min_reliability: float
    ) -> "Kept":
        """Return the shares, where measurement is reliable from `min_reliability` on."""
        if not people.has_gaps:
            return cls(1.0, 1.0, np.zeros(1), np.ones(1))
        grid = posterior_grid(bank, population)
        background = _BACKGROUND_DENSITY * grid.widths / population.sd
        # The first axis of each sum is for the answered items, and then for the whole test.
        total, reliable = np.zeros((2, 2))
        at_theta = np.zeros((2, grid.n_points))
        for weights, posterior, reliability in _on_grid(people, bank, population, population.sd):
            by_point = (posterior * reliability).sum(axis=1)
            total += by_point.sum(axis=1)
            at_theta += by_point + background * (weights @ reliability)
            # The part of each point's stretch of theta in which the reliability is high enough.
            rise = np.abs(np.gradient(reliability, axis=2)).clip(1e-12)
            part = (0.5 + (reliability - min_reliability) / rise).clip(0, 1)
            reliable += (posterior * part).sum(axis=(1, 2))
        return cls(
            float(share_kept(total)), float(share_kept(reliable)), grid.theta, share_kept(at_theta)
        )


def share_kept(sums: Floats) -> Floats:
    """Return sums[0] / sums[1], or 1 where the whole test has nothing to lose."""
    answered, whole = sums
    return np.where(whole > 0, answered / np.maximum(whole, 1e-300), 1.0)


def summed_reliabilities(
    people: AnsweredItems, bank: Bank, population: Population, everybody: Population
) -> Floats:
    """Return the numerator and the denominator of the share that is kept, as [2, factor].

    The people come from `population`, and the reliability is against the variance of `everybody`.
    """
    if bank.layout.n_factors > 1:
        return _summed_over_sigma_points(people, bank, population, everybody)
    sums = np.zeros((2, 1))
    for _, posterior, reliability in _on_grid(people, bank, population, everybody.sd):
        sums[:, 0] += (posterior * reliability).sum(axis=(1, 2))
    return sums


def _on_grid(
    people: AnsweredItems, bank: Bank, population: Population, sd: float
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield, for some people at a time, their weights, weighted posteriors and reliabilities.

    The posteriors are [person, point]. The reliabilities are [2, person, point], of the answered
    items and of the whole test. People count as far as they are on the scale, and not at a floor
    or a ceiling, since the population's variance describes only those.
    """
    from scipy.sparse import csr_array

    grid = posterior_grid(bank, population)
    log_p, log_mass = bank.log_probabilities(grid.theta), grid.log_mass(population)
    item_information = bank.information(grid.theta)
    form_information = people.forms @ item_information
    for chunk in split(len(people.weights), _CELLS_PER_CHUNK // grid.n_points):
        categories, weights = people.categories[chunk], people.weights[chunk]
        if population.shape.inflated:
            off_scale = posterior_off_scale(bank, population.shape, log_p, log_mass, categories.T)
            weights = weights * (1 - off_scale.sum(axis=(0, 2)))
        posterior = posterior_table(categories, log_p, log_mass) * weights[:, None]
        answered = csr_array(categories >= 0) @ item_information
        information = np.array([answered, form_information[people.form_of_person[chunk]]])
        yield weights, posterior, information / (information + sd**-2)


def _summed_over_sigma_points(
    people: AnsweredItems, bank: Bank, population: Population, everybody: Population
) -> Floats:
    """Return `summed_reliabilities` for several factors, where no grid is within reach.

    A factor's error variance is its element of the diagonal of (I(θ) + Σ⁻¹)⁻¹. A posterior is taken
    as normal about its mode, and for F factors is represented by the 2F points mode ± √F × each
    column of its covariance's root, which have its mean and covariance.
    """
    rows, weights = _representative_rows(people)
    n_factors = bank.layout.n_factors
    curves = standardised_curves(bank, population)
    modes, roots = modes_and_roots(curves, people.categories[rows], n_factors)
    slopes = np.array([item.slopes for item in bank.items])
    products = slopes[:, :, None] * slopes[:, None, :]
    prior_precision = np.linalg.inv(everybody.covariance)
    cells_per_person = len(slopes) * (int(bank.max_score.max()) + 1)
    sums = np.zeros((2, n_factors))
    for chunk in split(len(rows), _CELLS_PER_CHUNK // cells_per_person):
        answered = people.categories[rows[chunk]] >= 0
        tests = np.array([answered, people.forms[people.form_of_person[rows[chunk]]]])
        for step in np.sqrt(n_factors) * np.vstack([np.eye(n_factors), -np.eye(n_factors)]):
            theta = population.from_standard((modes[chunk] + roots[chunk] @ step).T)
            log_p, scores = item_scores(bank, theta)
            by_item = (np.exp(log_p) * scores**2).sum(axis=1)
            information = np.tensordot(tests * by_item.T, products, 1)
            variances = np.linalg.inv(information + prior_precision).diagonal(0, 2, 3)
            sums += weights[chunk] @ (1 - variances / everybody.sds**2)
    return sums / (2 * n_factors)


def _representative_rows(people: AnsweredItems) -> tuple[Ints, Floats]:
    """Return a row for each different response pattern, with the weight of all its people.

    Of very many patterns it takes a systematic sample in proportion to their weights, in the order
    of how many items they answer.
    """
    pattern_of_person, rows = distinct_rows(people.categories.view(np.uint8))
    weights = np.bincount(pattern_of_person, people.weights).astype(float)
    if len(rows) <= _MAX_PATTERNS:
        return rows, weights
    categories = people.categories[rows]
    order = np.lexsort((*categories.T, (categories >= 0).sum(axis=1)))
    weight_each = weights.sum() / _MAX_PATTERNS
    taken = np.searchsorted(weights[order].cumsum(), (np.arange(_MAX_PATTERNS) + 0.5) * weight_each)
    return rows[order[taken]], np.full(_MAX_PATTERNS, weight_each)
