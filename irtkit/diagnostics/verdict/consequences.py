"""What a repair changes in the numbers that a user reports: scores, reliability, group differences.

Both fits score the same people by the posterior mean, under one normal population for everybody.
A population for each group would pull people towards their group's mean, and so change the group
differences by itself. Each fit has its own origin and unit, so its scores are standardised:

    z = (theta − mean(theta)) / SD(theta)

A person has moved if |z_after − z_before| exceeds their first standard error, in the same unit.
Whoever is set aside loses their score, and counts as having moved too.
The change in a group difference is the range of the mean of z_after − z_before over the classes of
a covariate.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real

import numpy as np

from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.fits.groups import joint_population
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.population import Population
from irtkit.scoring.methods import Scores, score_rows
from irtkit.scoring.reliability import kept_by_factor, reliability_by_factor
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import InputError, choose

LimitSpec = Mapping[str, float] | None


@dataclass(frozen=True)
class Limits:
    """The limits beyond which a change matters. The fields are the keys of the user's `limits`."""

    correlation: float = 0.99
    share_moved: float = 0.05
    reliability_loss: float = 0.03
    reliability: float = 0.70
    group_difference: float = 0.10

    @classmethod
    def read(cls, limits: LimitSpec) -> "Limits":
        """Return the default limits, with those of the user in their place."""
        if not isinstance(limits, Mapping | None):
            raise InputError(
                f"limits must be a dict such as {{'correlation': 0.98}}, not {limits!r}."
            )
        names = [field.name for field in fields(cls)]
        chosen: dict[str, float] = {}
        for name, value in (limits or {}).items():
            key = choose("limits", name, names)
            if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= 1):
                raise InputError(f"The limit {key} must lie between 0 and 1, not {value!r}.")
            chosen[key] = float(value)
        return cls(**chosen)

    def is_reliable(self, reliability: float) -> bool:
        """Whether a reliability reaches the limit, rounded as it is printed."""
        return round(reliability, 2) >= self.reliability

    def in_words(self) -> str:
        """Return the rule, as it follows "Misfit matters if"."""
        return (
            f"the scores before and after its repair correlate less than {self.correlation:g}, "
            f"more than {100 * self.share_moved:g}% of people's scores move by over one standard "
            f"error, the reliability falls by more than {self.reliability_loss:g} or crosses "
            f"{self.reliability:.2f}, or a difference between groups changes by more than "
            f"{self.group_difference:g} SD"
        )


@dataclass(frozen=True, eq=False)
class ScoredFit:
    """A fit of one factor, with the scores and the reliability by which it is compared."""

    record: FitRecord

    @cached_property
    def memo(self) -> dict[Hashable, object]:
        """A cache for what several tables say of it, such as its fit indices."""
        return {}

    @cached_property
    def population(self) -> Population:
        """A normal population with the mean and the SD of all the people together."""
        everybody = joint_population(self.record)
        assert everybody is not None
        return Population.of(everybody.mean, everybody.sd**2)

    @cached_property
    def scores(self) -> Scores:
        model = self.record.model
        groups = tuple(replace(group, population=self.population) for group in model.groups)
        return score_rows(
            replace(Source.of(self.record), model=replace(model, groups=groups)), "eap"
        )

    @cached_property
    def full_test_reliability(self) -> float:
        return float(reliability_by_factor(self.record)[0])

    @cached_property
    def reliability(self) -> float:
        """The marginal reliability, of the items that each person answered."""
        return self.full_test_reliability * float(kept_by_factor(Source.of(self.record))[0])


@dataclass(frozen=True)
class Consequences:
    """How two fits of the same people differ, and whether that matters."""

    correlation: float
    share_moved: float
    reliability_before: float
    reliability_after: float
    # By covariate, in SDs of the scores.
    group_changes: Mapping[Hashable, float]
    limits: Limits
    sets_people_aside: bool

    @classmethod
    def between(
        cls,
        before: ScoredFit,
        after: ScoredFit,
        covariates: Sequence[Covariate],
        limits: Limits,
        among: Flags | None = None,
    ) -> "Consequences":
        """Compare two fits.

        If the second leaves out answers that the first used, `among` marks the rows that lose
        none. Only those are compared, and the lost answers do not count against the reliability.
        """
        scored = np.isfinite(before.scores.theta + after.scores.theta)
        compared = True if among is None else among
        people = after.record.responses.weighted * scored * compared
        old, old_sd = _standardised(before.scores.theta, people)
        new, _ = _standardised(after.scores.theta, people)
        change = new - old
        has_moved = np.abs(change) * old_sd > np.nan_to_num(before.scores.se)
        first_people = before.record.responses.weighted * scored * compared
        is_set_aside = first_people > people
        reliability_after = after.reliability
        if among is not None:
            share_kept = before.reliability / before.full_test_reliability
            reliability_after = after.full_test_reliability * share_kept
        return cls(
            float(np.average(old * new, weights=people)),
            float(np.average(has_moved | is_set_aside, weights=first_people)),
            before.reliability,
            reliability_after,
            {each.name: _range_of_means(change, people, each) for each in covariates},
            limits,
            bool(is_set_aside.any()),
        )

    @property
    def matters(self) -> bool:
        return any(self._statements().values())

    def deciding(self) -> list[str]:
        """Return a clause for each figure that is beyond its limit, or for all if none is."""
        statements = self._statements()
        return [text for text, is_beyond in statements.items() if is_beyond] or list(statements)

    def in_words(self) -> list[str]:
        """Return a clause for each figure."""
        return list(self._statements())

    def _statements(self) -> dict[str, bool]:
        """Map each figure's clause to whether it is beyond its limit, rounded as it is printed."""
        limits = self.limits
        before, after = round(self.reliability_before, 2), round(self.reliability_after, 2)
        course = f"goes from {before:.2f} to" if before != after else "stays at"
        moved = "lose their score or " * self.sets_people_aside + "move by over one standard error"
        statements = {
            f"the scores correlate {self.correlation:.3f}": (
                round(self.correlation, 3) < limits.correlation
            ),
            f"{self.share_moved:.1%} of people {moved}": (
                round(self.share_moved, 3) > limits.share_moved
            ),
            f"the reliability {course} {after:.2f}": (
                round(before - after, 2) > limits.reliability_loss
                or limits.is_reliable(before) != limits.is_reliable(after)
            ),
        }
        if self.group_changes:
            name, change = max(self.group_changes.items(), key=lambda entry: entry[1])
            is_beyond = round(change, 2) > limits.group_difference
            clause = f"the difference by {name} changes by {change:.2f} SD"
            if len(self.group_changes) > 1 and not is_beyond:
                clause = f"no group difference changes by more than {change:.2f} SD"
            statements[clause] = is_beyond
        return statements


def _standardised(theta: Floats, people: Floats) -> tuple[Floats, float]:
    """Return the z of each row that counts, 0 for the others, and the SD of theta."""
    theta = np.where(people > 0, theta, 0.0)
    centred = (theta - np.average(theta, weights=people)) * (people > 0)
    sd = float(np.sqrt(np.average(centred**2, weights=people)))
    return centred / (sd or 1.0), sd


def _range_of_means(values: Floats, people: Floats, covariate: Covariate) -> float:
    """Return the largest difference between two classes' means."""
    # Rows without a class go in a first bin, which is dropped.
    sizes = np.bincount(covariate.of_row + 1, people)[1:]
    sums = np.bincount(covariate.of_row + 1, people * values)[1:]
    return float(np.ptp(sums[sizes > 0] / sizes[sizes > 0])) if sizes.any() else 0.0
