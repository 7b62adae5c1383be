"""The level of the tests of items after a fit with groups, and of lz* with several factors.

All data are simulated, and fit their model.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from calibration import p_values
from harness import markdown, steps

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics import registry
from irtkit.diagnostics.shared.diagnostic import Context
from irtkit.fits.source import Source
from irtkit.support.faces import unwrap

TESTS = ("residual_pca", "pseudocount_fit", "grouped_fit", "conditional_fit", "residual_fit")
FITS = {
    "Split item": {"split": {"q1": "sex"}},
    "Free item": {"free": "q1"},
}
REPLICATES = 99


def answers(theta, rng):
    """Partial credit items of three categories, from theta[item, person]."""
    columns = {}
    for k, location in enumerate(np.linspace(1.4, -0.4, len(theta))):
        logits = np.cumsum(theta[k][:, None] - location - steps(3) / 2, axis=1)
        logits = np.column_stack([np.zeros(len(logits)), logits])
        columns[f"q{k + 1}"] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    return pd.DataFrame(columns)


def two_groups(seed):
    """Groups of 300 and 200 whose means differ by 1 logit, as does the first of eight items."""
    rng, male = np.random.default_rng(seed), np.arange(500) >= 300
    theta = np.tile(rng.normal(size=500) + male, (8, 1))
    theta[0] += male
    return answers(theta, rng).assign(sex=np.where(male, "m", "f"))


def rejections(options, seed):
    fit = irt.fit_mml(two_groups(seed), "pcm", group="sex", **options)
    context = Context(Source.of(unwrap(fit)), Bootstrap.of(REPLICATES, seed, None, None, False))
    results = registry.run_tests(context, {name: {} for name in TESTS})[0]
    return [
        (label, kind, (np.asarray(p)[np.isfinite(p)] <= 0.05).mean())
        for result in results.items()
        for label, kind, p in p_values(*result)
    ]


def share_of_people_flagged(items_per_factor, seed):
    """On two factors that correlate 0.5, with 1,000 people."""
    rng = np.random.default_rng(seed)
    traits = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1000)
    data = answers(np.tile(traits.T, (items_per_factor, 1)), rng)
    fit = irt.fit_mml(data, "pcm", factors={"a": data.columns[0::2], "b": data.columns[1::2]})
    return (irt.person_fit(fit)["p_value"].dropna() <= 0.05).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    seeds = range(parser.parse_args().data_sets)
    warnings.simplefilter("ignore", irt.IrtkitWarning)
    columns = {}
    for name, options in FITS.items():
        rows = [row for seed in seeds for row in rejections(options, seed)]
        table = pd.DataFrame(rows, columns=["Test", "p", "rate"])
        rates = (100 * table.groupby(["Test", "p"], sort=False)["rate"].mean()).map("{:.1f}".format)
        columns[name] = rates.groupby("Test", sort=False).agg(" / ".join)
    print(markdown(pd.DataFrame(columns).reset_index().to_dict("records")))
    for items_per_factor in (4, 10):
        share = np.mean([share_of_people_flagged(items_per_factor, seed) for seed in seeds[:30]])
        print(f"\nlz* with {items_per_factor} items on each of two factors flags {share:.1%}")
