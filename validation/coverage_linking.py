"""The linking constants' coverage, and the level and power of the test of drift. Simulated data.

python validation/coverage_linking.py [data sets] [pairs | chains]
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from harness import markdown
from scipy.special import expit

import irtkit as irt
from irtkit.linking.constants import METHODS

PEOPLE, ANCHORS, MEAN, SD = 1000, 8, 0.5, 1.2
# The model, the drift of the first anchor, and whether the new people are skewed.
DESIGNS = {
    "Graded": ("grm", 0, False),
    "2PL": ("2pl", 0, False),
    "3PL": ("3pl", 0, False),
    "Rasch by CML": ("pcm", 0, False),
    "Graded, one anchor 0.4 harder": ("grm", 0.4, False),
    "Graded, new people skewed": ("grm", 0, True),
    "The same with population='auto'": ("grm", 0, True),
}
# The mean and the SD of the people who take each form of a chain.
CHAIN_POPULATIONS = np.array([(0, 1), (0.3, 1.1), (-0.2, 0.9), (0.2, 1), (0.5, 1.2)])


def responses(
    rng: np.random.Generator, model: str, theta: np.ndarray, drift: float
) -> pd.DataFrame:
    """The anchors, and then as many items of the form's own."""
    locations = np.r_[
        np.linspace(-1, 1.5, ANCHORS)[[3, 0, 5, 7, 1, 4, 2, 6]],
        rng.normal(size=ANCHORS).clip(-1.5, 1.5),
    ]
    locations[0] += drift
    z = (theta[:, None] - locations) * (
        1 if model == "pcm" else np.tile(np.linspace(1, 2, ANCHORS), 2)
    )
    if model == "pcm":
        return pd.DataFrame(
            (np.dstack([0 * z, z + 0.5, 2 * z]) + rng.gumbel(size=(*z.shape, 3))).argmax(axis=2)
        )
    if model == "grm":
        return pd.DataFrame(np.digitize(z + rng.logistic(size=z.shape), [-1, 1]))
    floor = 0.2 * (model == "3pl")
    return pd.DataFrame(rng.random(z.shape) < floor + (1 - floor) * expit(z)).astype(int)


def coverage(found: irt.Link, truth: np.ndarray) -> dict[str, float]:
    """100 if a constant's limits cover the truth, 0 if not, and NaN if it has none."""
    table = found.table
    covered = ((table["lower"] <= truth) & (truth <= table["upper"])).where(table["se"] > 0) * 100.0
    return {"Slope covered": covered["slope"], "Intercept covered": covered["intercept"]}


def one_pair(design: str, seed: int) -> list[dict[str, object]]:
    warnings.simplefilter("ignore")
    (model, drift, skewed), rng = DESIGNS[design], np.random.default_rng([20, seed])
    standard = (rng.gamma(4, size=PEOPLE) - 4) / 2 if skewed else rng.normal(size=PEOPLE)
    forms = (
        responses(rng, model, MEAN + SD * standard, drift),
        responses(rng, model, rng.normal(size=PEOPLE), 0),
    )
    truth, rows = np.array([SD, MEAN]), []
    if model == "pcm":  # each form's origin is the mean of its own thresholds
        new, base = (
            irt.fit_cml(own.iloc[:, :ANCHORS] if k else own.iloc[:, : ANCHORS - 2])
            for k, own in enumerate(forms)
        )
        locations = np.linspace(-1, 1.5, ANCHORS)[[3, 0, 5, 7, 1, 4, 2, 6]]
        truth = np.array([1, locations[:-2].mean() - locations.mean()])
    else:
        new, base = (
            irt.fit_mml(own, model, population="auto" if "auto" in design else "normal")
            for own in forms
        )
    if not (new.converged and base.converged):
        return [{"Design": design, "Method": METHODS[0], "Not converged": 100.0}]
    anchors = list(range(min(ANCHORS, len(new.items))))
    usual = not (drift or skewed)
    for method, purify in [(m, False) for m in METHODS[: 4 if usual else 1]] + [
        (METHODS[0], True)
    ] * bool(drift):
        found = irt.link(new, base, method=method, anchors=anchors, purify=purify)
        flagged = found.drift["flagged"].to_numpy()
        rows.append(
            {
                "Design": design,
                "Method": method + ", purified" * purify,
                **coverage(found, truth),
                "A sound anchor flagged": flagged[bool(drift) :].any() * 100.0,
                "Warned of a population": ("population=" in str(found)) * 100.0,
                "Not converged": 0.0,
                "The drifted one": flagged[0] * 100.0 if drift else np.nan,
            }
        )
    return rows


