"""The fit that the search works on, with the causes found so far allowed for.

An item is set aside, a pair becomes one item with their sum, and an item with DIF is split. A
marginal fit sets that one aside too, since its copies would need a population for each class.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from irtkit.bootstrap.draws import drawing, one_row_each
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.residuals import (
    Stratum,
    conditional_strata,
    marginal_strata,
    n_tested_terms,
)
from irtkit.diagnostics.locate.scan import Design
from irtkit.diagnostics.shared.given_total import rough_thetas
from irtkit.estimation.conditional.maximum import ConditionalMaximum
from irtkit.estimation.marginal.fit_mml import with_auto_population
from irtkit.estimation.marginal.rearranged import subdivided
from irtkit.estimation.marginal.result import refitted
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Bank
from irtkit.models.record import ModelRecord
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import Coding
from irtkit.responses.rows import Grouping
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.errors import EstimationError

_QUANTILES = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True)
class Derived:
    """The name of a sum of items, or of an item's copy for some classes."""

    members: tuple[Hashable, ...]
    classes: tuple[Hashable, ...] = ()


def members_of(name: Hashable) -> tuple[Hashable, ...]:
    """The user's items behind a working item."""
    return name.members if isinstance(name, Derived) else (name,)


class Working(ABC):
    """A repair gives None if the repaired model cannot be fitted."""

    responses: Responses
    bank: Bank

    @abstractmethod
    def design(self, covariate: Covariate | None) -> tuple[Design, Categories] | None:
        """For `scan`: of items and pairs, or of DIF by the covariate."""

    @abstractmethod
    def thetas(self) -> Floats:
        """Values that stand for the people, for effect sizes."""

    @abstractmethod
    def _with(self, responses: Responses) -> "Working | None":
        """Refitted to other items."""

    def without(self, item: int) -> "Working | None":
        """Any other copies of the item go too."""
        members, names = members_of(self.responses.names[item]), self.responses.names
        return self._with(
            self.responses.take([i for i, n in enumerate(names) if members_of(n) != members])
        )

    def merged(self, first: int, second: int) -> "Working | None":
        names, x = self.responses.names, self.responses.categories[[first, second]]
        for i in (first, second):
            if isinstance(name := names[i], Derived) and name.classes:
                return self.without(i)
        if (max_score := self.responses.max_score[[first, second]].sum()) >= MAX_CATEGORIES:
            return self.without(second)
        total = np.where(x.min(axis=0) < 0, np.int8(-1), x.sum(axis=0, dtype=np.int8))
        name = Derived(members_of(names[first]) + members_of(names[second]))
        return self._with(
            self._replacing([first, second], {name: total}, max_score)
        ) or self.without(second)

    def split(self, item: int, covariate: Covariate) -> "Working | None":
        return self.without(item)

    def _replacing(
        self, items: Sequence[int], new: dict[Derived, Categories], max_score: int
    ) -> Responses:
        kept = self.responses.take([i for i in range(len(self.responses.names)) if i not in items])
        return replace(
            kept,
            categories=np.vstack([kept.categories, *new.values()]),
            names=(*kept.names, *new),
            codings=(*kept.codings, *[Coding(tuple(range(max_score + 1)))] * len(new)),
        )


def _contrasts(classes: Ints, strata: list[Stratum]) -> Floats:
    """Each class but the first against the rest, from each stratum's class."""
    sizes = np.array([stratum.rows.stop - stratum.rows.start for stratum in strata])
    dummies = classes[:, None] == np.arange(1, classes.max() + 1)
    return dummies - sizes @ dummies / sizes.sum()


