"""The sampling design of a latent regression, and its design-based covariance (Binder 1983).

The covariance of the estimates is the sandwich I⁻¹ V I⁻¹, where I is the observed information. This
file computes V: the variance, over repeated samples, of the sum of the people's weighted scores.
A score here is the gradient of one person's log-likelihood.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.responses.covariates import clean_covariate
from irtkit.responses.keywords import ByRow, MissingCodes
from irtkit.responses.rows import row_values
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing


def read_labels(
    argument: str, value: ByRow, frame: pd.DataFrame, rows: Ints, missing: MissingCodes
) -> pd.Series | None:
    """Return the labels of these rows from `person=`, `cluster=` or `strata=`; None if it is unset.

    `argument` is the keyword's name, for messages, and `value` is a column name or an array.
    """
    if value is None:
        return None
    labels = row_values(argument, value, frame)[0].iloc[rows]
    name = argument if labels.name is None else labels.name
    labels, _ = clean_covariate(labels.rename(name), missing, frame.columns, are_ids=True)
    if labels.hasnans:
        row = frame.index[rows[labels.isna().to_numpy().argmax()]]
        raise InputError(f"{argument} is missing in row {row}. Fill it in, or drop the row.")
    return labels.reset_index(drop=True)


def value_per_person(argument: str, values: pd.Series, person: Ints) -> pd.Series:
    """Return one value for each person, and refuse values that differ between a person's rows.

    `values` and `person` have an entry for each row. People are numbered from 0.
    """
    first_rows = np.unique(person, return_index=True)[1]
    per_person = values.iloc[first_rows].reset_index(drop=True)
    if (per_person.to_numpy()[person] != values.to_numpy()).any():
        raise InputError(f"{argument} differs between the rows of one person. Make it the same.")
    return per_person


@dataclass(frozen=True, eq=False)
class Sampling:
    """A design in which primary sampling units were drawn with replacement within strata.

    A unit is a cluster, or without clusters a person. A person with a frequency of f then stands
    for f identical units.
    """

    unit_of_person: Ints
    stratum_of_unit: Ints
    unit_freq: Floats  # how many identical units each one stands for

    @classmethod
    def of(cls, freq: Floats, cluster: pd.Series | None, strata: pd.Series | None) -> "Sampling":
        """Return the design, from each person's frequency, cluster and stratum."""
        n_people = len(freq)
        stratum, stratum_names = pd.factorize(np.zeros(n_people) if strata is None else strata)
        cluster_number = np.arange(n_people) if cluster is None else pd.factorize(cluster)[0]
        # The same cluster label in two strata means two clusters.
        _, first_person, unit_of_person = np.unique(
            stratum * n_people + cluster_number, return_index=True, return_inverse=True
        )
        stratum_of_unit = stratum[first_person]
        unit_freq = freq[first_person] if cluster is None else np.ones(len(first_person))
        too_small = np.bincount(stratum_of_unit, unit_freq) < 2
        if too_small.any():
            subject = "The sample"
            if strata is not None:
                subject = f"Stratum {listing(stratum_names[too_small])}"
            raise InputError(
                f"{subject} has only one cluster or person, which shows no variation. Join it with "
                "a similar stratum, or leave out cluster=."
            )
        return cls(unit_of_person, stratum_of_unit, unit_freq)

    @property
    def df(self) -> float:
        """The design's degrees of freedom: the number of units minus the number of strata."""
        return float(self.unit_freq.sum() - self.stratum_of_unit.max() - 1)

    def variance_of_total(self, scores: Floats) -> Floats:
        """Return the covariance matrix of the sum of `scores` [person, parameter].

        The scores already include the weights and the frequencies. If stratum h has n_h units, with
        the sums of scores t_hi and their mean m_h, the covariance is

            Σ_h n_h / (n_h - 1) Σ_i (t_hi - m_h) (t_hi - m_h)'.
        """
        stratum = self.stratum_of_unit
        unit_totals = pd.DataFrame(scores).groupby(self.unit_of_person).sum().to_numpy()
        n_units = np.bincount(stratum, self.unit_freq)
        stratum_totals = pd.DataFrame(unit_totals).groupby(stratum).sum().to_numpy()
        stratum_means = stratum_totals / n_units[:, None]
        # A total that stands for several identical units is divided among them.
        centred = unit_totals / np.maximum(self.unit_freq, 1)[:, None] - stratum_means[stratum]
        return (centred.T * self.unit_freq * (n_units / (n_units - 1))[stratum]) @ centred
