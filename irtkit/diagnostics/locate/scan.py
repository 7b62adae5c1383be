"""Score tests of every item, pair and DIF at once, with the null of the strongest.

Each statistic is Neyman's C(α): a sum of residuals, less its regression on the scores of the
estimated parameters. To first order it is then the same whether or not a data set is refitted, so
the replicates need no refit. The regression and the variances come from simulated people.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.bootstrap.draws import Draw
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.residuals import N_CURVES, PLAIN, SLOPE, Stratum
from irtkit.support.arrays import Categories, Floats, Ints, Seeds
from irtkit.support.parallel import split

# Simulated people: at least so many, and so many for each parameter, but no more than needed.
_FEWEST_PEOPLE, _PEOPLE_PER_PARAMETER, _MOST_PEOPLE = 4000, 20, 20_000
_CELLS_PER_CHUNK = 2**21
# Added to each variance. The first keeps a few people in a rare cell from making a finding, and
# the second silences a term that the parameters all but take up.
_ONE_PERSON, _SHARE_OF_RAW = 1.0, 0.02
_LEAST_DF = 0.3
_RESPONSES_PER_CHUNK, _MOST_PER_CHUNK = 200_000, 50


@dataclass(frozen=True, eq=False)
class Family:
    """Tests of one form, a row for each item or pair. `columns` pick their sums."""

    kind: str  # "item", "pair" or "dif"
    form: str
    items: Ints  # [test, one item or two]
    columns: Ints  # [test, term]


@dataclass(frozen=True, eq=False)
class Tested:
    """A family's results. Row 0 of `strengths` is the observed data, and the rest replicates."""

    family: Family
    strengths: Floats  # −log p
    excess: Floats  # the observed chi-square less its df
    steps: Floats  # [test, term]: what one step of Newton's method would add, in logits
    plain_variance: Floats  # by item, of the sum of its plain residuals


@dataclass(frozen=True, eq=False)
class Design:
    """What is summed over a data set. Without `contrasts`, items and pairs; with them, DIF."""

    strata: list[Stratum]
    n_terms: int
    draw: Draw
    contrasts: Floats | None = None  # [stratum, contrast]

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        first, second = np.triu_indices(len(self.strata[0].table) * (self.contrasts is None), 1)
        return first, second

    @cached_property
    def block(self) -> int:
        """The columns of each item, of which the first is its plain residual. Pairs come last."""
        return self.n_terms if self.contrasts is None else 1 + 2 * self.contrasts.shape[1]

    def families(self) -> list[Family]:
        n, block = len(self.strata[0].table), np.arange(self.block)
        forms = {
            "slope": block[[SLOPE]],
            "curve": block[SLOPE:N_CURVES],
            "categories": block[N_CURVES:],
        }
        if self.contrasts is not None:
            forms = {"uniform": block[1 : 1 + self.contrasts.shape[1]], "non-uniform": block[1:]}
        items, kind = np.arange(n)[:, None], "item" if self.contrasts is None else "dif"
        each = [Family(kind, form, items, items * self.block + own) for form, own in forms.items()]
        columns = n * self.block + np.arange(len(self.pairs[0]))[:, None]
        return each + [Family("pair", "", np.column_stack(self.pairs), columns)] * bool(
            len(columns)
        )

    def by_item(self, s: int, terms: Floats) -> Floats:
        """From terms [..., item, term] of stratum s."""
        if self.contrasts is None:
            return terms[..., : self.n_terms]
        return np.concatenate(
            [terms[..., [PLAIN]], *(terms[..., [t]] * self.contrasts[s] for t in (PLAIN, SLOPE))],
            axis=-1,
        )

    def sums(self, x: Categories) -> tuple[Floats, Floats]:
        """All the columns, and the scores, of each data set of x[set, item, person]."""
        each = [own.sums(x[:, :, own.rows], self.contrasts is None) for own in self.strata]
        by_item = np.sum([self.by_item(s, own[0]) for s, own in enumerate(each)], axis=0)
        products = np.sum([own[2][:, *self.pairs] for own in each], axis=0)
        return np.hstack([by_item.reshape(len(x), -1), products]), np.sum(
            [own[1] for own in each], axis=0
        )

    def by_person(self, x: Categories, every: int) -> Iterator[tuple[Floats, Floats]]:
        """The same with a row for each of every so many people, some at a time."""
        for s, stratum in enumerate(self.strata):
            own = x[:, stratum.rows]
            size = _CELLS_PER_CHUNK // (len(self.pairs[0]) + stratum.table[:, 0, :, 0].size)
            for chunk in split(own.shape[1], every * max(size, 1)):
                terms, scores, factors = stratum.by_person(
                    own, slice(chunk.start, chunk.stop, every)
                )
                products = sum(f[:, self.pairs[0]] * f[:, self.pairs[1]] for f in factors)
                yield (
                    np.column_stack([self.by_item(s, terms).reshape(len(terms), -1), products]),
                    scores,
                )


