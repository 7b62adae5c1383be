"""The clusters and strata of a sample, and the variance that they give a total (Binder 1983).

Every design-based error or test rests on the variance, over repeated samples, of a weighted sum
over the people. For the covariance of estimates that is the sum of their scores, which are the
gradients of each person's log-likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.responses.covariates import clean_covariate
from irtkit.responses.keywords import ByRow, Keywords, MissingCodes
from irtkit.responses.rows import row_values
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.errors import InputError, counted, listing

# A cluster with this share of a class's weight is taken to be all of it.
_WHOLE_SHARE = 0.999


@dataclass(frozen=True, eq=False)
class Sampling:
    """A design in which primary sampling units were drawn with replacement within strata.

    A unit is a cluster, or without clusters a row. A row with a frequency of f then stands for f
    identical units. A selection of the rows keeps all the units, as a domain must.
    """

    unit_of_row: Ints
    stratum_of_unit: Ints
    unit_freq: Floats  # how many identical units each one stands for
    has_clusters: bool
    has_strata: bool
    # The degrees of freedom of a variance: the number of units minus the number of strata.
    df: float
    # What each row's terms are multiplied by; see `for_classes`.
    inflation: Floats | None = None

    @classmethod
    def of(
        cls, freq: Floats, cluster: pd.Series | None = None, strata: pd.Series | None = None
    ) -> "Sampling":
        """Return the design, from each row's frequency, cluster and stratum."""
        n_rows = len(freq)
        stratum, stratum_names = pd.factorize(np.zeros(n_rows) if strata is None else strata)
        cluster_number = np.arange(n_rows) if cluster is None else pd.factorize(cluster)[0]
        # The same cluster label in two strata means two clusters.
        _, first_row, unit_of_row = np.unique(
            stratum * n_rows + cluster_number, return_index=True, return_inverse=True
        )
        stratum_of_unit = stratum[first_row]
        unit_freq = freq[first_row] if cluster is None else np.ones(len(first_row))
        too_small = np.bincount(stratum_of_unit, unit_freq) < 2
        if too_small.any():
            subject = "The sample"
            if strata is not None:
                subject = f"Stratum {listing(stratum_names[too_small])}"
            raise InputError(
                f"{subject} has only one cluster or person, so its sampling variance cannot be "
                "estimated. Merge it with a similar stratum, or leave out cluster=."
            )
        df = float(unit_freq.sum() - len(stratum_names))
        return cls(
            unit_of_row, stratum_of_unit, unit_freq, cluster is not None, strata is not None, df
        )

    def rows(self, keep: Flags | Ints) -> "Sampling":
        """Return the design of some rows. Units that have none of them count with totals of 0."""
        inflation = None if self.inflation is None else self.inflation[keep]
        return replace(self, unit_of_row=self.unit_of_row[keep], inflation=inflation)

    def as_keywords(self) -> dict[str, Ints]:
        """Return the arguments that give these rows their clusters and strata again."""
        keywords = {"cluster": self.unit_of_row} if self.has_clusters else {}
        if self.has_strata:
            keywords["strata"] = self.stratum_of_unit[self.unit_of_row]
        return keywords

    def in_words(self) -> str:
        """Return a phrase such as "40 clusters in 8 strata"."""
        n_units = self.unit_freq.sum()
        units = counted(n_units, "cluster") if self.has_clusters else counted(n_units, "row")
        n_strata = self.stratum_of_unit.max() + 1
        return f"{units} in {counted(n_strata, 'stratum', 'strata')}" if self.has_strata else units

    @property
    def units_in_stratum(self) -> Floats:
        """By unit, the number of units in its stratum."""
        return np.bincount(self.stratum_of_unit, self.unit_freq)[self.stratum_of_unit].astype(float)

    def unit_totals(self, terms: Floats) -> Floats:
        """Sum terms[row, column] within the units."""
        if self.inflation is not None:
            terms = terms * self.inflation[:, None]
        return _sums_by(self.unit_of_row, terms, len(self.unit_freq))

    def centred(self, totals: Floats) -> Floats:
        """Return D[unit, column], such that D'D is the covariance of the sum of these totals.

        If stratum h has n_h units, with the totals t_hi and their mean m_h, the covariance is

            Σ_h n_h / (n_h - 1) Σ_i (t_hi - m_h) (t_hi - m_h)'.
        """
        stratum, n_units = self.stratum_of_unit, self.units_in_stratum
        means = _sums_by(stratum, totals, stratum.max() + 1)[stratum] / n_units[:, None]
        # A total that stands for several identical units is divided among them.
        deviations = totals / np.maximum(self.unit_freq, 1)[:, None] - means
        return deviations * np.sqrt(self.unit_freq * n_units / (n_units - 1))[:, None]

    def variance_of_total(self, terms: Floats) -> Floats:
        """Return the covariance of the sum of terms[row, column], which include any weights."""
        deviations = self.centred(self.unit_totals(terms))
        return deviations.T @ deviations

    def for_classes(self, class_of_row: Ints, weight: Floats) -> "Sampling":
        """Return the design for comparing classes of people, which few clusters may carry.

        Where a class has parameters of its own, a unit with the share h of its weight pulls them
        towards itself, and its variance shrinks by 1 - h. That is undone as by Bell and McCaffrey
        (2002), and the df are Satterthwaite's for the sum of the variances of the classes' means.
        They are 0 if one cluster holds a whole class.
        """
        classes, class_of_row = np.unique(class_of_row, return_inverse=True)
        by_class = weight[:, None] * (class_of_row[:, None] == np.arange(len(classes)))
        sizes = by_class.sum(axis=0)
        if np.count_nonzero(sizes) < 2:
            return self
        copies = np.maximum(self.unit_freq, 1)[:, None]
        shares = self.unit_totals(by_class) / copies / np.where(sizes > 0, sizes, 1)
        if shares.max() > _WHOLE_SHARE:
            return replace(self, df=0.0)
        n_effective = 1 / (copies * shares**2).sum(axis=0)[sizes > 0]
        variances = 1 / sizes[sizes > 0]
        df = variances.sum() ** 2 / (variances**2 / (n_effective - 1)).sum()
        # `centred` already allows for the share that a unit has of everybody.
        inflation = (1 - 1 / self.unit_freq.sum()) / (1 - shares[self.unit_of_row, class_of_row])
        return replace(self, df=min(float(df), self.df), inflation=np.sqrt(inflation))


