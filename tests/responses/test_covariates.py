"""A covariate means the same in every function, whatever its dtype, name or missing code."""

import warnings

import numpy as np
import pandas as pd
import pytest

import irtkit as irt

ITEMS = [f"q{k}" for k in range(1, 7)]
N = 400


def simulated_study(seed=0):
    """Six partial credit items scored 1 to 3, whose theta depends on age and sex."""
    rng = np.random.default_rng(seed)
    age = rng.integers(20, 80, N)
    sex = rng.choice(["Female", "Male"], N)
    theta = 0.03 * (age - 50) + 0.5 * (sex == "Male") + rng.normal(size=N)
    latent = theta[:, None] - np.linspace(-1, 1, 6) + rng.logistic(size=(N, 6))
    data = pd.DataFrame(1 + (latent > -0.8) + (latent > 0.8), columns=ITEMS)
    return data.assign(age=age, sex=pd.Series(sex, dtype=object), arm=rng.integers(0, 2, N))


STUDY = simulated_study()
GAPS = np.arange(N) % 25 == 3


@pytest.fixture(scope="module")
def fit():
    return irt.fit_cml(STUDY, items=ITEMS)


def with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(warning.message) for warning in caught)


def estimates(fit, data, formula, **keywords):
    result, said = with_warnings(lambda: irt.latent_regression(fit, data, formula, **keywords))
    return result.table["estimate"].to_numpy(), said


NUMBER_TYPES = [float, "float32", "Int64", "Float64", "int64[pyarrow]", object, "string"]
TEXT_TYPES = [object, "string", "string[pyarrow]", "category", "large_string[pyarrow]"]
NAMES = ["x", "my.x", "my x", "C", "I", "np", "log", "1st", "lambda", "größe", "x-y", "Q"]


@pytest.mark.parametrize("seed", range(40))
def test_no_dtype_name_or_missing_code_changes_a_regression(fit, seed):
    """The reference is a plain table, from which the rows with gaps were dropped by hand."""
    rng = np.random.default_rng(seed)
    gaps = rng.random((2, N)) < rng.choice([0, 0.05])
    expected, _ = estimates(fit, STUDY[~gaps.any(axis=0)], "~ age + sex")

    age_name, sex_name = rng.choice(NAMES, 2, replace=False).tolist()
    age_code = [None, -99, 999, -1][rng.integers(4)]
    sex_code = [None, "", "  ", "refused"][rng.integers(4)]
    age = STUDY["age"].astype(object).mask(gaps[0], age_code)
    sex = STUDY["sex"].mask(gaps[1], sex_code)
    data = STUDY[ITEMS].assign(
        **{
            age_name: age.astype("Int64").astype(NUMBER_TYPES[seed % len(NUMBER_TYPES)])
            if NUMBER_TYPES[seed % len(NUMBER_TYPES)] not in (float, "float32")
            else age.astype(NUMBER_TYPES[seed % len(NUMBER_TYPES)]),
            sex_name: sex.astype(TEXT_TYPES[seed % len(TEXT_TYPES)]),
        }
    )
    data.index = rng.permutation(N) // 2  # labels that repeat
    by_name = {age_name: age_code, sex_name: "refused"}
    missing = by_name if rng.random() < 0.5 else [age_code, "refused"]
    before = data.copy()

    found, said = estimates(fit, data, f"~ `{age_name}` + `{sex_name}`", missing=missing)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert ("Left out" in said) == gaps.any()
    pd.testing.assert_frame_equal(data, before)


def untidy_sex():
    return STUDY["sex"].mask((STUDY["sex"] == "Female") & GAPS, " female")


USES_OF_SEX = {
    "groups": lambda data: irt.fit_mml(data, "pcm", items=ITEMS, group="sex").loglik,
    "split": lambda data: irt.fit_cml(data, items=ITEMS, split={"q2": "sex"}).loglik,
    "marginal split": lambda data: irt.fit_mml(data, items=ITEMS, split={"q2": "sex"}).loglik,
    "dif": lambda data: irt.dif(data, "sex", items=ITEMS).table["p_value"].tolist(),
    "joint regression": lambda data: irt.fit_mml(data, items=ITEMS, regression="~ sex").loglik,
    "partial gamma": lambda data: irt.partial_gamma(irt.fit_cml(data[ITEMS]), group=data["sex"])[
        "p_value"
    ].tolist(),
}


