"""The sentences of a report's sections "All findings" and "What the single tests say".

Each test words its own findings, and has a subject, such as "items" or "pairs". This file collects
the findings in the order of `SUBJECTS`, the most serious first, and adds warnings about the fit.

One cause of misfit can make good items fail the separate ("single") tests. `locate_misfit`, whose
subject is "causes", searches for the causes themselves. If it was run, the findings of the single
tests move to the second section. Otherwise all go in the first. `to_do.py` has the first screen.
"""

from collections.abc import Sequence

from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.requirements.single_tests import item_p_values, untested_items
from irtkit.diagnostics.shared.diagnostic import SUBJECTS
from irtkit.diagnostics.shared.findings import ALPHA, can_reject, short_listing
from irtkit.diagnostics.shared.results import notes_of
from irtkit.fits.tables import item_table
from irtkit.fits.weights import TREATMENTS, Treatment
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.responses.routing import routing_evidence
from irtkit.support.errors import counted, listing
from irtkit.support.notes import Finding

ALL_FINDINGS_TITLE = "All findings"
SINGLE_TESTS_TITLE = "What the single tests say"
SINGLE_TESTS_NOTE = (
    "Each of these tests has its own significance level of 5%, and one cause of misfit can make "
    "good items fail them too. Base your decisions on the section on what needs attention, and use "
    "these tests to describe the misfit."
)
# The subjects that stay in the first section after a search for causes. The order of thresholds is
# among them because it is not a question of fit, so the search does not cover it.
_MAIN_SUBJECTS = ("causes", "thresholds")


def attention_sentences(analysis: ModelAnalysis) -> list[str]:
    """Return the sentences on what needs attention, or one that says that nothing does."""
    searched = searched_for_causes(analysis)
    subjects = _MAIN_SUBJECTS if searched else SUBJECTS
    sentences = warnings_about_fit(analysis) + _findings(analysis, subjects)
    not_done = [run.title for run in analysis.shown if run.refusal]
    if not_done:
        sentences.append(f"Not done: {'; '.join(not_done)}.")
    if sentences:
        return sentences
    if not analysis.results:
        return ["No test was run."]
    if searched:
        return ["No cause of misfit stands out."]
    return ["No test speaks against the model."]


def single_test_sentences(analysis: ModelAnalysis) -> list[str]:
    """Return the findings that `attention_sentences` leaves out after a search for causes."""
    if not searched_for_causes(analysis):
        return []
    return _findings(analysis, [subject for subject in SUBJECTS if subject not in _MAIN_SUBJECTS])


def searched_for_causes(analysis: ModelAnalysis) -> bool:
    """Return whether the results include a search for the causes of misfit."""
    return any(TESTS[name].subject == "causes" for name in analysis.results)


def _findings(analysis: ModelAnalysis, subjects: Sequence[str]) -> list[str]:
    """Return the findings of the tests that have these subjects, in the subjects' order."""
    sentences = []
    for subject in subjects:
        for run in analysis.done:
            if TESTS[run.name].subject == subject:
                findings = TESTS[run.name].finding(run.result, run.context)
                prefix = "" if run.covariate is None else f"DIF by {run.covariate}. "
                sentences += [prefix + finding for finding in findings]
        if subject == "items":
            sentences += _gaps_in_item_tests(analysis)
    return sentences


def _gaps_in_item_tests(analysis: ModelAnalysis) -> list[str]:
    """Return sentences on items that have no p-value, and on tests that have no trustworthy one."""
    sentences = []
    p_by_test = item_p_values(analysis.context, analysis.results)
    trusted = [p_values for p_values in p_by_test.values() if p_values is not None]
    if trusted:
        # Items that were left out of the model have a sentence of their own.
        untested = untested_items(analysis.context, trusted)
        if untested:
            sentences.append(f"No test of fit was possible for {short_listing(untested)}.")
    untrusted = [TESTS[name].title for name, p_values in p_by_test.items() if p_values is None]
    if untrusted:
        titles = "; ".join(untrusted)
        sentences.append(
            f"These tests have no p-value that can be trusted, so judge by their tables: {titles}."
        )
    return sentences


def warnings_about_fit(analysis: ModelAnalysis) -> list[str]:
    """Return what a reader must know before any test result.

    First come the reasons to distrust or qualify the tests, and then the fit's own notes on the
    model and on its items.
    """
    sentences = []
    fit = analysis.source.fit
    if fit and not fit.converged:
        sentences.append("The fit has not converged, so no number below should be used.")
    if analysis.source.responses.has_design:
        ignoring = [
            run.title for run in analysis.done if TREATMENTS[run.name] is not Treatment.USES
        ]
        sentences.append(
            "The search for causes, the tests of DIF and the order of the categories allow for the "
            "sampling weights, clusters and strata. The other tests of fit cannot allow for them, "
            "and stay out of the verdict"
            + (f": {listing(ignoring, 20)}." if ignoring else ", so they were not run.")
        )
    # Routing means that a person's earlier answers decided which items came next.
    sign = routing_evidence(analysis.source.responses)
    if sign:
        sentences.append(
            f"Most tests of fit do not hold, since {sign}. Findings come only from Stone's test "
            "after marginal ML, or from a test of item fit whose bootstrap follows the routing "
            "rule."
        )
    refit = analysis.context.source.fit if analysis.context.original_source else None
    if refit:
        sentences.append(
            "The data speak against the assumed distribution of theta, so the tests are of a refit "
            f"with population='auto' ({refit.facts['Population']}). The parameters and scores are "
            "still those of your original fit."
        )
    if fit:
        sentences += fit.booklet_notes
    plan = analysis.context.plan
    if plan.n and not can_reject(plan):
        sentences.append(
            f"{counted(plan.n, 'replicate')} cannot give a p of {ALPHA} or less. Run the bootstrap "
            "with more replicates."
        )
    for name, result in analysis.results.items():
        if TESTS[name].checks_origin:  # its notes may question where the parameters came from
            sentences += [note for note in notes_of(result) if isinstance(note, Finding)]
    sentences = list(dict.fromkeys(sentences))  # several tests can give the same note
    sentences += [note for note in analysis.source.responses.notes if isinstance(note, Finding)]
    if fit:
        sentences += [note for note in fit.notes if isinstance(note, Finding)]
        item_notes = item_table(fit)["note"]
        for note, rows in item_notes[item_notes != ""].groupby(item_notes, sort=False):
            sentences.append(f"{short_listing(rows.index)}: {note}.")
    return sentences
