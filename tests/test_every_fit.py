"""Every public function on every kind of fit: which cells refuse, and that each remedy works.

A cell that refuses without an entry in REFUSALS fails, and so does an entry that no longer holds.
A remedy that the message spells out as a call is run as it is written.
"""

import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import pytest
from every_fit import DATA, HALVES, ITEMS, KINDS, RUN, USES, case_of, mml, rated, reference
from public_api import functions
from support import assert_close

import irtkit as irt
from irtkit.fits.weights import TREATMENTS, Treatment
from irtkit.reporting import contents

pytestmark = pytest.mark.filterwarnings("ignore::irtkit.IrtkitWarning")

MODELS = {"conditional Model", "Model of groups", "Model of factors"}
CONFIRMATORY = {"factors", "factors, groups", "bifactor", "Model of factors"}
REPAIRED_BY_CML = {"recoded", "split", "dependence", "dependence, split"}
NO_POPULATION = {"conditional", "joint", "conditional Model", "LLTM", *REPAIRED_BY_CML}
LLTMS = {"LLTM", "marginal LLTM"}

BOOTSTRAPPED = {
    *("conditional_fit", "grouped_fit", "local_dependence", "model_fit", "population_fit"),
    *("pseudocount_fit", "residual_fit", "residual_pca", "sum_score_fit"),
}
LINKS = {"link, as new", "link, as base", "link, itself"}
CROSSWALKS = {"crosswalk", "crosswalk, observed"}
ADAPTIVE_TESTS = {"adaptive_test", "adaptive_test, simulated"}
OF_ONE_FACTOR = {
    *("compare_repair", "conditional_fit", "dif", "grouped_fit", "latent_regression"),
    *("locate_misfit", "partial_gamma", "population_fit", "pseudocount_fit", "regression_tables"),
    *("reliable_change", "residual_fit", "residual_pca", "score, 0-100", "score_table"),
    *("short_form", "targeting", "write_parameters", "plot.item_fit", "plot.mean_fit"),
    *("plot.population", "plot.wright_map", "Model.density", "Model.information"),
    *("classification", "retest"),
    *ADAPTIVE_TESTS,
    *LINKS,
    *CROSSWALKS,
}


def columns_of(case):
    """The items and the covariates of any splits, as a user would pass them for `data`."""
    return case.data[[*ITEMS, *set(case.model.repairs.get("split", {}).values())]]


def run_as_written(case, use, match):
    names = {"irt": irt, "fit_mml": irt.fit_mml, "fit": case.source, "model": case.model}
    data = columns_of(case) if "fixed=" in match[1] else case.data
    call = match[1]
    if "fixed=" in call and len(case.model.correlations.columns) > 1:
        call = call.replace("fixed=", f"factors={HALVES}, fixed=")  # as fit_mml then asks
    return replace(case, source=eval(call, names | {"data": data})), use


def take_a_factor(case, use, match):
    return replace(case, source=eval(f"source{match[1]}", {"source": case.source})), use


def take_a_group(case, use, match):
    source = eval(f"model{match[1]}", {"model": case.model})
    column = "sex" if match[2] in ("f", "m") else "site"
    return replace(case, source=source, data=case.data[case.data[column] == match[2]]), use


def fit_instead(kind):
    return lambda case, use, _: (replace(case_of(kind), folder=case.folder), use)


def call_instead(other):
    return lambda case, _, __: (case, other)


def with_the_same_factors(case, use, match):
    if match[2].startswith("F1"):
        factors = 2
    else:
        factors = {"all": ITEMS, "b": HALVES["b"]} if match[2].startswith("all") else HALVES
    arguments = {match[1]: case.source, "factors": factors, "items": ITEMS}
    if factors == 2 and match[1] == "fixed":
        arguments["factors"] = {"F1": ITEMS, "F2": ITEMS}
    return case, lambda c: irt.fit_mml(c.data, **arguments)


