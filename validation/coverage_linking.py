"""The linking constants' coverage, and the level and power of the test of drift. Simulated data."""

import sys
import warnings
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


def one_data_set(design: str, seed: int) -> list[dict[str, object]]:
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
        covered = ((found.table["lower"] <= truth) & (truth <= found.table["upper"])).where(
            found.table["se"] > 0
        )
        flagged = found.drift["flagged"].to_numpy()
        rows.append(
            {
                "Design": design,
                "Method": method + ", purified" * purify,
                "Slope covered": covered["slope"] * 100.0,
                "Intercept covered": covered["intercept"] * 100.0,
                "A sound anchor flagged": flagged[bool(drift) :].any() * 100.0,
                "Warned of a population": ("population=" in str(found)) * 100.0,
                "Not converged": 0.0,
                "The drifted one": flagged[0] * 100.0 if drift else np.nan,
            }
        )
    return rows


if __name__ == "__main__":
    n = int(sys.argv[1]) if sys.argv[1:] else 1000
    with ProcessPoolExecutor() as pool:
        jobs = [(design, seed) for design in DESIGNS for seed in range(n)]
        found = [
            row
            for rows in pool.map(one_data_set, *zip(*jobs, strict=True), chunksize=20)
            for row in rows
        ]
    table = pd.DataFrame(found).groupby(["Design", "Method"], sort=False).mean()
    print(markdown(table.reset_index().to_dict("records")))
