"""A paragraph on what was done, and the call that does it again."""

from collections.abc import Iterator

from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.shared.members import taken_apart
from irtkit.fits.call import shown
from irtkit.fits.record import FitRecord
from irtkit.models.tables import repair_facts
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.document import Section
from irtkit.reporting.references import cited_in
from irtkit.responses.derive import parts_of
from irtkit.scoring.metric import Metric
from irtkit.support.errors import all_of, counted
from irtkit.support.version import __version__

ESTIMATORS = {
    "cml": ("conditional ML", "conditional maximum likelihood (Andersen 1970)"),
    "jml": ("joint ML", "joint maximum likelihood (Wright and Masters 1982)"),
    "mml": ("marginal ML", "marginal maximum likelihood (Bock and Aitkin 1981)"),
    "imported": ("another program", "another program"),
}
_MODELS = {
    "rasch": "Rasch model (Rasch 1960)",
    "1pl": "one-parameter model (Birnbaum 1968)",
    "2pl": "two-parameter model (Birnbaum 1968)",
    "3pl": "three-parameter model (Birnbaum 1968)",
    "4pl": "four-parameter model (Barton and Lord 1981)",
    "grm": "graded response model (Samejima 1969)",
    "pcm": "partial credit model (Masters 1982)",
    "gpcm": "generalised partial credit model (Muraki 1992)",
    "rsm": "rating scale model (Andrich 1978)",
    "grsm": "generalised rating scale model (Muraki 1992)",
    "nominal": "nominal response model (Bock 1972)",
}
_SCORES = {
    "map": "posterior modes",
    "eap": "posterior means (Bock and Mislevy 1982)",
    "eap_sum": "posterior means given the sum score (Bock and Mislevy 1982)",
    "ml": "maximum likelihood",
    "wle": "weighted likelihood (Warm 1989)",
}


def methods_section(analysis: Analysis) -> Section:
    paragraph = " ".join(
        [*_about_the_model(analysis), *_about_the_tests(analysis), *_about_scores(analysis)]
    )
    return Section("Methods", [paragraph], notes=cited_in(paragraph), code=_call(analysis))


def _about_the_model(analysis: Analysis) -> Iterator[str]:
    source = analysis.source
    model, responses, items = source.model, source.responses, source.items.items
    kinds = dict.fromkeys(
        "probit " * (item.link == "probit") + _MODELS[item.model] for item in items
    )
    n_items = len(parts_of(responses.coding_by_name))
    yield (
        f"The responses of {counted(responses.n, 'person', 'people')} to "
        f"{counted(n_items, 'item')} "
        f"were analysed with irtkit {__version__}, under the {all_of(list(kinds))}."
    )
    sizes = {"factors": len(model.factors), "groups": len(model.groups)}
    if several := [f"{n} {what}" for what, n in sizes.items() if n > 1]:
        yield f"The model had {all_of(several)}."
    estimator = ESTIMATORS[model.estimator][1]
    if source.fit is None:
        yield f"The item parameters had been estimated beforehand, by {estimator}."
    else:
        shape = source.fit.facts.get("Population", "normal")
        population = f", with the population taken as {shape}" * (model.estimator == "mml")
        yield f"The item parameters were estimated by {estimator}{population}."
        yield from (
            note.partition(". The est")[0] + "."
            for note in source.fit.notes
            if note.startswith("Priors: ")
        )
        if source.fit.call and (
            held := [n for n in ("fixed", "equal") if n in source.fit.call.options]
        ):
            yield f"Some parameters were held {all_of(held)}."
        if responses.weights is not None:
            yield "The estimates used sampling weights; the tests did not."
    if repairs := repair_facts(model):
        changes = "; ".join(f"{kind.lower()}: {what}" for kind, what in repairs.items())
        yield f"The model was modified ({changes})."
    if (taken_apart(responses)[0].categories < 0).any():
        yield "People with missing responses were kept, except where a statistic needs all items."


def _about_the_tests(analysis: Analysis) -> Iterator[str]:
    if analysis.context.as_given and (refit := analysis.context.source.fit):
        yield (
            "The data spoke against that population, so the tests were of a refit with the "
            f"population taken as {refit.facts['Population']}."
        )
    results = {
        name: own
        for name, own in analysis.results.items()
        if not (TESTS[name].needs == "scales" and analysis.context.halves)
    }
    if results:
        done = [TESTS[name].described(own) for name, own in results.items()]
        yield f"We examined {all_of(done, '; ')}."
    counts = {
        name: len(own.history) for name, own in results.items() if len(getattr(own, "history", ()))
    }
    if counts:
        sizes = " or ".join(f"{n:,}" for n in sorted(set(counts.values())))
        without = [
            TESTS[name].title[0].lower() + TESTS[name].title[1:]
            for name in results
            if name not in counts and hasattr(results[name], "history")
        ]
        yield (
            f"P-values came from a parametric bootstrap with {sizes} replicates (seed "
            f"{analysis.context.plan.seed}), and were adjusted for the number of items or pairs "
            "(Westfall and Young 1993)."
        )
        if without:
            yield f"Those for {all_of(without)} were asymptotic, and adjusted stepwise (Holm 1979)."
    elif results:
        yield "P-values were asymptotic, and adjusted for the number of items or pairs (Holm 1979)."
    if analysis.scalability:
        yield "Scalability was described by Loevinger's H (Mokken 1971)."


def _about_scores(analysis: Analysis) -> Iterator[str]:
    prior = (
        ""
        if analysis.prior is None
        else ", under a normal prior with mean {} and SD {}".format(*analysis.prior)
    )
    line = Metric.of(analysis.metric, analysis.source.given, analysis.method, analysis.prior)
    metric = f", and reported as {line.intercept:.4g} + {line.slope:.4g} θ" * (not line.is_theta)
    yield f"People were scored by {_SCORES[analysis.method]}{prior}{metric}."


def _call(analysis: Analysis) -> str:
    if "Command" in analysis.settings:
        return analysis.settings["Command"]
    given = analysis.source.given
    call = given.call if isinstance(given, FitRecord) else None
    first = (
        f"fit = {call.text()}" if call else 'fit = irt.load("model.json")  # the model, as saved'
    )
    arguments = {name: value for name, value in analysis.arguments.items() if value is not None}
    words = ["fit", repr(arguments.pop("path"))] + ["data"] * (
        arguments.pop("data", None) is not None
    )
    words += [f"{name}={shown(value)}" for name, value in arguments.items()]
    return f"import irtkit as irt\n\n{first}\nirt.report({', '.join(words)})"
