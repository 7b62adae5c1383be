"""Trying a calibrated bank as an adaptive test, on real answers or on simulated people.

Each person starts at the population's mean, and gets the unused item with the most information at
their current theta. After each answer, theta is the posterior mean under that population, and its
error the posterior SD.
"""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from irtkit.fits.fit import Fit
from irtkit.fits.groups import joint_population
from irtkit.fits.source import calibration_of, model_of, population_of, resolve
from irtkit.kernels.adaptive_test import give_items
from irtkit.linking.short_form import short_form
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.record import ModelRecord
from irtkit.quadrature.population_grid import PopulationGrid
from irtkit.responses.derive import class_shares
from irtkit.responses.keywords import Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, item_index
from irtkit.scoring.methods import score_patterns
from irtkit.simulation import draw_at
from irtkit.support.arrays import Categories, Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, counted, whole_number
from irtkit.support.faces import Face
from irtkit.support.limits import DRAWS
from irtkit.support.parallel import Seed, map_chunks, settle_seed, split

# The information is interpolated between so many points, which is exact to about five digits.
_INFORMATION_POINTS = 4001
_PEOPLE_PER_CHUNK = 500


@dataclass(frozen=True, eq=False)
class _Trial:
    """The people and the rules of an adaptive test."""

    bank: Bank
    population: Population
    answers: Categories  # [item, row]
    index: pd.Index
    freq: Floats
    true_theta: Floats | None
    length: int | None
    se: float | None


@dataclass(frozen=True, repr=False, eq=False)
class AdaptiveTest(Face[_Trial]):
    """The result of `adaptive_test`.

    Attributes
    ----------
    steps : DataFrame
        A row for each item given: `person`, `step` from 1, `item`, `response`, and the `theta` and
        `se` after it.
    scores : DataFrame
        By person: the final `theta` and `se`, the test's `length`, and `full_theta` and `full_se`
        from all their answers. Simulated people also have their `true_theta`.
    exposure : Series
        By item: the share of the people who were given it.
    """

    steps: pd.DataFrame
    scores: pd.DataFrame
    exposure: pd.Series
    _record: _Trial

    @cached_property
    @one_blas_thread
    def table(self) -> pd.DataFrame:
        """The adaptive test beside the best short form of its mean length, and the full bank.

        By `test`: the mean `length`, the root mean square `se`, the `correlation` of the scores
        with the full bank's, the `items_used`, the `max_exposure` and, for simulated people, the
        root mean square error `rmse`.
        """
        trial, scores = self._record, self.scores
        bank, is_answered = trial.bank, trial.answers >= 0
        people = trial.freq * (scores["length"].to_numpy() > 0)
        counts = people > 0

        def row(theta: Floats, se: Floats, exposure: Floats) -> dict[str, float]:
            pair = np.array([theta, scores["full_theta"]])
            used = counts & np.isfinite(theta)
            covariance = np.cov(pair[:, used], aweights=people[used], ddof=0)
            values = {
                "length": exposure.sum(),
                "se": np.sqrt(np.average(se[used] ** 2, weights=people[used])),
                "correlation": covariance[0, 1] / np.sqrt(covariance.diagonal().prod() or np.nan),
                "items_used": np.count_nonzero(exposure),
                "max_exposure": exposure.max(),
            }
            if trial.true_theta is not None:
                values["rmse"] = np.sqrt(np.mean((theta - trial.true_theta) ** 2))
            return values

        exposure = self.exposure.to_numpy()
        rows = {"adaptive": row(scores["theta"].to_numpy(), scores["se"].to_numpy(), exposure)}
        in_bank = is_answered @ people / people.sum()
        origins = [item.coding.origin for item in bank.items if item.coding.origin]
        if not any(origin.where or len(origin.parts) > 1 for origin in origins):
            model = Model(ModelRecord.single(bank, trial.population, "mml"))
            chosen = short_form(model, max(round(exposure.sum()), 1)).items
            in_form = np.array([name in chosen for name in bank.names])
            answers = np.where(in_form[:, None], trial.answers, np.int8(-1))
            short = score_patterns(bank, trial.population, answers, "eap")
            rows["short form"] = row(short.theta, short.se, in_bank * in_form)
        full = scores[["full_theta", "full_se"]].to_numpy().T
        rows["full bank"] = row(full[0], full[1], in_bank)
        return pd.DataFrame(rows.values(), pd.Index(rows, name="test"))

    def summary(self) -> Summary:
        """The comparison in readable form."""
        trial, scores = self._record, self.scores
        took_it = scores["length"].to_numpy() > 0
        lengths = scores["length"][took_it & (trial.freq > 0)]
        rules = [] if trial.se is None else [f"a standard error of {trial.se:g}"]
        rules += [] if trial.length is None else [counted(trial.length, "item")]
        simulated = "" if trial.true_theta is None else ", simulated"
        facts = {
            "People": f"{trial.freq @ took_it:,.0f}{simulated}",
            "Stops at": " or ".join(rules),
        }
        if lengths.min() < lengths.max():
            facts["Length"] = f"{lengths.min()} to {lengths.max()} items"
        notes = []
        if trial.se is not None and (scores["se"] > trial.se).any():
            share = np.average((scores["se"] > trial.se)[took_it], weights=trial.freq[took_it])
            notes.append(f"{share:.1%} of the people did not reach that standard error.")
        if (trial.answers < 0).any():
            notes.append("People were given only items that they had answered in the data.")
        if not took_it.all():
            notes.append(f"Not counted: {counted((~took_it).sum(), 'row')} with no responses.")
        if "short form" not in self.table.index:
            notes.append("There is no short form to compare with, since items are summed or split.")
        notes.append(
            "This simulation does not limit item exposure or balance content, as an operational "
            "test would."
        )
        return Summary(
            "Adaptive test", facts, {"Length, precision and exposure": self.table}, notes
        )


