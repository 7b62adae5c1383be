"""Who was sampled together, and the covariance that follows (Binder 1983)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.responses.keywords import ByRow
from irtkit.responses.rows import row_values
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing


def labels_of(argument: str, given: ByRow, frame: pd.DataFrame, rows: Ints) -> pd.Series | None:
    if given is None:
        return None
    values = row_values(argument, given, frame)[0].iloc[rows]
    if values.hasnans:
        row = frame.index[rows[values.isna().to_numpy().argmax()]]
        raise InputError(f"{argument} is missing in row {row}. Fill it in, or drop the row.")
    return values.reset_index(drop=True)


def by_person(argument: str, values: pd.Series, person: Ints) -> pd.Series:
    """The value of each person, who are numbered from 0."""
    own = values.iloc[np.unique(person, return_index=True)[1]].reset_index(drop=True)
    if (own.to_numpy()[person] != values.to_numpy()).any():
        raise InputError(f"{argument} differs between the rows of one person. Make it the same.")
    return own


@dataclass(frozen=True, eq=False)
class Sampling:
    """Units were drawn with replacement within strata. Without clusters, each person is one."""

    unit: Ints  # of each person
    stratum: Ints  # of each unit
    copies: Floats  # of each unit

    @classmethod
    def of(cls, freq: Floats, cluster: pd.Series | None, strata: pd.Series | None) -> "Sampling":
        stratum, names = pd.factorize(np.zeros(len(freq)) if strata is None else strata)
        within = np.arange(len(freq)) if cluster is None else pd.factorize(cluster)[0]
        _, first, unit = np.unique(
            stratum * len(freq) + within, return_index=True, return_inverse=True
        )
        copies = freq[first] if cluster is None else np.ones(len(first))
        if (alone := np.bincount(stratum[first], copies) < 2).any():
            where = "The sample" if strata is None else f"Stratum {listing(names[alone])}"
            raise InputError(
                f"{where} has only one cluster or person, which shows no variation. Join it with "
                "a similar stratum, or leave out cluster=."
            )
        return cls(unit, stratum[first], copies)

    @property
    def df(self) -> float:
        return float(self.copies.sum() - self.stratum.max() - 1)

    def variance_of_total(self, scores: Floats) -> Floats:
        """`scores` [person, parameter] are weighted, and count all the people of a row."""
        totals = pd.DataFrame(scores).groupby(self.unit).sum().to_numpy()
        n = np.bincount(self.stratum, self.copies)
        means = pd.DataFrame(totals).groupby(self.stratum).sum().to_numpy() / n[:, None]
        centred = totals / np.maximum(self.copies, 1)[:, None] - means[self.stratum]
        return (centred.T * self.copies * (n / (n - 1))[self.stratum]) @ centred
