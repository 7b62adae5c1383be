"""Log-linear Rasch models by enumerating every pattern. It shares no code with irtkit."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp


class LogLinear:
    """`data` is coded from 0. A dependent set with a gap must be missing whole."""

    def __init__(self, data, pairs=(), split=None, z=None):
        self.names, self.tops = list(data), data.max().astype(int).to_numpy()
        self.x = data.fillna(-1).to_numpy(int)
        self.z = np.zeros(len(data), int) if z is None else np.asarray(z, int)
        self.terms = [
            ((i,), (k,), c)
            for i, top in enumerate(self.tops)
            for c in (range(self.z.max() + 1) if self.names[i] == split else [None])
            for k in range(1, top + 1)
        ]
        for pair in pairs:
            a, b = sorted(map(self.names.index, pair))
            cells = itertools.product(range(1, self.tops[a] + 1), range(1, self.tops[b] + 1))
            self.terms += [((a, b), cell, None) for cell in cells]
        self.strata = {}
        for row, c in zip(self.x, self.z, strict=True):
            self.strata.setdefault((tuple(row >= 0), row.clip(0).sum(), c), []).append(row)
        self.tables = [
            (self.features(self.patterns(seen, total), c), self.features(np.array(rows), c))
            for (seen, total, c), rows in self.strata.items()
        ]
        self.beta = minimize(self.loss, np.zeros(len(self.terms)), jac=True, tol=1e-9).x
        self.loglik = -self.loss(self.beta)[0]

    def patterns(self, seen, total=None):
        every = np.array(
            [
                *itertools.product(
                    *(range(t + 1) if s else [-1] for t, s in zip(self.tops, seen, strict=True))
                )
            ]
        )
        return every if total is None else every[every.clip(0).sum(axis=1) == total]

    def features(self, x, c):
        return np.array(
            [
                (x[:, list(items)] == cell).all(axis=1) * (own in (None, c))
                for items, cell, own in self.terms
            ],
            float,
        ).T

    def loss(self, beta):
        loglik, gradient = 0.0, 0.0
        for every, seen in self.tables:
            log = every @ beta - logsumexp(every @ beta)
            loglik += (seen @ beta).sum() - len(seen) * logsumexp(every @ beta)
            gradient += seen.sum(axis=0) - len(seen) * np.exp(log) @ every
        return -loglik, -gradient

    def covariance(self):
        information = 0.0
        for every, seen in self.tables:
            p = np.exp(every @ self.beta - logsumexp(every @ self.beta))
            information += len(seen) * ((every.T * p) @ every - np.outer(p @ every, p @ every))
        return np.linalg.pinv(information, 1e-9)

    def expected(self):
        """The people whom the totals lead one to expect at each pattern."""
        parts = []
        for ((seen, total, _), rows), (every, _) in zip(
            self.strata.items(), self.tables, strict=True
        ):
            p = np.exp(every @ self.beta - logsumexp(every @ self.beta))
            parts.append(
                pd.DataFrame(self.patterns(seen, total), columns=self.names).assign(
                    total=total, n=len(rows) * p
                )
            )
        return pd.concat(parts)
