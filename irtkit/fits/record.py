"""What a fit consists of, and what its estimator hands it."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from irtkit.fits.call import Call
from irtkit.fits.forms import Covariance
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Categories, Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.errors import listing

_DIFFERENT_LEVELS = 0.25  # in SDs


# From responses [set, item, row] to each set's estimates, and its items' vector for a standard
# population if there is one. A set that needs more care has NaN.
StackRefit = Callable[[Categories], tuple[Floats, Floats]]


class Uncertainty(Protocol):
    """An estimator's way to the covariance of its estimates, taken on first use."""

    def covariance(self) -> Covariance:
        """The covariance of the stored parameters."""


class Estimator(Protocol):
    """The way that a fit came about, to be repeated on simulated data."""

    @property
    def estimates(self) -> Floats:
        """The fit's own free parameters."""

    def warm_start(self, like: Responses) -> Callable[[Responses], Floats | None]:
        """A picklable function from data like these to their estimates, or None if that fails."""

    def warm_start_for_stacks(self, like: Responses) -> StackRefit | None:
        """The same for many data sets at once, if it can be done."""

    def model(self, x: Floats) -> ModelRecord:
        """The model that has these estimates."""

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        """The model under which to simulate data like those that were fitted."""


@dataclass(frozen=True)
class PopulationTest:
    """What the data say against a fit's population."""

    p_value: float
    note: str


class PopulationCheck(Protocol):
    """Checks of a fit's population, which cost about as much as the fit and wait until needed."""

    def population_misfit(self, fit: "FitRecord") -> PopulationTest | None:
        """See `FitRecord.population_misfit`."""

    def by_booklet(self, fit: "FitRecord") -> "FitRecord | None":
        """See `FitRecord.by_booklet`."""


class PopulationFitter(Protocol):
    """For a model without a population, where a statistic cannot do without one."""

    def __call__(
        self, bank: Bank, responses: Responses, near: Population | None = None
    ) -> Population:
        """A population for these items. `near` is a close solution, which makes it quick."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """The first fields are those of `Fit`."""

    model: ModelRecord
    loglik: float
    n: int
    n_parameters: int
    converged: bool
    history: pd.DataFrame
    glm: object = None
    start: ModelRecord | None = None
    pattern_fit: pd.Series | None = None

    responses: Responses
    estimator: Estimator
    uncertainty: Uncertainty
    fit_population: PopulationFitter | None = None
    # With several factors: from this fit and a factor's name to the fit of its items alone.
    fit_subscale: "Callable[[FitRecord, str], FitRecord] | None" = None
    # By row, where the fit has its own errors of the people's ML scores.
    person_errors: Callable[[], Floats] | None = None
    # Whether the items' errors take the people's scores as known.
    thetas_known: bool = False
    has_priors: bool = False
    exploratory: bool = False
    # The parameters that each item has to itself, which fit tests take off their df.
    own_parameters: Mapping[Hashable, int]

    title: str
    facts: Mapping[str, str]
    notes: Sequence[str]
    population_check: PopulationCheck | None = None
    call: Call | None = None  # unless the package made the fit for itself
    regression: object = None  # a LatentRegression, if that was estimated with the items
    without_regression: "FitRecord | None" = None
    # Every item in the user's order, with the reason why it was set aside or "".
    item_notes: Mapping[Hashable, str]
    # Findings on items that were estimated, by (group, item).
    item_flags: Mapping[tuple[Hashable, Hashable], str] = field(default_factory=dict)

    @cached_property
    @one_blas_thread
    def covariance(self) -> Covariance:
        return self.uncertainty.covariance()

    @cached_property
    @one_blas_thread
    def population_misfit(self) -> PopulationTest | None:
        """If the data speak against the population at the 5% level."""
        return self.population_check.population_misfit(self) if self.population_check else None

    @property
    def booklet_notes(self) -> list[str]:
        """A note if the booklets' people, or the classes of a split, differ by enough to matter."""
        if self.by_booklet is None:
            return []
        populations = [g.population for g in self.by_booklet.model.groups if g.population]
        means = [population.mean for population in populations]
        if np.ptp(means) < _DIFFERENT_LEVELS * populations[0].sd:
            return []
        booklets = Booklets.of(self.responses)
        if not (booklets and booklets.split_by):
            return [
                "People who were given different booklets differ in level, and one population for "
                "them all biases the item parameters. Give each row's booklet as group=, or use "
                "fit_cml."
            ]
        remedy = f"Add group={booklets.split_by[0]!r}"
        if len(booklets.split_by) > 1 or self.model.has_groups:
            remedy = "Make one column of all the groups and classes, and give it as group="
        return [
            f"The classes of {listing(booklets.split_by)} differ in trait level, and one "
            f"population for them all biases the item parameters. {remedy}, or use fit_cml."
        ]

    @cached_property
    @one_blas_thread
    def by_booklet(self) -> "FitRecord | None":
        """The fit with a population for each booklet, if their people differ in level."""
        return self.population_check.by_booklet(self) if self.population_check else None

    @property
    def identified(self) -> bool:
        # Conditional and exploratory fits were checked beforehand.
        checked = self.model.estimator != "mml" or self.exploratory
        return checked or "not identified" not in self.covariance.unknown.values()

    @cached_property
    @one_blas_thread
    def population(self) -> Population:
        """The model's own, or else one that was fitted with the items held fixed."""
        if own := self.model.population:
            return own
        assert self.fit_population is not None
        return self.fit_population(self.model.bank, self.responses)

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(math.log(self.n))

    def _criterion(self, penalty: float) -> float:
        weighted = self.responses.weights is not None
        return math.nan if weighted else -2 * self.loglik + penalty * self.n_parameters
