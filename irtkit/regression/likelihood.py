"""The likelihood of θ = x'β + τ z + σ e, where z belongs to a person and e to a row.

The items enter only as each row's likelihood on an even grid of θ. The parameters are β, then τ
if people are measured repeatedly, and then log σ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.bank import Bank
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.errors import EstimationError
from irtkit.support.parallel import map_chunks, split

_REACH, _MOST_POINTS, _CELLS_PER_CHUNK = 6.5, 3000, 2**18
_TAPS = np.arange(-2, 4)  # of Lagrange's interpolation
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Answers:
    """The rows are sorted by person."""

    banks: list[Bank]
    bank_of_row: Ints
    categories: Categories  # [row, item]

    @cached_property
    def resolution(self) -> float:
        """In θ: the narrowest bend of any row's likelihood."""
        widths = []
        for bank in self.banks:
            thresholds = bank.thresholds()
            low, high = np.nanquantile(thresholds, [0.05, 0.95])
            peak = bank.information(np.linspace(low, high, 41))
            most = np.sort(peak, axis=0)[-max(1, self._most_answered) :].sum(axis=0).max()
            widths.append(min(most**-0.5, 0.45 * peak.max() ** -0.5))
        return float(min(widths))

    @cached_property
    def _most_answered(self) -> int:
        return int((self.categories >= 0).sum(axis=1).max())

    def tables(self, theta: Floats) -> list[Floats]:
        """By bank: log P as [(item, category), point]."""
        return [
            bank.log_probabilities(theta).clip(-700).reshape(-1, len(theta)) for bank in self.banks
        ]

    def logs(self, tables: list[Floats], rows: slice) -> Floats:
        """The log-likelihood [row, point]."""
        x = self.categories[rows]
        chosen = (x[:, :, None] == np.arange(len(tables[0]) // x.shape[1])).reshape(len(x), -1)
        logs = np.empty((len(x), tables[0].shape[1]))
        for k, table in enumerate(tables):
            own = self.bank_of_row[rows] == k
            logs[own] = chosen[own].astype(float) @ table
        return logs


@dataclass(frozen=True, eq=False)
class Evaluation:
    loglik: float
    scores: Floats  # [person, parameter], weighted
    information: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """On a grid that suits some parameters."""

    answers: Answers
    x: Floats
    person: Ints  # of each row, rising from 0
    weight: Floats  # of each person
    theta: Floats
    z: Floats  # a single 0 unless people are measured repeatedly

    @classmethod
    def suiting(
        cls, answers: Answers, x: Floats, person: Ints, weight: Floats, parameters: Floats
    ) -> "Likelihood":
        means, tau, sd = _parts(x, parameters)
        step = min(answers.resolution, 0.7 * sd)
        reach = (_REACH + 2) * math.hypot(tau, sd) + 5 * step
        if (n_points := (np.ptp(means) + 2 * reach) / step) > _MOST_POINTS:
            raise EstimationError(
                "The predicted thetas lie too far apart for their residual SD. Look for an "
                "outlier among the covariates, or use fewer terms."
            )
        theta, z = means.min() - reach + step * np.arange(math.ceil(n_points) + 1), np.zeros(1)
        if len(parameters) > x.shape[1] + 1:
            narrowest = math.hypot(sd, answers.resolution) / math.sqrt(np.bincount(person).max())
            half = math.ceil(_REACH / min(0.7, 0.9 * narrowest / (abs(tau) + 1e-9)))
            z = np.linspace(-_REACH, _REACH, 2 * half + 1)
        return cls(answers, x, person, weight, theta, z)

    def covers(self, other: "Likelihood") -> bool:
        """Whether this grid is about as wide and as fine."""
        margin = np.ptp(other.theta) / 25
        return bool(
            self.theta[0] < other.theta[0] + margin
            and self.theta[-1] > other.theta[-1] - margin
            and self.step < 1.15 * other.step
            and len(self.z) > 0.85 * len(other.z)
        )

    @property
    def step(self) -> float:
        return float(self.theta[1] - self.theta[0])

    @cached_property
    def chunks(self) -> list[slice]:
        """Runs of rows that keep each person whole."""
        width = max(len(self.theta), len(self.z) * self.x.shape[1])
        runs = split(len(self.x), max(1, _CELLS_PER_CHUNK // width))
        starts = np.unique(np.searchsorted(self.person, self.person[[own.start for own in runs]]))
        return list(map(slice, starts.tolist(), [*starts[1:].tolist(), len(self.x)]))

    @cached_property
    def _logs(self) -> Floats:
        tables, logs = self.answers.tables(self.theta), np.empty((len(self.x), len(self.theta)))

        def fill(rows: slice) -> None:
            logs[rows] = self.answers.logs(tables, rows)

        list(map_chunks(fill, self.chunks))
        return logs

    def at(self, parameters: Floats) -> Evaluation:
        means, tau, sd = _parts(self.x, parameters)
        _ = self._logs
        parts = list(map_chunks(lambda rows: self._of(rows, means[rows], tau, sd), self.chunks))
        return Evaluation(
            sum(own.loglik for own in parts),
            np.vstack([own.scores for own in parts]),
            np.sum([own.information for own in parts], axis=0),
        )

    def _of(self, rows: slice, means: Floats, tau: float, sd: float) -> Evaluation:
        """Louis's (1982) formula, from the moments of e given z."""
        log_f, (m1, m2, m3, m4) = self._given_z(rows, means, tau, sd)
        person, logliks, posterior = self._people(rows, log_f)
        weight = self.weight[self.person[rows][0] :][: len(logliks)]
        x = np.broadcast_to(self.x[rows, None], (*m1.shape, self.x.shape[1]))
        if len(self.z) > 1:  # τ is the coefficient of z
            x = np.dstack([x, np.broadcast_to(self.z, m1.shape)])
        scores = np.dstack([x * (m1 / sd)[:, :, None], m2 - 1])
        mass, flat = (posterior * weight[:, None])[person], x.reshape(-1, x.shape[2])
        information = np.empty((scores.shape[2],) * 2)
        information[:-1, :-1] = (flat.T * (mass * (1 - m2 + m1**2)).ravel()) @ flat / sd**2
        information[-1, :-1] = information[:-1, -1] = (
            (mass * (2 * m1 - m3 + m1 * m2)).ravel() @ flat / sd
        )
        information[-1, -1] = (mass * (2 * m2 - m4 + m2**2)).sum()
        loglik = float(weight @ logliks)
        if len(self.z) == 1:
            return Evaluation(loglik, scores[:, 0] * weight[:, None], information)
        scores = np.add.reduceat(scores, np.unique(person, return_index=True)[1])
        mean = np.einsum("pk,pkj->pj", posterior, scores)
        spread = (scores - mean[:, None]) * np.sqrt(posterior * weight[:, None])[:, :, None]
        spread = spread.reshape(-1, len(information))
        return Evaluation(loglik, mean * weight[:, None], information - spread.T @ spread)

    def _people(self, rows: slice, log_f: Floats) -> tuple[Ints, Floats, Floats]:
        """Each row's person among these, their log-likelihoods, and their posteriors of z."""
        person = self.person[rows] - self.person[rows][0]
        joint = np.add.reduceat(log_f, np.unique(person, return_index=True)[1]) - self.z**2 / 2
        logliks = np.logaddexp.reduce(joint, axis=1)
        posterior = np.exp(joint - logliks[:, None])
        return person, logliks - np.logaddexp.reduce(-(self.z**2) / 2), posterior

    def _given_z(self, rows: slice, means: Floats, tau: float, sd: float) -> tuple[Floats, Floats]:
        """The log-likelihood [row, z], and the first four moments of e as [moment, row, z]."""
        constant = math.log(self.step / sd / math.sqrt(2 * math.pi))
        if len(self.z) == 1:
            e: Floats = (self.theta - means[:, None]) / sd
            logs: Floats = self._logs[rows] - e * e / 2
            term, sums = np.exp(logs - (max_score := logs.max(axis=1, keepdims=True))), []
            for _ in range(5):
                sums.append(term.sum(axis=1, keepdims=True))
                term *= e
        else:
            # About each row's own mean, all rows share one kernel.
            half = math.ceil(_REACH * math.hypot(tau, sd) / self.step)
            offsets = np.arange(-half, half + 1)
            logs = self._about(rows, means, offsets)
            term = np.exp(logs - (max_score := logs.max(axis=1, keepdims=True)))
            e = np.subtract.outer(self.step * offsets, tau * self.z) / sd
            sums = [term @ (np.exp(-e * e / 2) * e**power) for power in range(5)]
        total = np.maximum(sums[0], _TINY)
        return np.log(total) + max_score + constant, np.array(sums[1:]) / total

    def _about(self, rows: slice, means: Floats, offsets: Ints) -> Floats:
        """The log-likelihood at so many steps from each row's mean."""
        whole, fraction = np.divmod((means - self.theta[0]) / self.step, 1)
        places = whole.astype(np.int64)[:, None] + np.arange(offsets[0] - 2, offsets[-1] + 4)
        near = np.take_along_axis(self._logs[rows], places.clip(0, len(self.theta) - 1), axis=1)
        logs = np.zeros((len(means), len(offsets)))
        for k, tap in enumerate(_TAPS):
            others = np.delete(_TAPS, k)
            share = ((fraction[:, None] - others) / (tap - others)).prod(axis=1, keepdims=True)
            logs += share * near[:, k : k + len(offsets)]
        return logs

    def draw(self, parameters: Floats, rng: np.random.Generator) -> Floats:
        """A θ for each row: z from its person's posterior, and then θ given z."""
        (means, tau, sd), step = _parts(self.x, parameters), self.step / 6
        theta = np.arange(self.theta[0] - 2 * sd, self.theta[-1] + 2 * sd, step)
        tables, drawn = self.answers.tables(theta), np.empty(len(means))
        for rows in self.chunks:
            centre = means[rows]
            if len(self.z) > 1:
                person, _, posterior = self._people(rows, self._given_z(rows, centre, tau, sd)[0])
                centre = centre + tau * self.z[_chosen(posterior, rng)][person]
            logs = self.answers.logs(tables, rows) - ((theta - centre[:, None]) / sd) ** 2 / 2
            point = _chosen(np.exp(logs - logs.max(axis=1, keepdims=True)), rng)
            drawn[rows] = theta[point] + step * rng.uniform(-0.5, 0.5, len(point))
        return drawn


def _parts(x: Floats, parameters: Floats) -> tuple[Floats, float, float]:
    n = x.shape[1]
    return x @ parameters[:n], float(parameters[n:-1].sum()), math.exp(parameters[-1])


def _chosen(mass: Floats, rng: np.random.Generator) -> Ints:
    total = mass.cumsum(axis=1)
    return (total < rng.random((len(mass), 1)) * total[:, -1:]).sum(axis=1)
