"""Who the rows of a latent regression are: their person, frequency, weight, cluster and stratum."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.responses.keywords import ByRow, Keywords
from irtkit.responses.rows import row_numbers
from irtkit.responses.sampling import Sampling, read_labels
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError


@dataclass(frozen=True, eq=False)
class People:
    """The people of those rows that have every covariate, numbered from 0."""

    of_row: Ints
    freq: Floats
    # The frequency times the sampling weight, scaled to the sum of the frequencies.
    weight: Floats
    # With a row for each person, or None if nothing calls for design-based errors.
    sampling: Sampling | None

    @classmethod
    def read(
        cls, frame: pd.DataFrame, rows: Ints, freq: Floats, person: ByRow, keywords: Keywords
    ) -> "People":
        """Read the people of these `rows`. `freq` is that of all the rows of the table."""
        arguments = {"person": person, "cluster": keywords.cluster, "strata": keywords.strata}
        labels = pd.DataFrame({"person": np.arange(len(frame)), "freq": freq})
        for name, value in arguments.items():
            if value is not None:
                labels[name] = read_labels(name, value, frame, keywords.missing, rows)[0]
        weights = row_numbers("weights", keywords.weights, frame)[0]
        if weights is not None:
            labels["weights"] = weights

        of_row = pd.factorize(labels["person"].iloc[rows])[0]
        people = labels.iloc[rows[np.unique(of_row, return_index=True)[1]]]
        for name in labels:
            if (people[name].to_numpy()[of_row] != labels[name].to_numpy()[rows]).any():
                raise InputError(
                    f"{name} differs between the rows of one person. Give all of a person's rows "
                    "the same value."
                )
        person_freq = people["freq"].to_numpy(float)
        weight = person_freq * (1 if weights is None else people["weights"].to_numpy(float))
        weight = weight * person_freq.sum() / (weight.sum() or 1)
        if person is None and not keywords.has_design:
            return cls(of_row, person_freq, weight, None)

        # People who lack a covariate were sampled too, and stay in the design with weights of 0.
        others = labels[~labels["person"].isin(people["person"])].dropna().drop_duplicates("person")
        sampled = pd.concat([people, others])
        sampling = Sampling.of(
            sampled["freq"].to_numpy(float), sampled.get("cluster"), sampled.get("strata")
        )
        return cls(of_row, person_freq, weight, sampling.rows(np.arange(len(people))))