@dataclass(frozen=True, eq=False)
class Conditional(Working):
    """At the supremum, so a category that a repair leaves empty does no harm."""

    responses: Responses
    bank: Bank
    maximum: ConditionalMaximum

    @classmethod
    def of(cls, responses: Responses, design: RaschDesign) -> "Conditional":
        maximum = ConditionalMaximum.from_margins(responses, design)
        return cls(responses, design.bank(responses, maximum.intercepts), maximum)

    def design(self, covariate: Covariate | None) -> tuple[Design, Categories]:
        responses = self.responses
        if covariate:
            grouping = Grouping(covariate.labels, covariate.of_row.clip(0))
            responses = replace(
                responses, freq=responses.freq * (covariate.of_row >= 0), grouping=grouping
            )
        like = one_row_each(responses)
        strata = conditional_strata(self.bank, self.maximum.basis, like)
        draw = drawing(ModelRecord.single(self.bank, None, "cml"), like)
        contrasts = _contrasts(np.arange(len(strata)), strata) if covariate else None
        return Design(strata, n_tested_terms(self.bank), draw, contrasts), like.categories

    def thetas(self) -> Floats:
        theta = rough_thetas(self.bank, self.responses)
        people = self.responses.freq * (self.responses.categories.max(axis=0) >= 0)
        return np.quantile(theta.repeat(people.astype(np.int64)), _QUANTILES)

    def split(self, item: int, covariate: Covariate) -> Working | None:
        name, x = self.responses.names[item], self.responses.categories[item]
        earlier = name.classes if isinstance(name, Derived) else ()
        copies = {
            Derived(members_of(name), (*earlier, (covariate.name, label))): np.where(
                covariate.of_row == k, x, np.int8(-1)
            )
            for k, label in enumerate(covariate.labels)
        }
        copies = {name: own for name, own in copies.items() if own.max() >= 0}
        return self._with(
            self._replacing([item], copies, self.responses.max_score[item])
        ) or self.without(item)

    def _with(self, responses: Responses) -> Working | None:
        old, names = self.maximum.likelihood.design, self.responses.names
        kept = old.take([names.index(name) for name in responses.names if name in names])
        fresh = (
            max(old.tie.max(), old.block.max())
            + 1
            + np.arange(len(responses.names) - len(kept.max_score))
        )
        design = RaschDesign(
            old.model, responses.max_score, np.r_[kept.tie, fresh], np.r_[kept.block, fresh]
        )
        try:
            return Conditional.of(responses, design) if len(responses.names) > 1 else None
        except (EstimationError, np.linalg.LinAlgError):
            return None


@dataclass(frozen=True, eq=False)
class Marginal(Working):
    """`fit` has the user's population, and `freer` whatever else the data ask for."""

    responses: Responses
    bank: Bank
    fit: FitRecord
    freer: FitRecord

    @classmethod
    def of(cls, fit: FitRecord) -> "Marginal":
        freer = with_auto_population(fit) if fit.population_misfit else fit
        return cls(fit.responses, freer.model.groups[0].bank, fit, freer)

    def design(self, covariate: Covariate | None) -> tuple[Design, Categories] | None:
        fit: FitRecord | None = self.freer
        if covariate:
            known = replace(self.responses, freq=self.responses.freq * (covariate.of_row >= 0))
            responses, parents = subdivided(known, covariate.of_row.clip(0), lambda *both: both)
            fit = refitted(self.freer, responses, parents) if responses.grouping else None
            fit = with_auto_population(fit) if fit and fit.population_misfit else fit
        if fit is None:
            return None
        like = one_row_each(fit.responses)
        strata, contrasts = marginal_strata(fit, like), None
        if covariate:
            contrasts = _contrasts(
                np.array([cast(tuple[Hashable, int], label)[1] for label in fit.model.labels]),
                strata,
            )
        return Design(
            strata, n_tested_terms(self.bank), drawing(fit.model, like), contrasts
        ), like.categories

    def thetas(self) -> Floats:
        each = [group.population for group in self.freer.model.groups if group.population]
        return np.concatenate([own.from_standard(own.shape.quantiles(_QUANTILES)) for own in each])

    def _with(self, responses: Responses) -> Working | None:
        if len(responses.names) < 2:
            return None
        last = responses.names[-1]
        model = (
            "pcm" if self.bank.is_rasch else "grm" if self.bank.items[0].model == "grm" else "gpcm"
        )
        if last not in self.responses.names:
            responses = _without_empty_categories_in_last(responses)
        fit = refitted(self.fit, responses, range(len(self.fit.model.groups)), {last: model})
        return Marginal.of(fit) if fit else None


def _without_empty_categories_in_last(responses: Responses) -> Responses:
    x = responses.categories.copy()
    used = np.unique(x[-1, (x[-1] >= 0) & (responses.freq > 0)])
    x[-1] = np.where(x[-1] < 0, -1, np.searchsorted(used, x[-1]).clip(max=len(used) - 1))
    return replace(
        responses, categories=x, codings=(*responses.codings[:-1], Coding(tuple(used.tolist())))
    )
