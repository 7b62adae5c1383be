"""A few plain sentences on what needs attention."""

from collections.abc import Sequence

from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.requirements import item_p_values
from irtkit.diagnostics.shared.diagnostic import SUBJECTS
from irtkit.diagnostics.shared.findings import LEVEL, can_reject, named
from irtkit.diagnostics.shared.results import notes_of
from irtkit.fits.tables import item_table
from irtkit.reporting.analysis import Analysis
from irtkit.responses.routing import routing_sign
from irtkit.support.errors import counted
from irtkit.support.notes import Finding

FURTHER_TITLE = "What the single tests say"
FURTHER_NOTE = (
    "Each of these tests has a 5% error rate of its own, and one cause of misfit makes good items "
    "look bad in them. Decide by what needs attention, and use these to describe it."
)
# Whether thresholds are in order is no question of fit, so the search for causes leaves it open.
_LEADING = ("causes", "thresholds")


def sentences(analysis: Analysis) -> list[str]:
    """The findings, the gravest first. If causes were sought, the single tests are not here."""
    found = _about_the_fit(analysis) + _findings(
        analysis, _LEADING if _located(analysis) else SUBJECTS
    )
    if analysis.skipped:
        found.append(f"Not done: {'; '.join(TESTS[name].title for name in analysis.skipped)}.")
    nothing = (
        "No cause of misfit stands out."
        if _located(analysis)
        else "No test speaks against the model."
    )
    return found or [nothing if analysis.results else "No test was run."]


def further_sentences(analysis: Analysis) -> list[str]:
    """What `sentences` leaves to the single tests."""
    others = [subject for subject in SUBJECTS if subject not in _LEADING]
    return _findings(analysis, others) if _located(analysis) else []


def _located(analysis: Analysis) -> bool:
    return any(TESTS[name].subject == "causes" for name in analysis.results)


def _findings(analysis: Analysis, subjects: Sequence[str]) -> list[str]:
    found = []
    for subject in subjects:
        for name, result in analysis.results.items():
            if TESTS[name].subject == subject:
                found += TESTS[name].finding(result, analysis.context)
        found += _about_all_items(analysis) if subject == "items" else []
    return found


def _about_all_items(analysis: Analysis) -> list[str]:
    by_test, found = item_p_values(analysis.context, analysis.results), []
    if trusted := [p for p in by_test.values() if p is not None]:
        in_model = set(analysis.source.responses.names)  # the others have a sentence of their own
        tested = {name for p in trusted for name in p.dropna().index}
        names = [name for name in trusted[0].index if name not in tested]
        if untested := [name for name in names if name in in_model]:
            found.append(f"No test of fit was possible for {named(untested)}.")
    if unread := [TESTS[name].title for name, p in by_test.items() if p is None]:
        found.append(f"No p-value that can be trusted, so read the table: {'; '.join(unread)}.")
    return found


def _about_the_fit(analysis: Analysis) -> list[str]:
    found, fit, plan = [], analysis.source.fit, analysis.context.plan
    if fit and not fit.converged:
        found.append("The fit has not converged, so no number below should be used.")
    if analysis.source.responses.weights is not None:
        found.append("The tests ignore the sampling weights, so their p-values do not hold.")
    if sign := routing_sign(analysis.source.responses):
        found.append(f"The tests of fit do not hold, since {sign}. None of them makes a finding.")
    if analysis.context.as_given and (refit := analysis.context.source.fit):
        found.append(
            f"The data speak against the fitted population, so the tests are of a refit with "
            f"population='auto' ({refit.facts['Population']}). The parameters and scores are still "
            "those of the fit as given."
        )
    found += fit.booklet_notes if fit else []
    if plan.n and not can_reject(plan):
        found.append(f"{counted(plan.n, 'replicate')} cannot give a p of {LEVEL} or less.")
    for name, result in analysis.results.items():
        if TESTS[name].checks_origin:
            found += [note for note in notes_of(result) if isinstance(note, Finding)]
    found = list(dict.fromkeys(found))
    if fit:
        found += [note for note in fit.notes if isinstance(note, Finding)]
        notes = item_table(fit)["note"]
        for note, rows in notes[notes != ""].groupby(notes, sort=False):
            found.append(f"{named(rows.index)}: {note}.")
    return found
