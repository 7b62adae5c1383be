"""The interface between the optimizers of marginal ML and the quadrature rules.

A rule holds the response patterns and a choice of points. For item parameters φ it computes the
E-step and the information. It is immutable: when it proves too coarse, `after_step` or `at_maximum`
returns a new rule, and the optimizer goes on with that.

The observed information comes from the identity of Louis (1982):

    observed information = complete-data information − Σ weight Cov(s),

where the last term is called the missing information. The package's docstring explains the symbols.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from irtkit.models.layout import Layout
from irtkit.quadrature.derivatives import Table, complete_information
from irtkit.support.arrays import Floats, Sparse
from irtkit.support.parallel import split


@dataclass(frozen=True, eq=False)
class Expectation:
    """The result of an E-step: the log-likelihood, its gradient by φ, and the expected counts."""

    loglik: float
    pattern_logliks: Floats
    gradient: Floats
    # The expected counts, with one factor and one group. The function yields them a part at a time,
    # since those of an adaptive rule are large.
    tables: Callable[[], Iterable[Table]] | None = None
    groups: tuple["Expectation", ...] = ()  # with several groups, the E-step of each
    # On a fixed grid of one group: that grid, and the expected people at each point.
    rule: "Quadrature | None" = None
    people: Floats | None = None

    def all_tables(self) -> Iterable[Table]:
        """Return the tables of expected counts. Only a rule for one factor and group has them."""
        assert self.tables is not None
        return self.tables()


class Quadrature(ABC):
    """A rule for the integral over a standard normal population."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The kind of rule and its number of points, as the fit's summary prints them."""

    @property
    def stopping_tolerance(self) -> float:
        """The value of g' H⁻¹ g at which to stop iterating on this rule.

        With g the total gradient and H the information, that is the squared distance from the
        maximum, in standard errors.
        """
        return 1e-7

    @property
    @abstractmethod
    def information_cost(self) -> float:
        """Roughly how many item probabilities `information` has to process."""

    @abstractmethod
    def expect(self, phi: Floats) -> Expectation | None:
        """Return the E-step at φ, or None if the parameters are impossible."""

    @abstractmethod
    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        """Return the expected complete-data information, which the M-step uses.

        It is sparse, with one block for each item.
        """

    @abstractmethod
    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        """Return the observed information (minus the Hessian) and the meat Σ weight² g g'."""

    @abstractmethod
    def after_step(self, phi: Floats) -> "Quadrature":
        """Return a better rule if the parameters have outgrown this one, or else this rule."""

    @abstractmethod
    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Quadrature":
        """Return a better rule if this one is too coarse at the estimates, or else this rule."""

    @abstractmethod
    def error(self, phi: Floats, expectation: Expectation) -> float:
        """Estimate how far the E-step's log-likelihood is from that of the exact integral."""


class OneFactor(Quadrature):
    """A rule for one factor, whose E-step gives tables of expected counts."""

    layout: Layout

    @abstractmethod
    def score_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the missing information Σ weight Cov(s), and the meat Σ weight² E(s) E(s)'."""

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return complete_information(self.layout, expectation.all_tables(), observed=False)

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        complete = complete_information(self.layout, expectation.all_tables(), observed=True)
        missing, meat = self.score_moments(phi)
        return complete.toarray() - missing, meat


def loglik_distance(weight: Floats, logliks: Floats, other_logliks: Floats) -> float:
    """Return how much two rules disagree about the log-likelihood.

    With d the difference for each pattern, this is the larger of |Σ weight d| and √(Σ weight d²).
    The second keeps errors that merely happen to cancel from going unnoticed.
    """
    errors = logliks - other_logliks
    return max(abs(float((weight * errors).sum())), math.sqrt((weight * errors**2).sum()))


def mirror_upper_triangle(upper: Floats) -> Floats:
    """Copy the upper triangle of a square matrix into the lower, in place, and return it."""
    # A strip at a time, since transposing a large matrix at once misses the cache.
    for strip in split(len(upper), 64):
        upper[strip.stop :, strip] = upper[strip, strip.stop :].T
        diagonal_block = upper[strip, strip]
        is_lower = np.tri(len(diagonal_block), dtype=bool)
        diagonal_block[:] = np.where(is_lower, diagonal_block.T, diagonal_block)
    return upper