@one_blas_thread
@with_shared_keywords
def adaptive_test(
    source: Fit | Model,
    data: Data | None = None,
    *,
    length: int | None = None,
    se: float | None = None,
    n: int | None = None,
    seed: Seed = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
) -> AdaptiveTest:
    """Try a bank as an adaptive test, to see how short and how precise that would be.

    Parameters
    ----------
    source : Fit or Model
        With one factor and one set of items. Its population is the prior.
    data : optional
        People's answers to the bank, from which the test takes those that it would have asked
        for. By default a Fit's own.
    length : int, optional
        Stop after this many items.
    se : float, optional
        Stop once the posterior SD is at most this. With `length` too, whichever comes first.
    n : int, optional
        Simulate this many people from the population, in place of `data`.
    {seed}
    {items, levels, missing, reverse}

    Returns
    -------
    AdaptiveTest

    References
    ----------
    Bock and Mislevy (1982), Applied Psychological Measurement 6, 431-444.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :24], "grm")
    >>> irt.adaptive_test(fit, length=6).scores["length"].unique().tolist()
    [6]
    """
    calibration = calibration_of(source)
    model_of(calibration).refuse_several_factors()
    if not model_of(calibration).all_invariant:
        model_of(calibration).refuse_groups("The groups of this model differ in their items.")
    if length is None and se is None:
        raise InputError("Say when the test stops, with length=, se= or both.")
    if not (se is None or (isinstance(se, Real) and not isinstance(se, bool) and se > 0)):
        raise InputError(f"se must be a positive number, such as 0.3, not {se!r}.")
    if n is not None and data is not None:
        raise InputError("Give either data or n, the number of people to simulate.")
    length = None if length is None else whole_number("length", length, 1)
    population = joint_population(calibration) or population_of(calibration, "adaptive_test")

    if n is not None:
        bank = model_of(calibration).groups[0].bank.select(items)
        answers, theta = _simulated(bank, population, whole_number("n", n, 1), seed)
        trial = _Trial(bank, population, answers, pd.RangeIndex(n), np.ones(n), theta, length, se)
    elif data is None and isinstance(source, Model):
        raise InputError("A Model has no people. Give their answers as data, or n= to simulate.")
    else:
        resolved = resolve(source, data, Keywords(items, levels, missing, reverse))
        responses = resolved.responses
        people = (responses.categories, responses.index, responses.weighted)
        trial = _Trial(resolved.items, population, *people, None, length, se)
    if not (trial.freq @ (trial.answers >= 0).any(axis=0)):
        raise InputError("Nobody answered any of the bank's items. Check the data.")
    return _result(trial, *_run(trial))