@pytest.mark.parametrize("use", USES_OF_SEX)
def test_another_spelling_is_no_third_sex(use):
    expected, _ = with_warnings(lambda: USES_OF_SEX[use](STUDY))
    untidy = STUDY.assign(sex=untidy_sex().astype("string"))
    found, said = with_warnings(lambda: USES_OF_SEX[use](untidy))
    assert found == pytest.approx(expected)
    assert "' female', which was read as 'Female'" in said


@pytest.mark.parametrize("estimator", [irt.fit_cml, irt.fit_jml, irt.fit_mml])
@pytest.mark.parametrize("missing", [-99, {"arm": -99}])
def test_a_missing_code_makes_no_copy_of_a_split_item(estimator, missing):
    options = {"items": ITEMS, "split": {"q2": "arm"}}
    with_gaps = STUDY.assign(arm=STUDY["arm"].mask(GAPS))
    coded = STUDY.assign(arm=STUDY["arm"].mask(GAPS, -99))
    expected, _ = with_warnings(lambda: estimator(with_gaps, **options))
    found, _ = with_warnings(lambda: estimator(coded, missing=missing, **options))
    assert list(found.items.index) == list(expected.items.index)
    assert found.loglik == pytest.approx(expected.loglik)
    scores, _ = with_warnings(lambda: irt.score(found.model, coded, missing=missing))
    expected_scores, _ = with_warnings(lambda: irt.score(expected.model, with_gaps))
    np.testing.assert_allclose(scores["theta"], expected_scores["theta"], atol=1e-6)
    assert irt.simulate(found, seed=1)["arm"].isna().sum() == GAPS.sum()


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_a_fit_with_codes_for_a_covariate_can_be_tested_and_refitted(tmp_path):
    coded = STUDY.assign(age=STUDY["age"].mask(GAPS, -99), arm=STUDY["arm"].mask(GAPS, 9))
    missing = {"age": -99, "arm": 9, "q1-q6": 0}
    split = irt.fit_cml(coded, items=ITEMS, split={"q2": "arm"}, missing=missing)
    assert irt.partial_gamma(split)["p_value"].notna().any()
    assert irt.locate_misfit(split, group=coded[["age"]]).fit.n == split.n
    assert irt.latent_regression(split, coded.drop(columns="age"), "~ sex").n == N

    joint = irt.fit_mml(coded[[*ITEMS, "age"]], regression="~ age", missing={"age": -99})
    assert joint.n == (~GAPS).sum()
    joint.model.save(tmp_path / "model.json")
    assert irt.refit(irt.load(tmp_path / "model.json"), coded).loglik == pytest.approx(joint.loglik)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: irt.fit_mml(data, items=ITEMS, group="arm", missing=9),
        lambda data: irt.dif(data, "arm", items=ITEMS, missing=9),
        lambda data: irt.dif(irt.fit_cml(data, items=ITEMS, missing=9), data["arm"]),
        lambda data: irt.andersen_lr(irt.fit_cml(data, items=ITEMS, missing=9), group=data["arm"]),
    ],
)
@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_a_missing_code_is_no_group(call):
    with pytest.raises(irt.InputError, match=r"missing in 16 rows, first in row 3\b.*arm is 9"):
        call(STUDY.assign(arm=STUDY["arm"].mask(GAPS, 9)))


def test_a_code_for_the_items_leaves_a_real_value_alone_and_the_advice_works(fit):
    expected, _ = estimates(fit, STUDY, "~ arm + age")
    found, said = estimates(fit, STUDY, "~ arm + age", missing=[0, 50])
    np.testing.assert_allclose(found, expected)
    assert "arm is 0" in said
    assert "missing={'age': 50}" in said
    assert estimates(fit, STUDY, "~ arm + age", missing={"q1-q6": [0, 50]})[1] == ""
    without_50, _ = estimates(fit, STUDY[STUDY["age"] != 50], "~ age")
    np.testing.assert_allclose(estimates(fit, STUDY, "~ age", missing={"age": 50})[0], without_50)


