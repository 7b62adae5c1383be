"""`reliable_change` does not pair strangers in silence."""

import numpy as np
import pytest

import irtkit as irt


@pytest.fixture(scope="module")
def study():
    data = irt.datasets.verbal_aggression().iloc[:, :6].reset_index(drop=True)
    return irt.fit_cml(data), data


def shuffled(table):
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def test_row_numbers_of_different_lengths(study):
    fit, data = study
    after = data.iloc[1::3].reset_index(drop=True)
    with pytest.warns(irt.DataWarning, match="316 and 105 rows"):
        irt.reliable_change(fit, data, after)
    named = irt.reliable_change(fit, data.rename_axis("person"), after.rename_axis("person"))
    assert len(named) == 316


@pytest.mark.parametrize(("name", "n"), [("ID", 3), ("record", 316)])
@pytest.mark.parametrize("dtype", [int, float, "string", "category"])
def test_ids_that_disagree(study, name, n, dtype):
    fit, data = study
    before = data[:n].assign(**{name: np.arange(n) + 100})
    after = shuffled(before).astype({name: dtype})
    with pytest.raises(irt.InputError, match=rf"set_index\('{name}'\)"):
        irt.reliable_change(fit, before, after)
    after = after.astype({name: int})
    assert not irt.reliable_change(fit, before.set_index(name), after.set_index(name)).change.any()


@pytest.mark.parametrize(("name", "n_values"), [("sex", 2), ("age", 40)])
def test_traits_that_disagree(study, name, n_values):
    fit, data = study
    before = data.assign(**{name: np.arange(316) % n_values})
    with pytest.warns(irt.DataWarning, match=f"{name} differs"):
        irt.reliable_change(fit, before, shuffled(before))


def test_only_one_table_is_indexed_by_its_ids(study):
    fit, data = study
    before = data.assign(id=np.arange(1, 317))
    with pytest.raises(irt.InputError, match="id differs"):
        irt.reliable_change(fit, before.set_index("id"), before)
    with pytest.warns(irt.DataWarning, match="indexed by id"):
        irt.reliable_change(fit, before.set_index("id"), data)


def test_right_pairs_raise_no_doubt(study):
    fit, data = study
    rng = np.random.default_rng(0)
    before, later = (
        data.assign(id=np.arange(316), visit=k, weight=rng.normal(size=316), age=data.index + k / 2)
        for k in range(2)
    )
    filtered = later[later["weight"] > 0]
    for after in later, later[:50], filtered, filtered[list(data)], later.astype({"id": float}):
        assert irt.reliable_change(fit, before, after)["change"].eq(0).sum() == len(after)