def _simulated(bank: Bank, population: Population, n: int, seed: Seed) -> tuple[Categories, Floats]:
    """Return the answers and the thetas of n people who are on the scale."""
    if class_shares(bank.codings.values()):
        raise InputError(
            "A split item needs each person's class. Pass data, such as those of simulate."
        )
    DRAWS.check(n * len(bank.items))
    rng = np.random.default_rng(settle_seed(seed))
    theta = population.from_standard(population.shape.quantiles(rng.random(n)))
    return draw_at(bank, theta, rng), theta


def _run(trial: _Trial) -> tuple[Ints, Ints, Floats]:
    """Return the row, the item, and the posterior mean and SD, of every step that is taken."""
    bank = trial.bank
    grid = PopulationGrid.of(bank, trial.population, None)
    theta = np.ascontiguousarray(grid.theta)
    p = np.exp(bank.log_probabilities(theta)).clip(1e-100)
    fine = np.linspace(theta[0], theta[-1], _INFORMATION_POINTS)
    information = np.ascontiguousarray(np.nan_to_num(bank.information(fine)).T)
    prior = grid.mass / grid.mass.sum()
    max_length = min(trial.length or len(bank.items), len(bank.items))

    def run(rows: slice) -> tuple[Ints, Ints, Floats]:
        answers = np.ascontiguousarray(trial.answers[:, rows].T)
        items = np.full((len(answers), max_length), -1)
        moments = np.empty((*items.shape, 2))
        give_items(answers, p, theta, prior, information, float(trial.se or -1), items, moments)
        is_taken = items >= 0
        return rows.start + np.nonzero(is_taken)[0], items[is_taken], moments[is_taken]

    chunks = map_chunks(run, split(len(trial.index), _PEOPLE_PER_CHUNK))
    row, item, moments = map(np.concatenate, zip(*chunks, strict=True))
    return row, item, moments


def _result(trial: _Trial, row: Ints, item: Ints, moments: Floats) -> AdaptiveTest:
    bank, names = trial.bank, item_index(trial.bank.names)
    lengths = np.bincount(row, minlength=len(trial.index))
    ends = lengths.cumsum()
    steps = pd.DataFrame(
        {
            "person": trial.index.to_flat_index().take(row),
            "step": np.arange(len(row)) + 1 - (ends - lengths)[row],
            "item": names.take(item),
            "response": bank.codes_of(item, trial.answers[item, row].astype(np.int64)),
            "theta": moments[:, 0],
            "se": moments[:, 1],
        }
    )
    final = np.where(lengths[:, None] > 0, moments[ends - 1], np.nan)
    full = score_patterns(bank, trial.population, trial.answers, "eap")
    columns = {"theta": final[:, 0], "se": final[:, 1], "length": lengths}
    columns |= {"full_theta": full.theta, "full_se": full.se}
    if trial.true_theta is not None:
        columns["true_theta"] = trial.true_theta
    exposure = np.bincount(item, trial.freq[row], len(names)) / (trial.freq @ (lengths > 0))
    scores = pd.DataFrame(columns, trial.index)
    return AdaptiveTest(steps, scores, pd.Series(exposure, names, name="exposure"), trial)
