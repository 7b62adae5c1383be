"""Whether fits of many factors recover the parameters of large simulated graded data sets."""

import numpy as np
import pandas as pd
from harness import markdown
from scipy.stats import chi2

import irtkit as irt


def recovery(slopes: np.ndarray, correlation: float, n: int, seed: int) -> dict[str, object]:
    """For slopes[item, factor], with one correlation between all factors."""
    rng, (n_items, n_factors) = np.random.default_rng(seed), slopes.shape
    covariance = correlation + (1 - correlation) * np.eye(n_factors)
    theta = rng.multivariate_normal(np.zeros(n_factors), covariance, n)
    intercepts = np.linspace(-0.5, 0.5, n_items)[:, None] + np.array([1, -1])
    latent = theta @ slopes.T + rng.logistic(size=(n, n_items))
    data = pd.DataFrame((latent[:, :, None] + intercepts > 0).sum(axis=2)).add_prefix("q")
    factors = {f"f{f}": data.columns[own != 0] for f, own in enumerate(slopes.T)}
    fit = irt.fit_mml(data, factors=factors)

    by_item = np.column_stack([slopes[slopes != 0].reshape(n_items, -1), intercepts])
    pairs = [correlation] * (n_factors * (n_factors - 1) // 2) if correlation else []
    table = fit.parameters()
    error = table["estimate"].to_numpy() - np.r_[by_item.ravel(), pairs]
    largest = float(np.abs(error / table["se"]).max())
    p = float(chi2.sf(error @ np.linalg.solve(fit.cov, error), len(error)))
    return {
        "People": n,
        "Parameters": len(error),
        "Largest error, in SE": largest,
        "Wald p": p,
        "Recovered": largest < 4 and 0.001 < p < 0.999,
    }


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    simple = np.eye(4).repeat(4, axis=0) * np.linspace(1, 2, 16)[:, None]
    specific = np.eye(12).repeat(3, axis=0) * rng.uniform(0.9, 1.4, (36, 1))
    bifactor = np.column_stack([rng.uniform(1.1, 1.8, 36), specific])
    rows = [
        {"Model": "4 correlated factors", **recovery(simple, 0.4, 1500, seed=4)},
        {"Model": "Bifactor, 12 specific factors", **recovery(bifactor, 0, 2000, seed=5)},
    ]
    print(markdown(rows))
    if not all(row["Recovered"] for row in rows):
        raise SystemExit("Some parameters were not recovered.")