@dataclass(frozen=True)
class Refusal:
    """These uses refuse these kinds with this message. `remedy` gives the case and use to try."""

    message: str
    kinds: set[str]
    uses: set[str]
    remedy: Callable


# Where several entries cover a cell, the first one holds.
REFUSALS = [
    # Effects of features and of raters.
    Refusal(
        r"not for an LLTM.* (irt\.fit_\w+\(data.*)\)",
        LLTMS,
        {"andersen_lr", "dif", "locate_misfit", "martin_lof", "model_fit", "population_fit"},
        lambda case, use, match: (
            replace(case, source=eval(f"{match[1]})", {"irt": irt, "data": case.data[ITEMS]})),
            use,
        ),
    ),
    Refusal(
        "Fit with fit_lltm",
        set(KINDS) - LLTMS,
        {"predict_difficulty", "plot.difficulties"},
        fit_instead("LLTM"),
    ),
    Refusal(
        "Fit them with fit_facets", set(KINDS), {"rater_fit"}, lambda _, use, __: (rated(), use)
    ),
    # A Model holds no data.
    Refusal(
        r"(?:takes a Fit|Fits|takes a Fit from).*[Pp]ass (fit_mml\(data, fixed=model\))",
        MODELS,
        {"compare", "compare_repair", "locate_misfit", "model_fit", "partial_gamma"},
        run_as_written,
    ),
    Refusal(
        "must be a table of people by items, not Model. Pass a DataFrame",
        MODELS,
        {"andersen_lr", "dif", "martin_lof", "scalability"},
        lambda case, use, _: (replace(case, source=case.data[ITEMS]), use),
    ),
    Refusal("For a Model, use plot.icc", MODELS, {"plot.overview"}, call_instead(USES["plot.icc"])),
    Refusal(
        r"Give n for each group, such as n=(\{.*\})",
        {"Model of groups"},
        {"simulate", "simulate, at theta"},
        lambda case, _, match: (case, lambda c: irt.simulate(c.source, eval(match[1]), theta=0)),
    ),
    # Conditional and joint ML assume no population.
    Refusal(
        r"population.* (fit_mml\(data, fixed=model.*\))",
        NO_POPULATION | MODELS,
        {"population_fit"},
        run_as_written,
    ),
    Refusal(
        r"no population. Add one with (fit_mml\(data, fixed=model, population='auto'\))",
        NO_POPULATION,
        {"plot.population", "Model.density"},
        run_as_written,
    ),
    Refusal(
        r"needs a population.* (fit_mml\(data, fixed=model\))",
        {"conditional Model"},
        {
            *("crosswalk, observed", "marginal_reliability", "plausible_values"),
            *("pseudocount_fit", "short_form", "plot.information", "classification"),
            *ADAPTIVE_TESTS,
        },
        run_as_written,
    ),
    Refusal(
        "no population to draw from. Give theta=",
        {"conditional Model"},
        {"simulate"},
        call_instead(USES["simulate, at theta"]),
    ),
    Refusal(
        "Loadings need.*Fit by fit_mml", NO_POPULATION, {"plot.loadings"}, fit_instead("graded")
    ),
    Refusal("not for jml.*all by fit_cml", {"joint"}, {"compare"}, fit_instead("conditional")),
    # Several factors.
    Refusal(
        r"one factor only.* (\.for_factor\('\w+'\))", CONFIRMATORY, OF_ONE_FACTOR, take_a_factor
    ),
    Refusal(
        r"one factor only.* (irt\.fit_mml\(.*\))", {"exploratory"}, OF_ONE_FACTOR, run_as_written
    ),
    Refusal(
        r"(fixed|start) has the factors (.*), and this model has theta. Give the same factors=",
        {"exploratory", *CONFIRMATORY},
        {"fit_mml, anchored", "fit_mml, started"},
        with_the_same_factors,
    ),
    Refusal(
        "not a bifactor model. Fit with factors= naming one factor of all the items",
        set(KINDS) - {"bifactor"},
        {"bifactor_indices"},
        fit_instead("bifactor"),
    ),
    # Groups.
    Refusal(
        r"different scales.* fit\.model(\.for_group\('(\w+)'\))",
        {"separate scales"},
        {
            *("latent_regression", "regression_tables", "plot.wright_map", "fit_mml, anchored"),
            "retest",
            *LINKS,
            *CROSSWALKS,
        },
        take_a_group,
    ),
    Refusal(
        r"(?:no parameters for q8|differ in their items).* fit\.model(\.for_group\('(\w+)'\))",
        {"separate scales"},
        {"score_table", "short_form", "classification", *ADAPTIVE_TESTS},
        take_a_group,
    ),
    Refusal(
        r"differ in their items.* fit\.model(\.for_group\('(\w+)'\))",
        {"groups, free item", "Model of groups"},
        ADAPTIVE_TESTS,
        take_a_group,
    ),
    Refusal(
        r"one group only.* fit\.model(\.for_group\('(\w+)'\))",
        {"groups", "groups, free item", "separate scales", "Model of groups"},
        {"write_parameters"},
        take_a_group,
    ),
    # Sampling weights.
    Refusal(
        r"does not hold with sampling weights.* (irt\.refit\(.*\))",
        {"weights"},
        {
            *("andersen_lr", "martin_lof", "partial_gamma"),
            *BOOTSTRAPPED,
        },
        run_as_written,
    ),
    # Items that are not Rasch items.
    Refusal(
        "for Rasch items.*fit_cml",
        {"graded", "groups"},
        {"andersen_lr", "conditional_fit", "regression_tables"},
        fit_instead("conditional"),
    ),
    Refusal(
        "for Rasch items.*fit_cml",
        {"bifactor", "exploratory"},
        {"andersen_lr"},
        fit_instead("conditional"),
    ),
    Refusal(
        r"one factor only.* (\.for_factor\('\w+'\))",
        {"factors", "factors, groups"},
        {"andersen_lr"},
        take_a_factor,
    ),
    # Booklets.
    Refusal(
        "Nobody answered every item.*items.* that were answered together",
        {"booklets"},
        {"martin_lof", "scalability"},
        lambda case, use, _: (
            case,
            (lambda c: irt.martin_lof(c.source, ["q3-q4", "q5-q6"], **RUN))
            if use is USES["martin_lof"]
            else (lambda c: irt.scalability(c.data, items="q3-q6")),
        ),
    ),
    Refusal(
        "Nobody answered every item.*Use plot.item_fit",
        {"booklets"},
        {"plot.mean_fit"},
        call_instead(USES["plot.item_fit"]),
    ),
    # Repairs.
    Refusal(
        "A split item needs each person's class. Pass data, such as those of simulate",
        {"split", "dependence, split", "searched", "groups, repairs"},
        {"adaptive_test, simulated"},
        call_instead(
            lambda c: irt.adaptive_test(c.source, irt.simulate(c.source, 20, seed=1), se=0.7)
        ),
    ),
    Refusal(
        "cannot hold recoded, summed or split items. Use Model.save",
        {"testlet", "searched", "groups, repairs", *REPAIRED_BY_CML},
        {"write_parameters"},
        call_instead(USES["load"]),
    ),
    Refusal(
        "categories differ between the models for q2.*leave these out of anchors=",
        {"recoded"},
        {"link, as new", "link, as base"},
        call_instead(lambda c: irt.link(c.source, reference(), anchors="q3-q8").bank),
    ),
    Refusal(
        "'q2' has 3 categories, and rasch is for binary items. Use grm, gpcm or pcm",
        {"recoded"},
        {"fit_mml, started"},
        call_instead(lambda c: irt.fit_mml(c.data, {"q2": "pcm"}, items=ITEMS, start=c.source)),
    ),
]
_MOST_REMEDIES = 3


