"""Classical item statistics against psych and the PROC IRT manual."""

import numpy as np
import pytest
from support import assert_close, reference

import irtkit as irt


def test_item_statistics_match_psych(bfi):
    with pytest.warns(irt.DataWarning, match="91 people with missing"):
        ours = irt.item_statistics(bfi, items="A1-A5", reverse="A1")
    answer = reference("descriptive_items").set_index("item")
    assert_close(ours[answer.columns], answer, 1e-10)


@pytest.mark.parametrize("groups", [2, 4, 5])
@pytest.mark.parametrize(
    ("ties", "rule"), [("mean", "average"), ("low", "min"), ("high", "max"), ("dense", "dense")]
)
def test_groups_follow_the_manuals_formula(verbal, groups, ties, rule):
    total = verbal.sum(axis=1)
    n = total.nunique() if ties == "dense" else len(total)
    group = np.floor(total.rank(method=rule) * groups / (n + 1))
    ours = irt.item_statistics(
        verbal.value_counts().reset_index(), freq="count", groups=groups, ties=ties
    )
    assert_close(ours.filter(like="mean_G").T, verbal.groupby(group).mean(), 1e-12)
    assert_close(ours.filter(like="n_G").filter(regex="^n").iloc[0], group.groupby(group).size(), 0)


def test_item_statistics_explain_their_gaps(lsat7):
    table = irt.item_statistics(lsat7.assign(same=1), groups=5)
    assert table.loc["same", "note"] == "the item does not vary"
    assert table.loc["item1", "note"] == "tied scores leave a score group empty"


def test_weights_act_like_repeats(verbal):
    data = verbal.iloc[:, :5]
    repeats = np.arange(316) % 3 + 1
    assert_close(
        irt.polychoric(data, weights=repeats / 7), irt.polychoric(data, freq=repeats), 1e-9
    )
    columns = ["mean", "item_rest", "alpha"]
    weighted = irt.item_statistics(data, weights=repeats)
    repeated = irt.item_statistics(data, freq=repeats)
    assert_close(weighted[columns], repeated[columns], 1e-12)
