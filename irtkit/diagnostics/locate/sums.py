"""The sums of residuals that the score tests are made of, and which of them each test takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.bootstrap.draws import Draw
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.design_tests import Design
from irtkit.diagnostics.locate.residuals import PLAIN, SLOPE, Stratum
from irtkit.support.arrays import Categories, Flags, Floats, Ints, Seeds
from irtkit.support.parallel import split

# The time that the tests of all pairs take grows with the fourth power of the number of items.
MAX_ITEMS_FOR_PAIRS = 500
_TERMS_PER_CHUNK = 2**21


@dataclass(frozen=True, eq=False)
class Battery:
    """One form of test, such as that of the slope, applied to many items or pairs."""

    form: str
    # [test, item]: the positions of the items that each test is about.
    items: Ints
    # [test, term]: the columns of `ResidualSums` that make up each test's T.
    columns: Ints

    def only(self, tests: Flags) -> "Battery":
        return Battery(self.form, self.items[tests], self.columns[tests])


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """All the sums that the tests can choose from, laid out as the columns of one vector.

    Each item has a block of columns, which starts with its plain residual.

    - Without a covariate, the block holds the item's tested terms. After the blocks comes one
      column for each of `pairs`, unless there are too many items for that.
    - With a covariate, the block goes on with the plain term times each contrast between the
      classes, and then the slope term times each contrast. There are no pairs.
    """

    strata: list[Stratum]
    n_terms: int
    # The observed responses as [item, person], and a function that simulates data sets like them.
    observed: Categories
    draw: Draw
    covariate: Covariate | None = None
    # [stratum, contrast], if there is a covariate.
    contrasts: Floats | None = None
    design: Design | None = None

    @property
    def n_items(self) -> int:
        return len(self.observed)

    @property
    def n_scores(self) -> int:
        return int(self.strata[0].point_scores.shape[1])

    @property
    def n_contrasts(self) -> int:
        return 0 if self.contrasts is None else self.contrasts.shape[1]

    @property
    def block_size(self) -> int:
        return self.n_terms if self.contrasts is None else 1 + 2 * self.n_contrasts

    @property
    def has_pairs(self) -> bool:
        return self.contrasts is None and self.n_items <= MAX_ITEMS_FOR_PAIRS

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The first and the second item of each pair."""
        first, second = np.triu_indices(self.n_items if self.has_pairs else 0, 1)
        return first, second

    @property
    def n_item_columns(self) -> int:
        return self.n_items * self.block_size

    @property
    def n_columns(self) -> int:
        return self.n_item_columns + len(self.pairs[0])

    def item_battery(self, form: str, terms: Sequence[int]) -> Battery:
        """Return a test of each item, on the columns at these positions of its block."""
        items = np.arange(self.n_items)[:, None]
        return Battery(form, items, items * self.block_size + np.array(terms, np.int64))

    def pair_battery(self, form: str) -> Battery:
        """Return a test of each pair, on the product of its items' residuals."""
        columns = np.arange(self.n_item_columns, self.n_columns)
        return Battery(form, np.column_stack(self.pairs), columns[:, None])

    def of(self, x: Categories) -> Floats:
        """Return the columns and then the scores of each data set of x[data set, item, person]."""
        rows = np.zeros((len(x), self.n_columns + self.n_scores))
        item_columns, pair_columns, scores = np.hsplit(rows, [self.n_item_columns, self.n_columns])
        for s, stratum in enumerate(self.strata):
            terms, stratum_scores, products = stratum.sums(x[:, :, stratum.rows], self.has_pairs)
            item_columns += self._blocks(s, terms).reshape(len(x), -1)
            pair_columns += products[:, *self.pairs]
            scores += stratum_scores
        return rows

    def of_replicates(self, seeds: Seeds) -> Floats:
        if not len(seeds):
            return np.empty((0, self.n_columns + self.n_scores))
        return self.of(self.draw(seeds.copy()))

    def by_person(self, x: Categories, every: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield, in chunks, what every so many people of x[item, person] add to the sums.

        That is the items' columns as [person, column], the scores as [person, parameter], and
        f[factor, person, item], such that the term of the pair (i, j) is Σ_f f_i f_j.
        """
        for s, stratum in enumerate(self.strata):
            responses = x[:, stratum.rows]
            terms_per_person = len(self.pairs[0]) + stratum.table[:, 0, :, 0].size
            chunk_size = max(_TERMS_PER_CHUNK // terms_per_person, 1)
            for chunk in split(responses.shape[1], every * chunk_size):
                people = slice(chunk.start, chunk.stop, every)
                terms, scores, factors = stratum.by_person(responses, people)
                yield self._blocks(s, terms).reshape(len(terms), -1), scores, factors

    def _blocks(self, s: int, terms: Floats) -> Floats:
        """Return the items' blocks as [..., item, column], from the terms of stratum s."""
        if self.contrasts is None:
            return terms[..., : self.n_terms]
        plain, slope = terms[..., [PLAIN]], terms[..., [SLOPE]]
        contrasts = self.contrasts[s]
        return np.concatenate([plain, plain * contrasts, slope * contrasts], axis=-1)