def refusal_of(use, case):
    """The message, or None once the use has given a result that can be shown."""
    try:
        result = use(case)
    except irt.InputError as error:
        return str(error)
    for part in result.values() if isinstance(result, dict) else [result]:
        assert len(part.data) if hasattr(part, "layers") else str(part)
    return None


def follow(refusal, message, case, use):
    """A remedy may lead to another refusal, but never in a circle."""
    for _ in range(_MOST_REMEDIES):
        case, use = refusal.remedy(case, use, re.search(refusal.message, message))
        message = refusal_of(use, case)
        if message is None:
            return
        known = [entry for entry in REFUSALS if re.search(entry.message, message)]
        assert known, message
        refusal = known[0]
    pytest.fail(f"The remedies go in a circle: {message}")


@pytest.fixture(autouse=True)
def _no_figures_in_reports(monkeypatch):
    monkeypatch.setattr(contents, "figures", lambda *_: [])


@pytest.mark.parametrize("kind", KINDS)
def test_each_use_works_or_names_a_remedy_that_does(kind, tmp_path):
    case, surprises = replace(case_of(kind), folder=tmp_path), {}
    for name, use in USES.items():
        message = refusal_of(use, case)
        expected = next((r for r in REFUSALS if kind in r.kinds and name in r.uses), None)
        if message and expected and re.search(expected.message, message):
            follow(expected, message, case, use)
        elif message or expected:
            surprises[name] = message or "no longer refuses"
    assert surprises == {}


