"""Slow, obvious fits to several groups that share no code with irtkit."""

from collections import Counter, defaultdict
from itertools import compress, product

import numpy as np
import pandas as pd
import slow_irt
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax


def simulated_groups(models, sizes, seed, shifts=None, missing=0.0, **options):
    """Simulated responses of groups a, b, ..., in which `shifts` makes {(item, group)} harder."""
    rng = np.random.default_rng(seed)
    items, parts = [slow_irt.random_item(model, rng, **options) for model in models], []
    for k, (label, n) in enumerate(zip("abc", sizes, strict=False)):
        theta = rng.normal(-0.3 * k, 1 + 0.1 * k, n)
        columns = {
            f"q{i}": slow_irt.draw([item], theta - (shifts or {}).get((f"q{i}", label), 0), rng).q1
            for i, item in enumerate(items, 1)
        }
        parts.append(pd.DataFrame(columns))
    data = pd.concat(parts, ignore_index=True)
    data = data.mask(rng.random(data.shape) < missing) if missing else data
    return data, np.repeat(list("abc")[: len(sizes)], sizes)


class Conditional:
    """Conditional ML by enumeration, with the items in `split` apart in each group."""

    def __init__(self, data, group, split=(), rating_scale=False):
        self.tops, self.split, self.rating_scale = data.max().astype(int), split, rating_scale
        every = product(np.unique(group), data.columns, range(self.tops.max()))
        keys = dict.fromkeys(key for g, i, h in every for key in self._keys(g, i, h + 1))
        self.place = {key: k for k, key in enumerate(keys)}
        given = defaultdict(Counter)
        for g, row in zip(group, data.to_dict("records"), strict=True):
            if own := {i: int(x) for i, x in row.items() if not np.isnan(x)}:
                given[g, tuple(own), sum(own.values())][tuple(own.values())] += 1
        self.cells = []
        for (g, items, score), people in given.items():
            patterns = product(*(range(self.tops[i] + 1) for i in items))
            patterns = [x for x in patterns if sum(x) == score]
            design = [self._log_weight(g, zip(items, x, strict=True)) for x in patterns]
            self.cells.append((np.array(design), np.array([people[x] for x in patterns])))
        self.x = np.zeros(len(self.place))
        self.n_parameters = np.linalg.matrix_rank(self._terms()[2], 1e-8)
        for _ in range(40):
            self.loglik, gradient, information = self._terms()
            self.covariance = np.linalg.pinv(information, 1e-12, hermitian=True)
            step = self.covariance @ gradient
            if step @ gradient < 1e-10:
                break
            self.x += step / max(1, np.abs(step).max())

    def threshold(self, g, item, h):
        """As weights on the parameters."""
        weights = np.zeros(len(self.place))
        weights[[self.place[key] for key in self._keys(g, item, h)]] = 1
        return weights

    def difficulty(self, g, item):
        return np.mean([self.threshold(g, item, h + 1) for h in range(self.tops[item])], axis=0)

    def estimate(self, weights):
        """A contrast and its standard error."""
        return weights @ self.x, np.sqrt(weights @ self.covariance @ weights)

    def _keys(self, g, item, h):
        owner = item, g if item in self.split else None
        return [owner, h] if self.rating_scale else [(owner, h)]

    def _log_weight(self, g, responses):
        passed = (self.threshold(g, i, h + 1) for i, x in responses for h in range(x))
        return -sum(passed, np.zeros(len(self.place)))

    def _terms(self):
        loglik, gradient, information = 0.0, 0.0, 0.0
        for design, people in self.cells:
            z = design @ self.x
            centred = design - (p := softmax(z)) @ design
            loglik += people @ z - people.sum() * logsumexp(z)
            gradient += people @ centred
            information += people.sum() * (centred.T * p) @ centred
        return loglik, gradient, information


class Marginal:
    """Marginal ML by a general optimiser, with the items in `split` apart in each group."""

    def __init__(self, data, group, model, split=()):
        self.model, self.split, self.tops = model, split, data.max().astype(int).to_dict()
        self.labels, self.values = list(np.unique(group)), {}
        tables = [
            np.unique(data[group == g].fillna(-1), axis=0, return_counts=True) for g in self.labels
        ]

        def each():
            for g, (patterns, people) in zip(self.labels, tables, strict=True):
                seen = patterns.max(axis=0) >= 0
                items = [self.item(g, name) for name in compress(self.tops, seen)]
                yield people @ slow_irt.logliks(items, *self.population(g), patterns[:, seen])

        def negative(x):
            self.values = dict(zip(self.values, x, strict=True))
            return -sum(each()) / len(data)

        list(each())  # a parameter comes into being when it is first asked for
        found = minimize(negative, list(self.values.values()), method="SLSQP", tol=1e-13)
        self.loglik, self.n_parameters = -negative(found.x) * len(data), len(found.x)

    def population(self, g):
        first = g == self.labels[0]
        mean = 0 if first else self.values.setdefault(("mean", g), 0.0)
        unit = first and self.model not in ("rasch", "pcm")
        return mean, 1 if unit else np.exp(self.values.setdefault(("log sd", g), 0.0))

    def item(self, g, name):
        owner, item = (name, g if name in self.split else None), {"model": self.model}
        if self.model not in ("rasch", "pcm"):
            item["slope"] = self.values.setdefault(None if self.model == "1pl" else owner, 1.0)
        d = [self.values.setdefault((owner, h), 0.0) for h in range(self.tops[name])]
        if self.model == "grm":
            d = d[0] - np.r_[0, np.exp(d[1:]).cumsum()]
        return item | {f"intercept{h}": value for h, value in enumerate(d, 1)}

    def expected_score(self, g, name, theta):
        p = slow_irt.probabilities(self.item(g, name), theta)
        return np.arange(len(p)) @ p
