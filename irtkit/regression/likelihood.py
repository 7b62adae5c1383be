"""The marginal likelihood of a latent regression, with its derivatives and posterior draws.

A row of data is one measurement of one person. Its trait level is

    θ = x'β + τ z + σ e,

where z and e are standard normal. z belongs to the person, so τ z is a random intercept, and e
belongs to the row. If L(θ) is the probability of a row's responses, a person's likelihood is

    ∫ φ(z) Π_rows [ ∫ φ(e) L(x'β + τ z + σ e) de ] dz.

Both integrals are sums over evenly spaced grids. The items are fixed, so log L is computed once for
each row on the grid of θ, and serves for all parameters that the grid suits.

The vector of parameters holds β, then τ if people are measured repeatedly, and then log σ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irtkit.models.bank import Bank
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.errors import EstimationError
from irtkit.support.parallel import map_chunks, split

# A standard normal variable is integrated from minus this to plus this.
_RANGE_IN_SDS = 6.5
_MAX_THETA_POINTS = 3000
_CELLS_PER_CHUNK = 2**18
# The six grid points of Lagrange interpolation, counted from the one just below the wanted theta.
_INTERPOLATION_NODES = np.arange(-2, 4)
# A floor for an integral that underflows, so that its logarithm is finite.
_MIN_INTEGRAL = 1e-300


@dataclass(frozen=True, eq=False)
class ResponsesWithItems:
    """The responses, sorted by person, with the fixed item parameters that apply to each row."""

    banks: list[Bank]  # the items of each group of the model
    bank_of_row: Ints
    categories: Categories  # [row, item], with -1 for no response

    @cached_property
    def resolution(self) -> float:
        """The shortest distance in θ over which any row's likelihood changes shape.

        A grid of θ must be at least this fine. It is the smallest standard error, 1 / √information,
        that a row can have from its items together, or 0.45 times that from the most informative
        single item if that is less.
        """
        widths = []
        for bank in self.banks:
            low, high = np.nanquantile(bank.thresholds(), [0.05, 0.95])
            information = bank.information(np.linspace(low, high, 41))  # [item, point]
            # No row has more information than the best items give, as many as anybody answered.
            of_best_items = np.sort(information, axis=0)[-max(1, self._most_items_answered) :]
            max_test_information = of_best_items.sum(axis=0).max()
            widths.append(min(max_test_information**-0.5, 0.45 * information.max() ** -0.5))
        return float(min(widths))

    @cached_property
    def _most_items_answered(self) -> int:
        return int((self.categories >= 0).sum(axis=1).max())

    def log_probability_tables(self, theta: Floats) -> list[Floats]:
        """Return log P for each bank, as [item and category, point].

        The values are kept finite, because `log_likelihoods` multiplies most of them by 0.
        """
        return [
            bank.log_probabilities(theta).clip(-700).reshape(-1, len(theta)) for bank in self.banks
        ]

    def log_likelihoods(self, tables: list[Floats], rows: slice) -> Floats:
        """Return log L(θ) as [row, point], from the result of `log_probability_tables`."""
        categories = self.categories[rows]
        n_rows, n_items = categories.shape
        n_categories = len(tables[0]) // n_items
        indicators = (categories[:, :, None] == np.arange(n_categories)).reshape(n_rows, -1)
        logliks = np.empty((n_rows, tables[0].shape[1]))
        for k, table in enumerate(tables):
            in_group = self.bank_of_row[rows] == k
            logliks[in_group] = indicators[in_group].astype(float) @ table
        return logliks


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood and its derivatives at one vector of parameters."""

    loglik: float
    scores: Floats  # [person, parameter]: each person's gradient, times their weight
    information: Floats  # the observed information, which is minus the Hessian


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood on fixed grids, which are accurate near the parameters they were made for."""

    answers: ResponsesWithItems
    x: Floats  # the whitened design matrix, [row, column]
    person: Ints  # the person of each row, rising from 0
    weight: Floats  # the weight of each person
    theta: Floats  # the grid of θ
    z: Floats  # the grid of z, which is a single 0 unless people are measured repeatedly

    @classmethod
    def with_grids_for(
        cls,
        answers: ResponsesWithItems,
        x: Floats,
        person: Ints,
        weight: Floats,
        parameters: Floats,
    ) -> "Likelihood":
        """Return the likelihood on grids that are wide and fine enough for these parameters."""
        means, tau, sd = _means_and_sds(x, parameters)
        step = min(answers.resolution, 0.7 * sd)
        margin = (_RANGE_IN_SDS + 2) * math.hypot(tau, sd) + 5 * step
        n_steps = (np.ptp(means) + 2 * margin) / step
        if n_steps > _MAX_THETA_POINTS:
            raise EstimationError(
                "The predicted thetas lie too far apart for their residual SD. Look for an "
                "outlier among the covariates, or use fewer terms."
            )
        theta = means.min() - margin + step * np.arange(math.ceil(n_steps) + 1)

        z = np.zeros(1)
        has_random_intercept = len(parameters) > x.shape[1] + 1
        if has_random_intercept:
            # The person with the most rows has the narrowest likelihood of the intercept τ z.
            most_rows = np.bincount(person).max()
            intercept_se = math.hypot(sd, answers.resolution) / math.sqrt(most_rows)
            z_step = min(0.7, 0.9 * intercept_se / (abs(tau) + 1e-9))
            points_per_side = math.ceil(_RANGE_IN_SDS / z_step)
            z = np.linspace(-_RANGE_IN_SDS, _RANGE_IN_SDS, 2 * points_per_side + 1)
        return cls(answers, x, person, weight, theta, z)

    def covers(self, other: "Likelihood") -> bool:
        """Return whether these grids are nearly as wide and as fine as those of `other`."""
        tolerance = np.ptp(other.theta) / 25
        return bool(
            self.theta[0] < other.theta[0] + tolerance
            and self.theta[-1] > other.theta[-1] - tolerance
            and self.step < 1.15 * other.step
            and len(self.z) > 0.85 * len(other.z)
        )

    @property
    def step(self) -> float:
        """The distance between neighbouring points of the grid of θ."""
        return float(self.theta[1] - self.theta[0])

    @property
    def has_random_intercept(self) -> bool:
        return len(self.z) > 1

    @cached_property
    def chunks(self) -> list[slice]:
        """Slices of the rows, which limit the size of arrays and never divide a person's rows."""
        cells_per_row = max(len(self.theta), len(self.z) * self.x.shape[1])
        even_chunks = split(len(self.x), max(1, _CELLS_PER_CHUNK // cells_per_row))
        # Move each chunk's start back to the first row of the person there.
        first_people = self.person[[chunk.start for chunk in even_chunks]]
        starts = np.unique(np.searchsorted(self.person, first_people)).tolist()
        stops = [*starts[1:], len(self.x)]
        return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]

    @cached_property
    def _grid_logliks(self) -> Floats:
        """log L(θ) of every row on the grid of θ, as [row, point]."""
        tables = self.answers.log_probability_tables(self.theta)
        logliks = np.empty((len(self.x), len(self.theta)))

        def fill(rows: slice) -> None:
            logliks[rows] = self.answers.log_likelihoods(tables, rows)

        list(map_chunks(fill, self.chunks))
        return logliks

    def at(self, parameters: Floats) -> Evaluation:
        """Return the log-likelihood, the people's scores and the observed information."""
        means, tau, sd = _means_and_sds(self.x, parameters)
        _ = self._grid_logliks  # fill the cache before the threads read it

        def evaluate(rows: slice) -> Evaluation:
            return self._evaluate_chunk(rows, means[rows], tau, sd)

        parts = list(map_chunks(evaluate, self.chunks))
        return Evaluation(
            sum(part.loglik for part in parts),
            np.vstack([part.scores for part in parts]),
            np.sum([part.information for part in parts], axis=0),
        )

    def _evaluate_chunk(self, rows: slice, means: Floats, tau: float, sd: float) -> Evaluation:
        """Evaluate the people of one chunk, by Louis's (1982) identity.

        The score is the posterior mean of the complete-data score. The observed information is the
        posterior mean of the complete-data information minus the posterior variance of that score.
        If θ and z were known, a row would contribute

            score:        x e / σ for β,  e² - 1 for log σ
            information:  x x' / σ² for β,  2 e² for log σ,  2 x e / σ between them.

        So given z, the identity needs only the posterior moments m1 to m4 of e. It is then applied
        a second time, to integrate over z.
        """
        row_logliks, (m1, m2, m3, m4) = self._integrate_residual(rows, means, tau, sd)
        person, person_logliks, posterior = self._integrate_intercept(rows, row_logliks)
        first_person = self.person[rows][0]
        weight = self.weight[first_person : first_person + len(person_logliks)]
        loglik = float(weight @ person_logliks)

        # Given z, τ is one more coefficient, whose covariate is z. x is [row, z, coefficient].
        x = np.broadcast_to(self.x[rows, None], (*m1.shape, self.x.shape[1]))
        if self.has_random_intercept:
            x = np.dstack([x, np.broadcast_to(self.z, m1.shape)])
        row_scores = np.dstack([x * (m1 / sd)[:, :, None], m2 - 1])  # [row, z, parameter]

        # The information given z, averaged over the posterior of z. The last parameter is log σ.
        mass = (posterior * weight[:, None])[person]  # [row, z]
        flat_x = x.reshape(-1, x.shape[2])
        n_parameters = row_scores.shape[2]
        information = np.empty((n_parameters, n_parameters))
        information[:-1, :-1] = (flat_x.T * (mass * (1 - m2 + m1**2)).ravel()) @ flat_x / sd**2
        information[:-1, -1] = (mass * (2 * m1 - m3 + m1 * m2)).ravel() @ flat_x / sd
        information[-1, :-1] = information[:-1, -1]
        information[-1, -1] = (mass * (2 * m2 - m4 + m2**2)).sum()
        if not self.has_random_intercept:
            return Evaluation(loglik, row_scores[:, 0] * weight[:, None], information)

        # Subtract the variance of each person's score over the posterior of z.
        scores_given_z = _sum_by_person(row_scores, person)  # [person, z, parameter]
        scores = np.einsum("pk,pkj->pj", posterior, scores_given_z)
        root_mass = np.sqrt(posterior * weight[:, None])[:, :, None]
        deviations = ((scores_given_z - scores[:, None]) * root_mass).reshape(-1, n_parameters)
        return Evaluation(loglik, scores * weight[:, None], information - deviations.T @ deviations)

    def _integrate_intercept(self, rows: slice, row_logliks: Floats) -> tuple[Ints, Floats, Floats]:
        """Integrate over z, from the log-likelihoods [row, z] of one chunk.

        Return each row's person, numbered from 0 within the chunk, each person's log-likelihood,
        and the posterior of z as [person, z].
        """
        person = self.person[rows] - self.person[rows][0]
        log_prior = -(self.z**2) / 2  # not normalised
        log_joint = _sum_by_person(row_logliks, person) + log_prior
        log_marginal = np.logaddexp.reduce(log_joint, axis=1)
        posterior = np.exp(log_joint - log_marginal[:, None])
        return person, log_marginal - np.logaddexp.reduce(log_prior), posterior

    def _integrate_residual(
        self, rows: slice, means: Floats, tau: float, sd: float
    ) -> tuple[Floats, Floats]:
        """Integrate over e, for each row and each point of z.

        Return the log-likelihood as [row, z], and the first four posterior moments of e as
        [moment, row, z]. They come from the sums of L(θ) φ(e) eᵏ over the grid, for k from 0 to 4.
        Each row's largest logarithm is taken out before exponentiating, against underflow.
        """
        log_constant = math.log(self.step / sd / math.sqrt(2 * math.pi))
        if not self.has_random_intercept:
            e: Floats = (self.theta - means[:, None]) / sd  # [row, point]
            log_terms: Floats = self._grid_logliks[rows] - e * e / 2
            largest = log_terms.max(axis=1, keepdims=True)
            terms = np.exp(log_terms - largest)
            sums = []
            for _ in range(5):
                sums.append(terms.sum(axis=1, keepdims=True))
                terms *= e
        else:
            # On a grid that is centred on each row's x'β, e is the same for all the rows. Each sum
            # is then one matrix product.
            points_per_side = math.ceil(_RANGE_IN_SDS * math.hypot(tau, sd) / self.step)
            offsets = np.arange(-points_per_side, points_per_side + 1)
            logliks = self._logliks_around_means(rows, means, offsets)
            largest = logliks.max(axis=1, keepdims=True)
            likelihoods = np.exp(logliks - largest)  # [row, offset]
            e = np.subtract.outer(self.step * offsets, tau * self.z) / sd  # [offset, z]
            sums = [likelihoods @ (np.exp(-e * e / 2) * e**power) for power in range(5)]
        integral = np.maximum(sums[0], _MIN_INTEGRAL)
        return np.log(integral) + largest + log_constant, np.array(sums[1:]) / integral

    def _logliks_around_means(self, rows: slice, means: Floats, offsets: Ints) -> Floats:
        """Return log L at θ = mean + offset × step, as [row, offset], by Lagrange interpolation.

        The offsets are consecutive integers. All of a row's thetas thus lie the same fraction of a
        step above a grid point, and share their interpolation weights.
        """
        nodes = _INTERPOLATION_NODES
        point_below, fraction = np.divmod((means - self.theta[0]) / self.step, 1)
        window = np.arange(offsets[0] + nodes[0], offsets[-1] + nodes[-1] + 1)
        points = (point_below.astype(np.int64)[:, None] + window).clip(0, len(self.theta) - 1)
        on_grid = np.take_along_axis(self._grid_logliks[rows], points, axis=1)
        logliks = np.zeros((len(means), len(offsets)))
        for k, node in enumerate(nodes):
            others = np.delete(nodes, k)
            weights = ((fraction[:, None] - others) / (node - others)).prod(axis=1, keepdims=True)
            logliks += weights * on_grid[:, k : k + len(offsets)]
        return logliks

    def draw(self, parameters: Floats, rng: np.random.Generator) -> Floats:
        """Draw a θ for each row from its posterior: first its person's z, and then θ given z.

        θ is drawn on a grid six times as fine as that of the integrals, and then spread uniformly
        over the interval around its grid point.
        """
        means, tau, sd = _means_and_sds(self.x, parameters)
        step = self.step / 6
        theta = np.arange(self.theta[0] - 2 * sd, self.theta[-1] + 2 * sd, step)
        tables = self.answers.log_probability_tables(theta)
        draws = np.empty(len(means))
        for rows in self.chunks:
            prior_mean = means[rows]
            if self.has_random_intercept:
                row_logliks = self._integrate_residual(rows, prior_mean, tau, sd)[0]
                person, _, posterior_of_z = self._integrate_intercept(rows, row_logliks)
                z_of_person = self.z[_draw_columns(posterior_of_z, rng)]
                prior_mean = prior_mean + tau * z_of_person[person]
            log_posterior = self.answers.log_likelihoods(tables, rows)
            log_posterior -= ((theta - prior_mean[:, None]) / sd) ** 2 / 2
            posterior = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
            points = _draw_columns(posterior, rng)
            draws[rows] = theta[points] + step * rng.uniform(-0.5, 0.5, len(points))
        return draws


def _means_and_sds(x: Floats, parameters: Floats) -> tuple[Floats, float, float]:
    """Return x'β for each row, τ and σ. Without a random intercept, τ is 0."""
    n_columns = x.shape[1]
    tau = float(parameters[n_columns:-1].sum())  # the slice has one element or none
    return x @ parameters[:n_columns], tau, math.exp(parameters[-1])


def _sum_by_person(values: Floats, person: Ints) -> Floats:
    """Sum over each person's rows, which lie next to each other along the first axis."""
    first_rows = np.unique(person, return_index=True)[1]
    return np.add.reduceat(values, first_rows)


def _draw_columns(mass: Floats, rng: np.random.Generator) -> Ints:
    """Draw a column for each row, with probabilities in proportion to `mass`."""
    cumulative = mass.cumsum(axis=1)
    return (cumulative < rng.random((len(mass), 1)) * cumulative[:, -1:]).sum(axis=1)
