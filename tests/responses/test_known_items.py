"""Anchors, start values and category orders must not change how other items are read."""

import pytest
import slow_irt as slow
from support import assert_close, rasch_data

import irtkit as irt


@pytest.fixture
def data():
    return rasch_data(0, 400, [3] * 6)


def test_new_item_joins_its_anchors_rating_scale(data):
    anchors, data["q6"] = irt.fit_mml(data, "rsm", items="q1-q5"), data["q6"].clip(lower=1)
    with pytest.warns(irt.DataWarning, match="kept.*0 of q6"):
        fit = irt.fit_mml(data, "rsm", fixed=anchors)
    assert fit.model == irt.fit_mml(data, "rsm", fixed=anchors, levels=range(4)).model
    assert fit.n_parameters == 3
    with pytest.warns(irt.DataWarning, match="collapsed: 0 of q6"):
        irt.fit_mml(data, fixed=anchors)


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_start_and_order_keep_the_rating_scale_whole(data):
    data["q1"] = data["q1"].replace(1, 0)
    plain = irt.fit_mml(data, "rsm")
    for other in (
        irt.fit_mml(data, "rsm", start=irt.fit_mml(data, "pcm")),
        irt.fit_mml(data, "rsm", order="value"),
        irt.fit_mml(data.map("abcd".__getitem__), "rsm", order="value"),
    ):
        assert_close([other.loglik, other.n_parameters], [plain.loglik, plain.n_parameters], 0.005)


def test_reversed_item_is_mirrored_within_its_levels(data):
    data["q1"] = data["q1"].clip(lower=1)
    table = irt.item_statistics(data, reverse="q1", levels=range(4))
    assert_close(table["mean"]["q1"], (3 - data["q1"]).mean(), 1e-12)


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_shifted_levels_do_not_pass_for_a_collapsed_items_codes(data):
    data["q1"] = data["q1"].clip(lower=1)
    fit, new = irt.fit_mml(data), data[data["q1"] < 3]
    assert irt.score(fit, new, levels=range(4)).equals(irt.score(fit, new))
    with pytest.raises(irt.InputError, match="'q1' 4 codes, but it has 3"):
        irt.score(fit, new + 1, levels=[1, 2, 3, 4])


@pytest.mark.parametrize("options", [{"descending": "q1"}, {"descending": True, "reverse": "q1"}])
def test_descending_is_for_all_items(data, options):
    with pytest.raises(irt.InputError, match="descending is True or False"):
        irt.fit_mml(data, **options)


def test_equal_takes_ranges_as_groups(data):
    assert irt.fit_mml(data, equal={"slope": ["q1-q3", "q4-q6"]}).items["slope"].nunique() == 2
    assert irt.fit_mml(data, equal={"slope": ["q1-q5", "q6"]}).items["slope"].nunique() == 1


def test_fixed_slopes_against_the_other_items():
    data, _ = slow.simulated(["grm"] * 8, 400, 1)
    plain, anchors = irt.fit_mml(data), irt.fit_mml(data, items="q1-q3")
    with pytest.warns(irt.DataWarning, match="reverse-keyed.*: q2, q3"):
        marked = irt.fit_mml(data, reverse="q1", fixed={"slope": {"q1": 1}})
    with pytest.warns(irt.DataWarning, match="reverse-keyed.*: q4, q5"):
        linked = irt.fit_mml(data, reverse="q4-q8", fixed=anchors)
    with pytest.warns(irt.DataWarning, match="reverse-keyed.*: q1\\."):
        assert irt.fit_mml(data, "grsm", reverse="q1").converged
    assert_close(
        [marked.loglik, linked.loglik],
        [plain.loglik, irt.fit_mml(data, fixed=anchors).loglik],
        0.005,
    )


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_an_anchor_keeps_the_recode_that_it_was_fitted_with():
    data = irt.datasets.verbal_aggression().iloc[:, :6]
    first, last = data.columns[[0, 5]]
    merged = {first: {2: 1}}
    plain = irt.fit_mml(data.iloc[:, :4], "pcm").model
    with pytest.raises(irt.InputError, match=f"recode changes '{first}'"):
        irt.fit_mml(data, "pcm", fixed=plain, recode=merged)
    assert irt.fit_mml(data, "pcm", fixed=plain, recode={last: {2: 1}}).converged

    recoded = irt.fit_mml(data.iloc[:, :4], "pcm", recode=merged).model
    with pytest.raises(irt.InputError, match=f"recode changes '{first}'"):
        irt.fit_mml(data, "pcm", fixed=recoded, recode={first: {1: 0}})
    repeated = irt.fit_mml(data, "pcm", fixed=recoded, recode=merged)
    assert repeated.loglik == pytest.approx(irt.fit_mml(data, "pcm", fixed=recoded).loglik)
