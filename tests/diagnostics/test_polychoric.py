"""Polychoric correlations against polycor and direct integration."""

import numpy as np
import pandas as pd
import pytest
import slow_irt as slow
from support import assert_close, reference

import irtkit as irt


def test_polychoric_matches_polycor(bfi):
    ours = irt.polychoric(bfi)
    answer = reference("descriptive_polychoric")
    pairs = zip(answer["item1"], answer["item2"], strict=True)
    assert_close([ours.loc[pair] for pair in pairs], answer["correlation"], 1e-4)
    table = irt.eigenvalues(ours)
    assert_close(table["eigenvalue"], np.linalg.svd(ours)[1], 1e-12)
    assert_close(table["cumulative"], table["eigenvalue"].cumsum() / 25, 1e-12)


@pytest.mark.parametrize("rho", [-0.97, -0.5, 0.05, 0.7, 0.98])
@pytest.mark.parametrize(
    "cuts", [([0.2], [0.1]), ([-1, 0, 1.5], [-0.2, 0.1]), ([0, 0.1, 9, 10], [0.05, 1])]
)
def test_polychoric_matches_direct_integration(rho, cuts):
    xy = np.random.default_rng(1).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 900)
    data = pd.DataFrame({k: np.digitize(xy[:, k], cuts[k]) for k in (0, 1)})
    assert_close(
        irt.polychoric(data).iloc[0, 1],
        slow.polychoric(pd.crosstab(data[0], data[1]).to_numpy()),
        1e-6,
    )


def test_polychoric_names_the_odd_pairs(lsat7):
    with pytest.warns(irt.DataWarning) as caught:
        matrix = irt.polychoric(lsat7.iloc[:, :2].assign(opposite=1 - lsat7["item1"], same=1))
    assert matrix.loc["item1", "opposite"] == -1
    assert "item1 with same" in str(caught[0].message)
    assert "item1 with opposite are ±1" in str(caught[1].message)
    with pytest.raises(irt.InputError, match="of same include NaN"):
        irt.eigenvalues(matrix)
    with pytest.raises(irt.InputError, match="polychoric\\(data\\)"):
        irt.eigenvalues(lsat7)
