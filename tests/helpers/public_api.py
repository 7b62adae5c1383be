"""The public API as the text of docs/api.md. Run this file to write that page again."""

import inspect
import re
import textwrap
import warnings
from types import SimpleNamespace

import pandas as pd
from support import ROOT

import irtkit as irt
from irtkit.cli.arguments import parsers
from irtkit.diagnostics.registry import TESTS

PAGE = ROOT / "docs" / "api.md"
INTRODUCTION = """# Public names

Everything public is on this page, and keeps working in every later release. `help()` on a function
gives each argument, an example and the reference. `python tests/helpers/public_api.py` writes
the page from the code, and a test holds the code to it.
"""


def functions():
    for prefix, module in (("", irt), ("plot.", irt.plot), ("datasets.", irt.datasets)):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                yield prefix + name, function


def entry(name, function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    call = name + str(signature.replace(parameters=bare, return_annotation=signature.empty))
    summary = inspect.getdoc(function).partition("\n")[0].replace("``", "`")
    return (
        textwrap.fill(f"- `{call}`", 100, subsequent_indent="  ", break_on_hyphens=False)
        + f"  \n  {summary}"
    )


def names(values):
    return ", ".join(f"`{value}`" for value in values)


def examples():
    """Each kind of result, by a call that gives all its columns."""
    verbal = irt.datasets.verbal_aggression()
    data, gender, run = verbal.iloc[:, :6], verbal["gender"], {"bootstrap": 2, "progress": False}
    fit, rasch = irt.fit_mml(data), irt.fit_cml(data, engine="newton")
    yield from (("Fit", fit), ("Model", fit.model), ("Summary", fit.summary()))
    yield "Comparison", irt.compare(irt.fit_mml(data, "pcm"), irt.fit_mml(data, "gpcm"))
    yield "RepairComparison", irt.compare_repair(rasch, rasch)
    needed = {None: (), "group": (gender,), "scales": ([data.columns[:3], data.columns[3:]],)}
    for name, test in TESTS.items():
        options = (
            run | {"seed": 1} if "bootstrap" in inspect.signature(test.function).parameters else {}
        )
        options |= {"bootstrap": 19} if test.subject == "causes" else {}
        result = test.function(
            fit if name == "population_fit" else rasch, *needed[test.needs], **options
        )
        yield f"{name}()" if isinstance(result, pd.DataFrame) else type(result).__name__, result
    yield "Fit.parameters()", fit.parameters()
    for function in (
        irt.score,
        irt.score_table,
        irt.plausible_values,
        irt.write_parameters,
    ):
        yield f"{function.__name__}()", function(rasch)
    regression = irt.latent_regression(rasch, verbal, "~ gender")
    yield "LatentRegression", regression
    yield "pool()", irt.pool([SimpleNamespace(params=[k], bse=[1]) for k in range(2)])
    yield "reliable_change()", irt.reliable_change(rasch, data, data)
    yield "retest()", irt.retest(rasch, data, data)
    yield "Analysis", irt.analyze(data, bootstrap=19, seed=1)
    yield "Link", irt.link(rasch, fit)
    yield "ShortForm", irt.short_form(fit, 3)
    yield "AdaptiveTest", irt.adaptive_test(fit, length=3)
    yield "Classification", irt.classification(fit, 4)
    yield "Distractors", irt.distractors(data, [0] * 6)
    features = pd.DataFrame({"do": [0, 1] * 3}, data.columns)
    lltm = irt.fit_lltm(data, features, residual=True)
    yield "Fit.effects, after fit_lltm() or fit_facets()", lltm.effects
    yield "predict_difficulty()", irt.predict_difficulty(lltm, features)
    long = data.rename_axis("person").reset_index().melt("person")
    long[["rater", "item"]] = long["variable"].str.extract("(Want|Do)(.*)")
    rated = irt.fit_facets(long, person="person", response="value", facets=["item", "rater"])
    yield "RaterFit", irt.rater_fit(rated)
    yield "score(), after fit_facets()", irt.score(rated)
    yield "crosswalk()", irt.crosswalk(fit, fit)
    yield "Scalability", irt.scalability(data)
    yield "targeting()", irt.targeting(fit)
    wide = list(verbal.columns[:12])
    bifactor = irt.fit_mml(verbal, factors={"g": wide, "a": wide[:6], "b": wide[6:]})
    yield "bifactor_indices()", irt.bifactor_indices(bifactor)
    yield "partial_gamma()", irt.partial_gamma(rasch)
    yield "score_table(), by group", irt.score_table(irt.fit_mml(data, group=gender))
    yield "item_statistics()", irt.item_statistics(data, groups=2)
    yield "eigenvalues()", irt.eigenvalues(irt.polychoric(data))
    for method in ("mml", "mh", "logistic", "score"):
        yield f"dif(method={method!r}).table", irt.dif(data, gender, method=method, **run).table


def described(name, result):
    members = {key: getattr(result, key) for key in dir(result) if not key.startswith("_")}
    lines = [f"\n### {name}\n"]
    if plain := [
        key
        for key, value in members.items()
        if not (isinstance(value, pd.DataFrame) or inspect.ismethod(value))
    ]:
        lines.append(f"- Attributes: {names(plain)}")
    for key, value in members.items():
        if isinstance(value, pd.DataFrame):
            by = "by item and parameter" if value.index.nlevels > 1 else "by term"
            columns = by if key == "cov" else names(value.columns)
            columns = "by scale" if name == "Analysis" and key == "correlations" else columns
            lines.append(textwrap.fill(f"- `.{key}`: {columns}", 100, subsequent_indent="  "))
    return lines + [
        entry(f".{key}", value) for key, value in members.items() if inspect.ismethod(value)
    ]


def page():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", irt.IrtkitWarning)
        results = dict(examples())
    tables = {name: results.pop(name) for name in list(results) if name[0].islower() or "(" in name}
    errors = [n for n in irt.__all__ if re.search("Error|Warning", n)]
    assert {*results, *errors, "Rotation", "Stopping"} == {n for n in irt.__all__ if n[0].isupper()}
    lines = [INTRODUCTION, "## Functions\n", *(entry(*own) for own in functions())]
    lines += ["\n## Options\n", entry("Rotation", irt.Rotation), entry("Stopping", irt.Stopping)]
    lines += [
        "\n## Results\n",
        "The columns are those of a run with a bootstrap, on items of three categories.",
    ]
    lines += [line for own in results.items() for line in described(*own)]
    lines += ["\n### Plain tables\n"]
    lines += [
        textwrap.fill(f"- `{n}`: {names(t.columns)}", 100, subsequent_indent="  ")
        for n, t in tables.items()
    ]
    lines += ["\n## Errors and warnings\n"]
    lines += [f"- `{name}({getattr(irt, name).__base__.__name__})`" for name in errors]
    lines += ["\n## Commands\n"]
    for name, command in parsers()[1].items():
        actions = command._actions  # noqa: SLF001  (argparse has no public list)
        flags = [action.option_strings[-1] for action in actions if action.option_strings]
        lines.append(
            textwrap.fill(
                f"- `irtkit {name}`: {names(flags)}",
                100,
                subsequent_indent="  ",
                break_on_hyphens=False,
            )
        )
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