def test_a_many_facet_fit_refuses_only_these_uses(tmp_path):
    case = replace(rated(), folder=tmp_path)
    refused = {name for name, use in USES.items() if refusal_of(use, case)}
    for_other_models = {
        *("bifactor_indices", "plot.difficulties", "plot.loadings", "plot.population"),
        *("predict_difficulty", "Model.density"),
    }
    name_other_items = {"link, as new", "link, as base", "fit_mml, anchored", "fit_mml, started"}
    assert refused - for_other_models - name_other_items == {
        *("andersen_lr", "dif", "locate_misfit", "martin_lof", "model_fit", "population_fit"),
        "regression_tables",
    }


def takes_a_fit(function):
    first = next(iter(inspect.signature(function).parameters), None)
    return "fits.fit.Fit" in str(function.__annotations__.get(first))


def test_the_table_has_every_function_that_takes_a_fit():
    public = {name for name, function in functions() if takes_a_fit(function)}
    in_table = {name.partition(",")[0] for name in USES if not name.startswith("Model.")}
    assert in_table == public | {"fit_mml", "load"} == set(TREATMENTS) - {"bootstrap"}


@pytest.mark.parametrize("name", [name for name in USES if name.partition(",")[0] in TREATMENTS])
def test_sampling_weights_are_treated_as_their_table_says(name, tmp_path, monkeypatch):
    monkeypatch.setitem(RUN, "bootstrap", 0)
    function = name.partition(",")[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        message = refusal_of(USES[name], replace(case_of("weights"), folder=tmp_path))
    warned = any(f"{function} counts people without" in str(w.message) for w in caught)
    assert warned == (TREATMENTS[function] is Treatment.WARNS)
    assert ("weights" in (message or "")) == (TREATMENTS[function] is Treatment.REFUSES)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit, _: irt.marginal_reliability(fit),
        lambda fit, _: irt.targeting(fit)[["person_mean", "floor", "reliability"]],
        lambda fit, _: irt.short_form(fit, 3).table["reliability"],
        lambda fit, _: irt.compare_repair(fit, fit).table[["sd", "mean_se"]],
        lambda fit, _: irt.plot.information(fit, people=True).layers[0].geom.data["value"],
        lambda fit, data: irt.latent_regression(fit, data, "~ site").table["estimate"],
    ],
)
def test_a_function_that_uses_weights_agrees_with_repeated_rows(use):
    data = DATA.assign(copies=1 + 3 * (DATA["sex"] == "m") + (DATA["q2"] == 0))
    repeated = data.loc[data.index.repeat(data["copies"])]
    weighted = use(mml("pcm", data, group="sex", weights="copies").source, data)
    assert_close(weighted, use(mml("pcm", repeated, group="sex").source, repeated), 2e-3)
