"""Bias and coverage of a group difference of 0.5 on a five-item scale, on simulated data."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import markdown

import irtkit as irt

EFFECT, N, DRAWS = 0.5, 400, 10
LOCATIONS = np.linspace(-1, 1, 5)
ITEMS = pd.DataFrame({"name": [f"q{k}" for k in range(5)], "choices": 3})
MODEL = irt.read_parameters(
    ITEMS.assign(threshold1=LOCATIONS - 0.6, threshold2=LOCATIONS + 0.6), model="pcm", min_code=0
)
LIMITS = ["estimate", "lower", "upper"]


def answered(theta: np.ndarray, rng: np.random.Generator, **columns: np.ndarray) -> pd.DataFrame:
    return irt.simulate(MODEL, theta=theta, seed=rng).assign(**columns)


def latent(data: pd.DataFrame, source: irt.Model | irt.Fit = MODEL, **options: str) -> pd.Series:
    return irt.latent_regression(source, data, "~ arm", **options).table.loc["arm", LIMITS]


def of_scores(data: pd.DataFrame) -> list[float]:
    fit = sm.OLS(irt.score(MODEL, data, method="wle")["theta"], sm.add_constant(data["arm"])).fit()
    return [fit.params["arm"], *fit.conf_int().loc["arm"]]


def pooled(draws: pd.DataFrame, data: pd.DataFrame) -> pd.Series:
    x = sm.add_constant(data["arm"].to_numpy())
    return irt.pool([sm.OLS(draws[pv].to_numpy(), x).fit() for pv in draws]).loc[1, LIMITS]


def analyses(seed: int) -> Iterator[tuple[str, str, list[float]]]:
    rng, arm = np.random.default_rng(seed), np.arange(N) % 2
    data = answered(EFFECT * arm + rng.normal(size=N), rng, arm=arm)
    found, run = irt.latent_regression(MODEL, data, "~ arm"), {"draws": DRAWS, "seed": rng}
    yield "Two groups", "latent", found.table.loc["arm", LIMITS]
    yield (
        "Two groups",
        "latent, items by CML from these data",
        latent(data, irt.fit_cml(data, items="q0-q4", engine="newton")),
    )
    yield "Two groups", "pooled draws", pooled(irt.plausible_values(found, **run), data)
    yield (
        "Two groups",
        "draws without covariates",
        pooled(irt.plausible_values(MODEL, data, **run), data),
    )
    yield "Two groups", "WLE scores", of_scores(data)

    site = np.arange(N) % 50
    theta = EFFECT * arm + 0.5 * rng.normal(size=50)[site] + 0.85 * rng.normal(size=N)
    data = answered(theta, rng, arm=arm, site=site)
    yield "50 clusters", "latent, `cluster`", latent(data, cluster="site")
    yield "50 clusters", "latent", latent(data)

    # In one arm, people with a high theta are three times as likely to be drawn.
    twice = np.arange(2 * N) % 2
    residual = rng.normal(size=2 * N)
    chance = np.where(twice, np.where(residual > 0, 0.75, 0.25), 0.5)
    data = answered(EFFECT * twice + residual, rng, arm=twice, w=1 / chance)[
        rng.random(2 * N) < chance
    ]
    yield "Unequal chances", "latent, `weights`", latent(data, weights="w")
    yield "Unequal chances", "latent", latent(data)

    person = np.arange(N) // 2
    theta = EFFECT * arm + 0.8 * rng.normal(size=N // 2)[person] + 0.6 * rng.normal(size=N)
    data = answered(theta, rng, arm=arm, person=person)
    yield "Before and after", "latent, `person`", latent(data, person="person")

    data = answered(EFFECT * arm + (rng.gamma(2, size=N) - 2) / np.sqrt(2), rng, arm=arm)
    yield "Skewness 1.4", "latent", latent(data)
    yield "Skewness 1.4", "WLE scores", of_scores(data)


def summary(design: str, method: str, own: pd.DataFrame) -> dict[str, str]:
    covered = (own["lower"] < EFFECT) & (own["upper"] > EFFECT)
    mean = f"{own['estimate'].mean():.3f} ({own['estimate'].sem():.3f})"
    return {
        "Data": design,
        "Analysis": method,
        "Mean (its error)": mean,
        "Coverage": f"{100 * covered.mean():.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    warnings.simplefilter("ignore", irt.DataWarning)
    seeds = range(parser.parse_args().data_sets)
    rows = [(design, method, *own) for seed in seeds for design, method, own in analyses(seed)]
    table = pd.DataFrame(rows, columns=["design", "method", *LIMITS])
    print(
        markdown(
            [summary(*key, own) for key, own in table.groupby(["design", "method"], sort=False)]
        )
    )
