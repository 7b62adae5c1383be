"""Short forms against an exhaustive search and against simulated people."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import irtkit as irt


def bank(seed, n):
    rng = np.random.default_rng(seed)
    table = {"name": [f"q{k}" for k in range(n)], "choices": 2, "slope": rng.uniform(1.5, 4, n)}
    table["threshold1"] = rng.normal(0, 1.2, n)
    return irt.read_parameters(pd.DataFrame(table), model="2pl", min_code=0)


@pytest.mark.parametrize("seed", range(12))
def test_it_equals_an_exhaustive_search(seed):
    model, keep, target = bank(seed, 13), ["q3"] * (seed % 2), (0.5, 2) if seed % 3 == 0 else None
    edges = np.linspace(*(target or (-7, 7)), 1001)
    theta = (edges[1:] + edges[:-1]) / 2
    mass, information = np.ones(1000) if target else norm.pdf(theta), model.information(theta)
    found = irt.short_form(model, 6, keep=keep or None, target=target)
    for length, row in found.table.iterrows():
        forms = [own for own in combinations(information, length) if set(keep) <= set(own)]
        totals = (
            np.array([information.columns.isin(own) for own in forms]) @ information.T.to_numpy()
        )
        values = totals / (totals + 1) @ mass / mass.sum()
        assert row["items"] == forms[values.argmax()]
        assert row["reliability"] == pytest.approx(values.max(), abs=1e-4)
        assert row["information"] == pytest.approx(
            totals[values.argmax()] @ mass / mass.sum(), abs=1e-3
        )
    assert found.items == list(found.model.items.index) == list(row["items"])


@pytest.mark.parametrize("repair", [None, "dependence", "testlets", "split"])
def test_its_figures_are_those_of_simulated_people(repair, tmp_path):
    data = irt.datasets.verbal_aggression()
    names = list(data.columns[:6])
    repairs = {
        "dependence": [names[2:4]],
        "testlets": {"t": names[2:4]},
        "split": {names[2]: "gender"},
    }
    own = {repair: repairs[repair]} if repair else {}
    fit = irt.fit_cml(data, items=names, recode={names[2]: {2: 1}}, reverse=names, **own)
    found = irt.short_form(fit, 5, keep=names[2])
    if repair in ("dependence", "testlets"):
        assert found.items == names[:3] + names[4:]
        with pytest.raises(irt.InputError, match="depend on each other"):
            irt.short_form(fit, 3, keep=names[2:4])
        with pytest.raises(irt.InputError, match="from 1 to 5, not 6"):
            irt.short_form(fit, 6)
    found.model.save(tmp_path / "short.json")
    short = irt.score(
        irt.load(tmp_path / "short.json"), data.drop(columns=set(names) - {*found.items})
    )
    assert short["theta"].corr(irt.score(fit)["theta"]) > 0.9
    if repair is None:
        assert found.table["reliability"][5] == pytest.approx(
            irt.marginal_reliability(fit, items=found.items), abs=1e-5
        )
    people = irt.fit_mml(data, items=names, fixed=fit) if repair != "dependence" else None
    if people:
        drawn = irt.simulate(people, 40_000, seed=1)[names]
        drawn[names[2]] = drawn[names[2]].clip(upper=1)
        for items, correlation in found.table[["items", "correlation"]].to_numpy():
            assert drawn[list(items)].sum(axis=1).corr(drawn.sum(axis=1)) == pytest.approx(
                correlation, abs=0.012
            )