def _sums_by(number: Ints, values: Floats, size: int) -> Floats:
    from scipy.sparse import csc_array

    columns = np.arange(len(number))
    return csc_array((np.ones(len(number)), (number, columns)), (size, len(number))) @ values


def read_labels(
    argument: str,
    value: ByRow,
    frame: pd.DataFrame,
    missing: MissingCodes,
    needed: Ints | None = None,
) -> tuple[pd.Series | None, int | None]:
    """Return each row's label from `person`, `cluster` or `strata`, and any column's position.

    `value` is a column name or an array. The rows in `needed`, by default all, must have a label.
    """
    if value is None:
        return None, None
    labels, column = row_values(argument, value, frame)
    name = argument if labels.name is None else labels.name
    labels, _ = clean_covariate(labels.rename(name), missing, frame.columns, are_ids=True)
    rows = np.arange(len(frame)) if needed is None else needed
    unlabelled = rows[labels.isna().to_numpy()[rows]]
    if len(unlabelled):
        raise InputError(
            f"{argument} is missing in row {frame.index[unlabelled[0]]}. Fill it in, or drop the "
            "row."
        )
    return labels.reset_index(drop=True), column


def read_sampling(
    frame: pd.DataFrame, keywords: Keywords, freq: Floats | None
) -> tuple[Sampling | None, list[int | None]]:
    """Return the design of `cluster` and `strata`, if either is set, and their columns."""
    cluster, cluster_column = read_labels("cluster", keywords.cluster, frame, keywords.missing)
    strata, strata_column = read_labels("strata", keywords.strata, frame, keywords.missing)
    if cluster is None and strata is None:
        return None, []
    sampling = Sampling.of(np.ones(len(frame)) if freq is None else freq, cluster, strata)
    return sampling, [cluster_column, strata_column]
