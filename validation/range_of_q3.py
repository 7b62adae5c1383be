"""Whether the bootstrap's 95% range of Q3 is as wide as Q3 varies, on five simulated 2PL items."""

import numpy as np

import irtkit as irt

DATA_SETS, PEOPLE = 100, 1000
SLOPES, THRESHOLDS = np.linspace(1, 2, 5), np.linspace(-1, 1, 5)


def mean_square_z(seed: int) -> float:
    """Of Q3, in the units of its range. Its mean is 1 if the range is right."""
    rng = np.random.default_rng(seed)
    logits = SLOPES * (rng.normal(size=(PEOPLE, 1)) - THRESHOLDS)
    fit = irt.fit_mml((logits > rng.logistic(size=logits.shape)).astype(int))
    table = irt.local_dependence(fit, bootstrap=59, seed=seed, progress=False).table
    middle, half = ((table["Q3_upper"] + sign * table["Q3_lower"]) / 2 for sign in (1, -1))
    return float(((1.96 * (table["Q3"] - middle) / half) ** 2).mean())


if __name__ == "__main__":
    squares = np.array([mean_square_z(seed) for seed in range(DATA_SETS)])
    error = squares.std(ddof=1) / np.sqrt(DATA_SETS)
    print(f"Mean z² in {DATA_SETS} data sets: {squares.mean():.2f} (standard error {error:.2f})")
    if not 0.65 < squares.mean() < 1.35:
        raise SystemExit("The range is too wide or too narrow.")
