"""A report's Methods section: a paragraph on what was done, which can be pasted into a paper.

The paragraph describes the model (see `model_methods.py`), the tests, and the scoring. It is
followed by the works that it cites, and by the code or command that repeats the analysis. A
citation must be written in brackets exactly as in references.txt, or its entry will not be listed.
"""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from irtkit.diagnostics.dif.diagnostic import dif_sentences
from irtkit.diagnostics.dif.result import Dif
from irtkit.diagnostics.registry import TESTS, Run
from irtkit.diagnostics.shared.results import Bootstrapped, GlobalTest, TableTest, table_of
from irtkit.fits.call import Call, argument_as_code
from irtkit.fits.record import FitRecord
from irtkit.fits.weights import TREATMENTS, Treatment
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.document import Section
from irtkit.reporting.model_methods import model_sentences
from irtkit.reporting.references import cited_in
from irtkit.responses.derive import parts_of
from irtkit.support.errors import counted, join_with_and
from irtkit.support.version import __version__

SCORING_NAMES = {
    "map": "posterior modes",
    "eap": "posterior means (Bock and Mislevy 1982)",
    "eap_sum": "posterior means given the sum score (Thissen et al. 1995)",
    "ml": "maximum likelihood",
    "wle": "weighted likelihood (Warm 1989)",
}
# The tests of these subjects describe themselves by a phrase, and share one sentence. Every other
# test describes itself in whole sentences.
_SHARED_SENTENCES = {"causes": "We looked for {}.", "items": "Item fit was examined with {}."}
# A test's title keeps its capital within a sentence if it starts with one of these.
_PROPER_NOUNS = ("Andersen", "Martin-Löf")


def methods_section(analysis: ModelAnalysis, more: Sequence[str] = ()) -> Section:
    """Build the section, with the references as its notes. `more` are sentences to add."""
    source = analysis.source
    # These are the user's columns, before any repair.
    n_items = len(parts_of(source.responses.coding_by_name))
    n_items += sum(bool(note) for note in source.item_notes.values())
    sentences = [
        f"The responses of {counted(source.responses.n, 'person', 'people')} to "
        f"{counted(n_items, 'item')} were analysed with irtkit {__version__}.",
        *model_sentences(source),
        *_describe_checks(analysis),
        _describe_scores(analysis),
        *more,
    ]
    paragraph = " ".join(sentences)
    return Section(
        "Methods", [paragraph], notes=cited_in(paragraph), code=_code_to_repeat(analysis)
    )


