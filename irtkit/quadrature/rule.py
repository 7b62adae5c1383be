"""What every rule of quadrature gives."""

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
    """An E-step."""

    loglik: float
    pattern_logliks: Floats
    gradient: Floats
    # With one factor and one group. They come a part at a time, since adaptive ones are large.
    tables: Callable[[], Iterable[Table]] | None = None
    groups: tuple["Expectation", ...] = ()
    # On a fixed grid of one group: that grid, and the people at each point.
    rule: "Quadrature | None" = None
    people: Floats | None = None

    def all_tables(self) -> Iterable[Table]:
        assert self.tables is not None
        return self.tables()


class Quadrature(ABC):
    """A rule for the integral over a standard normal population."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The rule, for the summary."""

    @property
    def precision(self) -> float:
        """The g' H⁻¹ g worth reaching on this rule: the squared distance, in standard errors."""
        return 1e-7

    @property
    @abstractmethod
    def information_cost(self) -> float:
        """About how many item probabilities `information` goes through."""

    @abstractmethod
    def expect(self, phi: Floats) -> Expectation | None:
        """The E-step, or None if the parameters are impossible."""

    @abstractmethod
    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        """The M-step's information, sparse."""

    @abstractmethod
    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        """Minus the Hessian, by Louis's identity, and the patterns' Σ weight² g g'."""

    @abstractmethod
    def after_step(self, phi: Floats) -> "Quadrature":
        """A better rule if the parameters have outgrown this one, else itself."""

    @abstractmethod
    def at_maximum(self, phi: Floats, expectation: Expectation) -> "Quadrature":
        """A better rule if this one proves too coarse at the estimates, else itself."""

    @abstractmethod
    def error(self, phi: Floats, expectation: Expectation) -> float:
        """How far the log-likelihood is from its limit."""


class OneFactor(Quadrature):
    """A rule whose E-step gives tables of expected counts."""

    layout: Layout

    @abstractmethod
    def score_moments(self, phi: Floats) -> tuple[Floats, Floats]:
        """Over the patterns: Σ weight Cov(s | pattern), and Σ weight² E(s) E(s)'."""

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        return complete_information(self.layout, expectation.all_tables(), observed=False)

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        complete = complete_information(self.layout, expectation.all_tables(), observed=True)
        missing, meat = self.score_moments(phi)
        return complete.toarray() - missing, meat


def distance(weight: Floats, logliks: Floats, other_logliks: Floats) -> float:
    """Between two rules' log-likelihoods. Errors that merely happen to cancel still count."""
    errors = logliks - other_logliks
    return max(abs(float((weight * errors).sum())), math.sqrt((weight * errors**2).sum()))


def mirrored(upper: Floats) -> Floats:
    """Copy the upper triangle into the lower, in place."""
    # A strip at a time, since transposing a large matrix at once misses the cache.
    for strip in split(len(upper), 64):
        upper[strip.stop :, strip] = upper[strip, strip.stop :].T
        corner = upper[strip, strip]
        corner[:] = np.where(np.tri(len(corner), dtype=bool), corner.T, corner)
    return upper