@dataclass(frozen=True, eq=False)
class _Projected:
    design: Design
    regression: Floats  # [score, column]

    def of(self, x: Categories) -> Floats:
        columns, scores = self.design.sums(x)
        return columns - scores @ self.regression

    def __call__(self, seeds: Seeds) -> Floats:
        if not len(seeds):
            return np.empty((0, self.regression.shape[1]))
        return self.of(self.design.draw(seeds.copy()))


def scan(design: Design, observed: Categories, plan: Bootstrap) -> list[Tested]:
    """All the design's tests, on the data and on `plan.n` replicates."""
    families = design.families()
    raw, across, of_scores = _covariances(design, families, observed.shape[1], plan.seed)
    scale = 1 / np.sqrt(of_scores.diagonal() + 1e-6)[:, None]
    regression = scale * np.linalg.pinv(of_scores * scale * scale.T, 1e-8, True) @ (scale * across)
    job = _Projected(design, regression)
    size = min(_RESPONSES_PER_CHUNK // observed.size, _MOST_PER_CHUNK)
    replicates = plan.replicates(job, chunk_size=size, label="Locating misfit")
    sums = np.vstack([job.of(observed[None]), *replicates])
    # With the observed data among them, no data set is centred differently.
    sums -= sums.mean(axis=0)
    results = []
    for family, own in zip(families, raw[1:], strict=True):
        left = own - np.einsum(
            "stk,stl->tkl", across[:, family.columns], regression[:, family.columns]
        )
        ridge = _ONE_PERSON + _SHARE_OF_RAW * np.einsum("tkk->tk", own)
        weights = np.linalg.inv(left + ridge[:, :, None] * np.eye(own.shape[1]))
        values = sums[:, family.columns]
        steps = np.einsum("tkl,dtl->dtk", weights, values)
        statistic, share = (steps * values).sum(axis=2), weights @ left
        mean, second = np.einsum("tkk->t", share), np.einsum("tkl,tlk->t", share, share)
        strengths = np.where(mean > _LEAST_DF, _strength(statistic, mean, second), -np.inf)
        results.append(Tested(family, strengths, statistic[0] - mean, steps[0], raw[0].ravel()))
    return results


def _covariances(
    design: Design, families: list[Family], n: int, seed: int
) -> tuple[list[Floats], Floats, Floats]:
    """Of a data set's sums: within each test, after that of the items' plain residuals; of the
    scores with the columns; and of the scores.

    The difference of two copies of a person is free of their mean, which a total score moves.
    """
    n_scores, plain = design.strata[0].point_scores.shape[1], families[0].items * design.block
    wanted = min(max(_FEWEST_PEOPLE, _PEOPLE_PER_PARAMETER * n_scores), _MOST_PEOPLE)
    every, picks = max(n // _MOST_PEOPLE, 1), [plain, *(family.columns for family in families)]
    within = [np.zeros((*own.shape, own.shape[1])) for own in picks]
    across = np.zeros((n_scores, max(own.max() for own in picks) + 1))
    of_scores, people = np.zeros((n_scores, n_scores)), 0
    stream = np.random.default_rng([seed, 1]).integers(2**64, size=1, dtype=np.uint64)
    while people < wanted:
        copies = (design.by_person(design.draw(stream)[0], every) for _ in range(2))
        for one, other in zip(*copies, strict=True):
            columns, scores = one[0] - other[0], one[1] - other[1]
            for total, own in zip(within, picks, strict=True):
                picked = columns[:, own].transpose(1, 2, 0)
                total += picked @ picked.transpose(0, 2, 1)
            across += scores.T @ columns
            of_scores += scores.T @ scores
            people += len(scores)
    scale = n / (2 * people)
    return [total * scale for total in within], across * scale, of_scores * scale


def _strength(statistic: Floats, mean: Floats, half_variance: Floats) -> Floats:
    """−log p of Satterthwaite's chi-square, by its signed root, which cannot underflow."""
    from scipy.special import log_ndtr

    mean = np.maximum(mean, 1e-9)
    df, ratio = mean**2 / np.maximum(half_variance, 1e-18), np.maximum(statistic / mean, 1e-12)
    z = np.sign(ratio - 1) * np.sqrt(df * np.maximum(ratio - 1 - np.log(ratio), 0))
    return -log_ndtr(-z - np.sqrt(2 / df) / 3)
