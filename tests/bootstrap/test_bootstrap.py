"""The one bootstrap: what it simulates, how it refits, and that nothing changes its results."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close, rasch_data

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.bootstrap.replicate import Replicator
from irtkit.diagnostics.shared.results import with_shared_bootstrap
from irtkit.support.faces import unwrap

RUN = {"bootstrap": 19, "seed": 3, "progress": False}
TABLE_TESTS = [
    irt.sum_score_fit,
    irt.pseudocount_fit,
    irt.local_dependence,
    irt.grouped_fit,
    irt.residual_fit,
    irt.conditional_fit,
]
ALL_TESTS = [*TABLE_TESTS, irt.model_fit, irt.andersen_lr]


@pytest.fixture(scope="module")
def data():
    return rasch_data(1, 300, [2, 2, 1, 2, 1, 2], missing=0.05)


def table_of(result):
    return result.items if isinstance(result, irt.ResidualFit) else result.table


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.history, second.history, check_exact=True)
    assert str(first) == str(second)


def replicates(fit, n, seed=0):
    """Each simulated table, with the model that the bootstrap refitted to it."""
    job, _ = Replicator.of(unwrap(irt.sum_score_fit(fit)).source, None)
    for k in range(n):
        yield job.replicate(np.array([seed + 7919 * k], np.uint64))


@pytest.mark.parametrize("estimate", [irt.fit_cml, irt.fit_jml, partial(irt.fit_mml, model="pcm")])
@pytest.mark.parametrize("test", ALL_TESTS)
def test_every_test_after_every_estimator(data, estimate, test):
    result = test(estimate(data), **RUN)
    assert (len(result.history), result.n_failed) == (19, 0)
    assert result.history["statistic"].nunique() == 19
    assert_same(pickle.loads(pickle.dumps(result)), result)
    if test in TABLE_TESTS:
        table = table_of(result)
        assert_close(20 * table["p_bootstrap"], (20 * table["p_bootstrap"]).round(), 1e-9)
        assert (table["p_familywise"] >= table["p_bootstrap"]).all()
    else:
        larger = (result.history["statistic"] >= result.statistic).sum()
        assert result.p_bootstrap == (1 + larger) / 20


@pytest.mark.parametrize(
    "estimate",
    [
        irt.fit_cml,
        partial(irt.fit_cml, equal=[["q1", "q2"]]),
        irt.fit_jml,
        irt.fit_mml,
        partial(irt.fit_mml, model="gpcm", fixed={"slope": {"q1": 1.3}}),
        partial(irt.fit_mml, priors={"slope": stats.lognorm(0.3)}),
    ],
)
def test_a_refit_is_the_same_estimators_fit(data, estimate):
    for source in replicates(estimate(data), 3):
        table, _ = source.responses.as_data()
        assert sorted(map(tuple, table.isna().to_numpy())) == sorted(
            map(tuple, data.isna().to_numpy())
        )
        cold = estimate(table)
        columns = ["slope", "threshold1"]
        assert_close(irt.Model(source.model).items[columns], cold.items[columns], 0.02)


@pytest.mark.parametrize("options", [{}, {"factors": {"a": "q1-q3", "b": "q4-q6"}}])
def test_a_refit_with_groups_or_factors(options):
    first, second = rasch_data(2, 500, [2] * 6), rasch_data(3, 500, [2] * 6)
    data = pd.concat([first.iloc[:, :3], (second if options else first).iloc[:, 3:]], axis=1)
    options = options or {"group": np.repeat(["a", "b"], [200, 300])}
    fit = irt.fit_mml(data, **options)
    for source in replicates(fit, 2):
        cold = irt.fit_mml(source.responses.as_data()[0], **options)
        assert_close(
            irt.Model(source.model).items.filter(like="slope"),
            cold.items.filter(like="slope"),
            0.03,
        )
    for test in (irt.sum_score_fit, irt.local_dependence, irt.model_fit):
        assert test(fit, bootstrap=4, seed=1).history["statistic"].nunique() == 4


@pytest.mark.parametrize(
    ("estimate", "test", "columns"),
    [
        (irt.fit_mml, irt.local_dependence, {2: "Q3"}),
        (irt.fit_mml, partial(irt.pseudocount_fit, replications=0), {0: "X2_raw", 1: "G2_raw"}),
        (irt.fit_cml, irt.residual_fit, {0: "infit", 1: "outfit"}),
        (irt.fit_cml, irt.conditional_fit, {0: "infit", 1: "outfit", 2: "gamma_residual"}),
        (irt.fit_cml, irt.local_dependence, {2: "Q3"}),
    ],
)
def test_a_replicates_statistics_are_those_of_the_public_test(data, estimate, test, columns):
    fit = estimate(data)
    statistics = unwrap(test(fit)).statistics
    for source in replicates(fit, 2):
        table = table_of(test(estimate(source.responses.as_data()[0])))
        for row, column in columns.items():
            back = statistics.two_sided.get(statistics.names[row], lambda root: root**3)
            assert_close(back(statistics.compute(source)[row]), table[column], 0.03)


@pytest.mark.parametrize(
    ("estimate", "test"),
    [(irt.fit_mml, irt.model_fit), (irt.fit_cml, irt.model_fit), (irt.fit_cml, irt.andersen_lr)],
)
def test_a_replicates_global_statistic_is_that_of_the_public_test(data, estimate, test):
    data = data.dropna()
    result = test(estimate(data))
    job, _ = Replicator.of(unwrap(result).source, None)
    source = job.replicate(np.array([5], np.uint64))
    again = test(estimate(source.responses.as_data()[0]))
    assert_close(unwrap(result).statistics.compute(source).item(), again.statistic, 0.05)


def test_simulated_margins_are_the_models(lsat7):
    fit = irt.fit_mml(lsat7)
    means = np.mean(
        [source.responses.categories.mean(axis=1) for source in replicates(fit, 100)], 0
    )
    assert_close(means, lsat7.mean(), 4 * 0.5 / np.sqrt(100 * 1000))


def test_planted_misfit_is_found():
    data = rasch_data(4, 600, [2] * 8)
    data["q1"] = data["q1"].where(np.arange(600) % 3 > 0, data["q2"])
    table = irt.local_dependence(irt.fit_mml(data), bootstrap=99, seed=1).table
    assert table.loc[0, ["p_familywise", "p_familywise_Q3"]].tolist() == [0.01, 0.01]


def test_shared_replicates_give_what_each_test_gives_alone(data):
    fit, tests = irt.fit_cml(data), [irt.sum_score_fit, irt.conditional_fit, irt.model_fit]
    together = with_shared_bootstrap(
        [test(fit) for test in tests], Bootstrap.of(19, 3, None, None, False)
    )
    for test, result in zip(tests, together, strict=True):
        assert_same(result, test(fit, **RUN))


@pytest.mark.parametrize("estimate", [irt.fit_cml, irt.fit_mml])
def test_neither_threads_nor_the_order_of_rows_matter(monkeypatch, estimate):
    data, results = rasch_data(5, 4000, [1] * 8), []
    for threads in ("1", "3"):
        monkeypatch.setenv("IRTKIT_THREADS", threads)
        results.append(irt.sum_score_fit(estimate(data), **RUN))
    assert_same(*results)
    counted = data.value_counts().reset_index()
    grouped = irt.sum_score_fit(estimate(counted, freq="count"), **RUN)
    assert_close(grouped.table["p_bootstrap"], results[0].table["p_bootstrap"], 0)


def every_kind(data, **options):
    scales = ["q1-q3", "q4-q6"]
    return [
        irt.pseudocount_fit(irt.fit_mml(data), replications=10, **RUN, **options),
        irt.andersen_lr(data, **RUN, **options),
        irt.martin_lof(data, scales, engine="newton", **RUN, **options),
    ]


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_an_executor_gives_the_local_results(data, kind):
    if kind == "dask":
        from dask.distributed import Client

        executor = Client(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
    elif kind == "processes":
        executor = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    else:
        executor = ThreadPoolExecutor(2)
    with executor:
        for local, remote in zip(
            every_kind(data), every_kind(data, executor=executor), strict=True
        ):
            assert_same(local, remote)


def test_imported_parameters_are_fixed_unless_asked(data):
    fit = irt.fit_mml(data)
    model = irt.read_parameters(irt.write_parameters(fit))
    fixed, refitted = (irt.sum_score_fit(model, data, refit=r, **RUN) for r in (None, True))
    assert "held the parameters fixed" in str(fixed)
    assert_close(fixed.history, irt.sum_score_fit(fit, refit=False, **RUN).history, 1e-6)
    assert_close(refitted.history, irt.sum_score_fit(fit, **RUN).history, 0.05)
    with pytest.warns(irt.DataWarning, match="short of the highest"):
        irt.sum_score_fit(model, rasch_data(9, 300, [2, 2, 1, 2, 1, 2]), refit=True, **RUN)


@pytest.mark.parametrize("estimate", [irt.fit_cml, irt.fit_mml])
def test_replicates_with_an_empty_category_count(estimate):
    data = rasch_data(6, 300, [2] * 6)
    data["q1"] = data["q1"].clip(upper=1)
    data.loc[data.iloc[:, 1:].sum(axis=1).eq(8).idxmax(), "q1"] = 2
    fit = estimate(data)
    sources = list(replicates(fit, 30))
    assert None not in sources
    assert sum(source.responses.categories[0].max() < 2 for source in sources) > 3
    assert irt.sum_score_fit(fit, **RUN).table["p_bootstrap"].notna().all()


def test_failed_replicates_are_counted():
    fit = irt.fit_mml(irt.datasets.lsat6().iloc[::5])  # weak items, which 200 people barely fix
    assert fit.converged
    with pytest.warns(irt.ConvergenceWarning, match=r"\d+ failed replicates of 99"):
        result = irt.local_dependence(fit, bootstrap=99, seed=1)
    assert result.n_failed == result.history["statistic"].isna().sum() > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bootstrap": -1}, "bootstrap must be a whole number"),
        ({"bootstrap": True}, "bootstrap must be a whole number"),
        ({"bootstrap": 9, "executor": ThreadPoolExecutor}, "running concurrent.futures executor"),
        ({"bootstrap": 9, "refit": "yes"}, "refit must be True or False"),
    ],
)
def test_bad_arguments(lsat7, options, message):
    with pytest.raises(irt.InputError, match=message):
        irt.sum_score_fit(irt.fit_mml(lsat7), **options)


@pytest.mark.filterwarnings("ignore:Dropped, because nobody answered")
@pytest.mark.parametrize("test", [*TABLE_TESTS[:5], irt.model_fit])
def test_an_anchor_that_nobody_answered_changes_nothing(data, test):
    anchors = irt.fit_mml(data, items="q1-q3")
    with_empty = irt.fit_mml(data.assign(q2=np.nan), fixed=anchors)
    without = irt.fit_mml(data.drop(columns="q2"), fixed=anchors)
    first, second = (test(fit, **RUN) for fit in (with_empty, without))
    assert_close(first.history["statistic"], second.history["statistic"], 0.1)