def _describe_checks(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield the sentences on the tests of fit and on scalability."""
    context = analysis.context
    refit = context.source.fit if context.original_source else None
    if refit:
        yield (
            "The data spoke against the assumed distribution of theta, so the model and its items "
            f"were tested on a refit with that distribution taken as {refit.facts['Population']}."
        )
    # A test of two halves that nobody chose makes no finding, so it is not mentioned.
    runs = [
        run for run in analysis.done if not (TESTS[run.name].needs == "scales" and context.halves)
    ]
    yield from sentences_on_tests(runs)
    ignoring = [run.title for run in runs if TREATMENTS[run.name] is not Treatment.USES]
    if ignoring and analysis.source.responses.has_design:
        yield f"These tests did not allow for the sampling design: {join_with_and(ignoring)}."
    if analysis.scalability:
        polytomous = analysis.source.responses.max_score.max() > 1
        sources = "Mokken 1971; Molenaar 1991" if polytomous else "Mokken 1971"
        yield f"Scalability was described by Loevinger's H ({sources})."


def sentences_on_tests(runs: Sequence[Run]) -> list[str]:
    """Return the sentences on which tests were run, and on how their p-values were found.

    The runs must have results, and may be of several scales. What they share is said once.
    """
    descriptions: dict[str, list[str]] = {}
    for run in runs:
        test = TESTS[run.name]
        text = test.described(run.result)
        if isinstance(run.result, Dif):  # all the covariates share their sentences
            text = dif_sentences([other.result for other in runs if other.name == run.name])
        descriptions.setdefault(test.subject, []).append(text)
    sentences = []
    for subject, texts in descriptions.items():
        distinct = list(dict.fromkeys(texts))
        if subject in _SHARED_SENTENCES:
            between = "; " if len(distinct) > 2 and any(", " in text for text in distinct) else ", "
            sentences.append(_SHARED_SENTENCES[subject].format(join_with_and(distinct, between)))
        else:
            sentences += distinct
    # The search for causes has an error rate of its own, which its description gives.
    single_tests = [run for run in runs if TESTS[run.name].subject != "causes"]
    return [*sentences, *_describe_p_values(single_tests)]


def _describe_p_values(runs: Sequence[Run]) -> Iterator[str]:
    """Yield the sentences on which tests had a bootstrap, asymptotic p-values, or none."""
    bootstrapped = [run for run in runs if _n_replicates(run)]
    others = [run for run in runs if not _n_replicates(run)]
    asymptotic = [run for run in others if _has_asymptotic_p(run)]
    without_p = [run for run in others if not _has_asymptotic_p(run)]

    if bootstrapped:
        counts = sorted({_n_replicates(run) for run in bootstrapped})
        replicates = " or ".join(f"{n:,}" for n in counts)
        seeds = join_with_and(list(dict.fromkeys(str(run.result.seed) for run in bootstrapped)))
        yield (
            f"P-values for {_titles(bootstrapped)} came from a parametric bootstrap with "
            f"{replicates} replicates (seed {seeds})."
        )
        if any(isinstance(run.result, TableTest) for run in bootstrapped):
            yield (
                "Within each test of items or pairs, they were adjusted for multiple testing by "
                "the step-down method (Westfall and Young 1993)."
            )
    if asymptotic:
        yield f"P-values for {_titles(asymptotic)} were asymptotic."
        adjusted = [run for run in asymptotic if _has_p(run, "holm")]
        if adjusted:
            which = "They" if len(adjusted) == len(asymptotic) else f"Those for {_titles(adjusted)}"
            yield f"{which} were adjusted for multiple testing within each test (Holm 1979)."
    if without_p:
        yield f"No p-values were computed for {_titles(without_p)}."


def _n_replicates(run: Run) -> int:
    return len(run.result.history) if isinstance(run.result, Bootstrapped) else 0


def _has_asymptotic_p(run: Run) -> bool:
    if isinstance(run.result, GlobalTest):
        return not pd.isna(run.result.p_value)
    return _has_p(run, "^p_")


def _has_p(run: Run, pattern: str) -> bool:
    """Return whether a result's table has any value in a column whose name matches `pattern`."""
    table = table_of(run.result) if isinstance(run.result, TableTest) else run.result
    return isinstance(table, pd.DataFrame) and table.filter(regex=pattern).notna().any(axis=None)


def _titles(runs: Sequence[Run]) -> str:
    """Return the tests' titles as a list within a sentence."""
    titles = [
        title if title.startswith(_PROPER_NOUNS) else title[0].lower() + title[1:]
        for title in dict.fromkeys(TESTS[run.name].title for run in runs)
    ]
    return join_with_and(titles)


def _describe_scores(analysis: ModelAnalysis) -> str:
    """Return the sentence on the scoring method, with any prior and metric."""
    sentence = f"People were scored by {SCORING_NAMES[analysis.method]}"
    if analysis.prior is not None:
        sentence += ", under a normal prior with mean {} and SD {}".format(*analysis.prior)
    metric = analysis.score_metric
    if not metric.is_theta:
        sign = "+" if metric.slope > 0 else "−"
        sentence += f", and reported as {metric.intercept:.4g} {sign} {abs(metric.slope):.4g} θ"
    return sentence + "."


def _code_to_repeat(analysis: ModelAnalysis) -> str:
    """Return the command line that made the report, or else Python code that makes it again."""
    if "Command" in analysis.settings:
        return analysis.settings["Command"]
    calibration = analysis.source.calibration
    call = calibration.call if isinstance(calibration, FitRecord) else None
    return code_of_report(analysis.call or call, analysis.arguments)


def code_of_report(call: Call | None, arguments_of_report: Mapping[str, object]) -> str:
    """Return Python code that makes the fit, or loads the model, and then reports on it."""
    fit_line = (
        f"fit = {call.text()}" if call else 'fit = irt.load("model.json")  # the model, as saved'
    )
    keywords = {name: value for name, value in arguments_of_report.items() if value is not None}
    arguments = ["fit", repr(keywords.pop("path"))]
    if keywords.pop("data", None) is not None:
        arguments.append("data")
    arguments += [f"{name}={argument_as_code(value)}" for name, value in keywords.items()]
    return f"import irtkit as irt\n\n{fit_line}\nirt.report({', '.join(arguments)})"