@pytest.mark.parametrize("codes", [[-99], [999], [998, 999], [-9999, 777]])
def test_a_code_that_nobody_declared_is_questioned(fit, codes):
    age = STUDY["age"].copy()
    age[GAPS] = np.resize(codes, GAPS.sum())
    _, said = estimates(fit, STUDY.assign(age=age), "~ age")
    for code in codes:
        assert f"missing={{'age': {code}}}" in said


def test_real_ends_of_a_covariate_are_not_questioned(fit):
    data = STUDY.assign(age=STUDY["age"].mask(GAPS, 99), grade=np.arange(N) % 5 + 5)
    assert estimates(fit, data, "~ age + grade + arm")[1] == ""


@pytest.mark.parametrize("text", ["#DIV/0!", "unknown"])
def test_text_among_numbers_is_refused_and_can_be_declared(fit, text):
    data = STUDY.assign(age=STUDY["age"].astype(object).mask(GAPS, text))
    with pytest.raises(irt.InputError, match=f"age is '{text}' in row 3,"):
        irt.latent_regression(fit, data, "~ age")
    expected, _ = estimates(fit, STUDY[~GAPS], "~ age")
    np.testing.assert_allclose(estimates(fit, data, "~ age", missing={"age": text})[0], expected)


@pytest.mark.parametrize("method", ["score", "logistic"])
@pytest.mark.parametrize("dtype", [object, "string", "Int64"])
def test_dif_takes_ages_as_a_quantity_in_any_dtype(method, dtype):
    def p_values(data):
        result, _ = with_warnings(lambda: irt.dif(data, "age", items=ITEMS, method=method))
        return result.table["p_value"]

    np.testing.assert_allclose(p_values(STUDY.astype({"age": dtype})), p_values(STUDY))


def test_values_that_differ_only_in_case_are_kept_where_they_may_be_real(fit):
    genotype = np.resize(["AA", "Aa", "aa"], N)
    found, said = estimates(fit, STUDY.assign(gene=genotype), "~ gene")
    assert len(found) == 3
    assert "kept apart" in said
    sites = STUDY.assign(site=np.resize([f"{a}{k}" for a in "aA" for k in range(20)], N))
    result, said = with_warnings(lambda: irt.latent_regression(fit, sites, "~ arm", cluster="site"))
    assert "on 39 df" in str(result.summary())
    assert "kept apart" in said


def test_new_data_take_the_spelling_of_the_model():
    split = irt.fit_cml(STUDY, items=ITEMS, split={"q2": "sex"})
    shouted = STUDY.assign(sex=STUDY["sex"].str.upper())
    with pytest.warns(irt.DataWarning, match="which was read as"):
        scores = irt.score(split.model, shouted)
    np.testing.assert_allclose(scores["theta"], irt.score(split)["theta"])


def test_a_word_in_one_row_is_questioned(fit):
    _, said = estimates(fit, STUDY.assign(sex=STUDY["sex"].mask(STUDY.index == 5, "Mael")), "~ sex")
    assert "sex is 'Mael' in only 1 row" in said


@pytest.mark.parametrize("key", ["age, arm", "arm age", "age-arm", ("arm", "age"), "q1-q6, AGE"])
def test_a_dict_may_name_a_covariate_in_a_list_or_a_range(fit, key):
    expected, _ = estimates(fit, STUDY[STUDY["age"] != 50], "~ age")
    np.testing.assert_allclose(estimates(fit, STUDY, "~ age", missing={key: 50})[0], expected)


@pytest.mark.filterwarnings("ignore::irtkit.DataWarning")
def test_items_keep_a_code_that_they_share_with_a_column_that_is_gone():
    coded = STUDY.assign(q1=STUDY["q1"].mask(GAPS, 9))
    found = irt.fit_cml(coded, items=ITEMS, split={"q2": "arm"}, missing={"q1-q6, age": 9})
    expected = irt.fit_cml(coded, items=ITEMS, split={"q2": "arm"}, missing={"q1-q6": 9})
    pd.testing.assert_frame_equal(irt.partial_gamma(found), irt.partial_gamma(expected))


def test_a_narrow_integer_type_does_not_overflow(fit):
    expected, _ = estimates(fit, STUDY, "~ I(age ** 2)")
    found, _ = estimates(fit, STUDY.astype({"age": "int8"}), "~ I(age ** 2)")
    np.testing.assert_allclose(found, expected)