def one_chain(design: str, seed: int) -> list[dict[str, object]]:
    """The last link of chains in which each form shares half of its items with the next."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([21, seed])
    is_rasch = design.startswith("Rasch")
    n_items = ANCHORS * (len(CHAIN_POPULATIONS) + 1)
    slopes = np.ones(n_items) if is_rasch else rng.uniform(1, 1.8, n_items)
    locations = rng.normal(0, 0.8, n_items)

    def form(items: np.ndarray, mean: float, sd: float) -> tuple[irt.Fit, np.ndarray]:
        """A fit, and the unit and the origin of its scale."""
        z = slopes[items] * (rng.normal(mean, sd, (PEOPLE, 1)) - locations[items])
        data = pd.DataFrame(1 * (rng.random(z.shape) < expit(z)), columns=items)
        if is_rasch:
            return irt.fit_cml(data), np.array([1, locations[items].mean()])
        return irt.fit_mml(data), np.array([sd, mean])

    def line(new: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The true constants between two scales."""
        return np.array([new[0], new[1] - base[1]]) / base[0]

    forms = [
        form(ANCHORS * k + np.arange(2 * ANCHORS), mean, sd)
        for k, (mean, sd) in enumerate(CHAIN_POPULATIONS)
    ]
    first, first_scale = forms[0]
    model = bank = first
    rows = []
    for length, (fit, scale) in enumerate(forms[1:], 2):
        by_model, by_bank = irt.link(fit, model), irt.link(fit, bank)
        if length in (3, 5):
            # This form takes the place of the last, and has items from both ends of the bank.
            half = ANCHORS // 2
            ends = np.r_[:half, ANCHORS * length - half : ANCHORS * (length + 1)]
            closing, closing_scale = form(ends, *CHAIN_POPULATIONS[length - 1])
            there = irt.link(closing, model).model
            routes = {
                "`.model` as base": (by_model, line(scale, first_scale)),
                "`.model` as new": (irt.link(model, fit), line(first_scale, scale)),
                "Both ends of `.bank`": (irt.link(closing, bank), line(closing_scale, first_scale)),
                "A loop to the first form": (irt.link(there, first), np.array([1, 0])),
            }
            rows += [
                {
                    "Design": design,
                    "Forms": length,
                    "Last link": route,
                    **coverage(found, truth),
                    "A sound anchor flagged": found.drift["flagged"].any() * 100.0,
                }
                for route, (found, truth) in routes.items()
            ]
        model, bank = by_model.model, by_bank.bank
    return rows


def study(one_data_set: Callable, designs: list[str], n: int, by: list[str]) -> None:
    with ProcessPoolExecutor() as pool:
        jobs = [(design, seed) for design in designs for seed in range(n)]
        results = pool.map(one_data_set, *zip(*jobs, strict=True), chunksize=20)
        table = pd.DataFrame([row for rows in results for row in rows])
    print(markdown(table.groupby(by, sort=False).mean().reset_index().to_dict("records")))


if __name__ == "__main__":
    n = int(sys.argv[1]) if sys.argv[1:] else 1000
    studies = sys.argv[2:] or ["pairs", "chains"]
    if "pairs" in studies:
        study(one_pair, list(DESIGNS), n, ["Design", "Method"])
    if "chains" in studies:
        study(one_chain, ["2PL", "Rasch by CML"], n, ["Design", "Forms", "Last link"])
