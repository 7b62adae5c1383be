"""The `FitRecord`, which holds the data of a `Fit`, and the protocols that estimators implement.

The estimators import this package, so it cannot import them. Instead an estimator puts objects into
the record that do whatever needs it later on: `Uncertainty` computes the covariance, `Estimator`
refits bootstrap replicates, and `PopulationCheck` tests the assumed distribution of theta. Such
work is costly, so the record asks for it on first use and keeps the result.

A "booklet" is a set of items that some of the people were given (see `responses.booklets`).
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from irtkit.fits.call import Call
from irtkit.fits.forms import Covariance
from irtkit.models.bank import Bank
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.models.shape import StackedShapes
from irtkit.responses.booklets import Booklets
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import MissingCodes
from irtkit.support.arrays import Categories, Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import listing

# Booklets get a note if their mean thetas span at least this many SDs.
_NOTABLE_RANGE_OF_MEANS = 0.25


class StackEstimates(NamedTuple):
    """The refits of a stack of data sets. A set that has to be refitted on its own has NaN in x."""

    x: Floats  # [set, free parameter]
    # [set, parameter]: each group's items, for a standard population if the model has a population.
    vectors: Floats
    shapes: tuple[StackedShapes, ...] = ()  # by group, unless all the populations are normal


# A function that refits a stack of data sets, given as responses [set, item, row].
StackRefit = Callable[[Categories], StackEstimates]


class Uncertainty(Protocol):
    """An object that computes the covariance of a fit's estimates when it is first needed."""

    def covariance(self) -> Covariance:
        """Return the covariance of the stored parameters."""


class Estimator(Protocol):
    """The estimation that produced a fit, in a form that the bootstrap can repeat on new data."""

    @property
    def estimates(self) -> Floats:
        """The estimates of the fit's free parameters."""

    def warm_start(self, template: Responses) -> Callable[[Responses], Floats | None]:
        """Return a picklable function that refits data with the same design as `template`.

        The function returns the new estimates of the free parameters, or None if the refit fails.
        """

    def warm_start_for_stacks(self, template: Responses) -> StackRefit | None:
        """Return a function that refits many such data sets at once, or None if there is none."""

    def model(self, x: Floats) -> ModelRecord:
        """Return the model whose free parameters are `x`."""

    def to_draw_from(self, fitted: ModelRecord, responses: Responses) -> ModelRecord:
        """Return the model under which to simulate data like those that were fitted."""


@dataclass(frozen=True)
class PopulationTest:
    """A significant departure from a fit's population: its p-value, and a note for the user."""

    p_value: float
    note: str


class PopulationCheck(Protocol):
    """Checks of a fit's population. They cost about as much as the fit, so they run on demand."""

    def population_misfit(self, fit: "FitRecord") -> PopulationTest | None:
        """Compute `FitRecord.population_misfit`."""

    def by_booklet(self, fit: "FitRecord") -> "FitRecord | None":
        """Compute `FitRecord.by_booklet`."""


class FittedEffects(Protocol):
    """The effects of an LLTM or of a many-facet model, which its summary shows for the items."""

    def table(self) -> pd.DataFrame:
        """Return `Fit.effects`."""

    def summary(self, fit: "FitRecord") -> Summary:
        """Return the tables of the fit's summary, with the facts and notes to add to it."""


class PopulationFitter(Protocol):
    """A function that estimates a population with the items held fixed.

    Conditional and joint ML assume no population, but some statistics cannot do without one.
    """

    def __call__(
        self, bank: Bank, responses: Responses, near: Population | None = None
    ) -> Population:
        """Return the population. `near` is a start close to the solution, which saves time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """Everything that is known about a fit. `Fit` documents the first block of fields."""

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
    # Returns the standard error of each row's ML score, if the fit has its own errors for them.
    person_errors: Callable[[], Floats] | None = None
    # Whether the items' standard errors treat the people's thetas as known.
    thetas_known: bool = False
    has_priors: bool = False
    exploratory: bool = False
    # For each item, the number of parameters that it shares with no other. Item fit tests subtract
    # these from their degrees of freedom.
    n_unshared_parameters: Mapping[Hashable, int]

    # The heading of the summary, its lines of "name: value", and the notes below its tables.
    title: str
    facts: Mapping[str, str]
    notes: Sequence[str]
    population_check: PopulationCheck | None = None
    call: Call | None = None  # the user's call; None if the package made the fit for itself
    regression: object = None  # a LatentRegression, if that was estimated with the items
    effects: FittedEffects | None = None
    without_regression: "FitRecord | None" = None
    # Every item in the user's order, with the reason why it was left out of the fit, or "".
    item_notes: Mapping[Hashable, str]
    # Remarks on items that were estimated, by (group, item).
    item_flags: Mapping[tuple[Hashable, Hashable], str] = field(default_factory=dict)

    @cached_property
    @one_blas_thread
    def covariance(self) -> Covariance:
        return self.uncertainty.covariance()

    @cached_property
    @one_blas_thread
    def population_misfit(self) -> PopulationTest | None:
        """The clearest departure from the population, if significant at alpha 0.05; else None."""
        return self.population_check.population_misfit(self) if self.population_check else None

    @property
    def booklet_notes(self) -> list[str]:
        """A note if mean theta differs notably between booklets, or between a split's classes."""
        if self.by_booklet is None:
            return []
        populations = [
            group.population for group in self.by_booklet.model.groups if group.population
        ]
        means = [population.mean for population in populations]
        if np.ptp(means) < _NOTABLE_RANGE_OF_MEANS * populations[0].sd:
            return []
        booklets = Booklets.of(self.responses)
        if not (booklets and booklets.split_by):
            return [
                "People who were given different booklets differ in trait level, and assuming one "
                "population for them all biases the item parameters. Give each row's booklet as "
                "group=, or use fit_cml."
            ]
        remedy = f"Add group={booklets.split_by[0]!r}"
        if len(booklets.split_by) > 1 or self.model.has_groups:
            remedy = "Make one column of all the groups and classes, and give it as group="
        return [
            f"The classes of {listing(booklets.split_by)} differ in trait level, and assuming one "
            f"population for them all biases the item parameters. {remedy}, or use fit_cml."
        ]

    @cached_property
    @one_blas_thread
    def by_booklet(self) -> "FitRecord | None":
        """The refit with a population for each booklet, if it is significantly better, or None."""
        return self.population_check.by_booklet(self) if self.population_check else None

    @property
    def identified(self) -> bool:
        """Whether the data determine all the free parameters."""
        # Conditional, joint and exploratory fits, and those of effects, were checked already.
        if self.model.estimator != "mml" or self.exploratory or self.effects:
            return True
        return "not identified" not in self.covariance.unknown.values()

    @cached_property
    @one_blas_thread
    def population(self) -> Population:
        """The model's population or, if it has none, one fitted with the items held fixed."""
        population = self.model.population
        if population is not None:
            return population
        assert self.fit_population is not None
        return self.fit_population(self.model.bank, self.responses)

    @property
    def missing_codes(self) -> MissingCodes:
        """The `missing` of the user's call, which also holds for covariates that come later."""
        return self.call.options.get("missing") if self.call else None

    @property
    def aic(self) -> float:
        return self._information_criterion(2)

    @property
    def bic(self) -> float:
        return self._information_criterion(math.log(self.n))

    def _information_criterion(self, penalty: float) -> float:
        """Return −2 log-likelihood + penalty × parameters, or NaN with a sampling design."""
        if self.responses.has_design:
            return math.nan
        return -2 * self.loglik + penalty * self.n_parameters
