"""The top of a report's first screen: who was analysed, and a verdict for each scale.

The verdicts come from `diagnostics/verdict/`. A notebook and the command show the same words.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from irtkit.diagnostics.locate.screening.structure import SUBSCALE_CORRELATION
from irtkit.diagnostics.requirements.requirement import (
    DOUBTFUL,
    ITEM_FIT,
    NOT_MET,
    NOT_TESTED,
    ORDER,
    RELIABILITY,
    TARGETING,
)
from irtkit.diagnostics.verdict.consequences import Limits
from irtkit.diagnostics.verdict.recipe import columns_of, model_code
from irtkit.diagnostics.verdict.scale import FIT, NOT_FIT, USABLE, ScaleVerdict
from irtkit.diagnostics.verdict.study import Study
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.document import Table
from irtkit.reporting.model_methods import ESTIMATOR_NAMES, model_name
from irtkit.responses.derive import parts_of
from irtkit.support.errors import counted, join_with_and

_QUESTION = "Is the scale fit for use?"
_VERDICTS_IN_WORDS = {FIT: "fit for use", USABLE: "usable", NOT_FIT: "not fit for use"}


def headline(analysis: ModelAnalysis) -> str:
    """Answer the question whether one model's scale is fit for use."""
    scale = analysis.scale
    if scale is None:
        return f"{_QUESTION} {_answer_without_a_search(analysis)}"
    if scale.is_several_scales:
        answer = "Not as one score."
    elif scale.verdict == NOT_FIT:
        answer = "No."
    elif scale.verdict == FIT:
        answer = "Yes, as far as it was tested."
    elif any(step.cost is None for step in scale.declined):
        answer = "Not as it stands, and its repair could not be fitted."
    elif any(map(scale.matters, scale.causes)):
        answer = "Not as it stands, but it is usable once it is repaired."
    else:
        answer = "It is usable, but was not fully tested."
    # These two say nothing of the model's fit, and so do not enter the verdict.
    limitations = [name for name in _judged(analysis, NOT_MET) if name in (ORDER, TARGETING)]
    if limitations and scale.verdict != NOT_FIT:
        answer += f" Note the problem with its {join_with_and(limitations).lower()}."
    return f"{_QUESTION} {answer}"


def _answer_without_a_search(analysis: ModelAnalysis) -> str:
    failures = _judged(analysis, NOT_MET)
    doubts = [name.lower() for name in _judged(analysis, DOUBTFUL)]
    if analysis.evidence.tests.rejects_the_model("model_fit"):
        doubts.append("the fit of the whole model")
    if RELIABILITY in failures:
        answer = f"No. It fails on {join_with_and(failures).lower()}."
    elif failures:
        answer = (
            f"Perhaps not. It fails on {join_with_and(failures).lower()}, but the effect of that "
            "on the scores was not measured. To measure it, include the test locate_misfit, on a "
            "Fit with its own data."
        )
    elif ITEM_FIT in _judged(analysis, NOT_TESTED):
        answer = "That cannot be told from this analysis."
    else:
        answer = "Perhaps." if doubts else "Yes, as far as it was tested."
    return f"{answer} There is doubt about {join_with_and(doubts)}." if doubts else answer


def _judged(analysis: ModelAnalysis, verdict: str) -> list[str]:
    return [each.name for each in analysis.requirements if each.verdict == verdict]


def sample_sentence(analysis: ModelAnalysis) -> str:
    """Name the model, its estimator, and the numbers of people and items."""
    source = analysis.source
    n_items = len(parts_of(source.responses.coding_by_name))
    estimator, _ = ESTIMATOR_NAMES[source.model.estimator]
    return (
        f"{counted(source.responses.n, 'person', 'people')} answered {counted(n_items, 'item')}, "
        f"under the {model_name(source, cited=False)} by {estimator}."
    )


def study_headline(study: Study) -> str:
    """Give the verdicts on all the scales in one sentence."""
    names_by_verdict: dict[str, list[str]] = {}
    for name, scale in study.scales.items():
        names_by_verdict.setdefault(scale.verdict, []).append(str(name))
    if len(names_by_verdict) == 1:
        n_scales = len(study.scales)
        if NOT_FIT in names_by_verdict and n_scales > 1:
            subject = "Neither scale" if n_scales == 2 else f"None of the {n_scales} scales"
            return f"{subject} is fit for use."
        subject = {1: "The scale is", 2: "Both scales are"}.get(
            n_scales, f"All {n_scales} scales are"
        )
        return f"{subject} {_VERDICTS_IN_WORDS[next(iter(names_by_verdict))]}."
    clauses = [
        f"{words}: {join_with_and(names_by_verdict[verdict])}."
        for verdict, words in _VERDICTS_IN_WORDS.items()
        if verdict in names_by_verdict
    ]
    return " ".join(clause[0].upper() + clause[1:] for clause in clauses)


def study_size(study: Study) -> tuple[int, int]:
    """Return the numbers of people and of items, before anything was left out."""
    firsts = [scale.initial.record for scale in study.scales.values()]
    answered = sum(fit.responses.categories.max(axis=0) >= 0 for fit in firsts)
    n_people = int(firsts[0].responses.freq @ (answered > 0))
    return n_people, sum(len(columns_of(fit)) for fit in firsts)


def study_sample_sentence(study: Study, finals: Sequence[ModelAnalysis]) -> str:
    """Give the numbers of people, items and scales, and name the final models."""
    n_people, n_items = study_size(study)
    if study.has_subscales:
        origin = "which form" if study.proposed else "in"
        scales = f"{origin} {len(study.scales)} scales"
    else:
        scales = "as one scale"
    models: dict[str, str] = {}
    for analysis in finals:
        source = analysis.source
        assert source.fit is not None
        estimator, _ = ESTIMATOR_NAMES[source.model.estimator]
        words = f"the {model_name(source, cited=False)} ({model_code(source.fit)}) by {estimator}"
        models.setdefault(model_code(source.fit), words)
    subject = "The model is" if len(models) == 1 else "The models are"
    return (
        f"{counted(n_people, 'person', 'people')} answered {counted(n_items, 'item')}, {scales}. "
        f"{subject} {join_with_and(list(models.values()))}."
    )


def total_sentences(study: Study) -> list[str]:
    """Say whether several scales may be added up, with the figures behind that."""
    relation = study.relation
    if not study.has_subscales:
        return []
    if relation is None:
        return [
            "Whether a total score is defensible is not known, because the correlations between "
            "the scales could not be estimated."
        ]
    lowest, highest = study.correlation_range
    correlations = (
        f"{lowest:z.2f}" if lowest == highest else f"from {lowest:z.2f} to {highest:z.2f}"
    )
    if len(study.scales) == 2:
        margin = 1.96 * np.asarray(relation.standard_errors)[0, 1]
        if np.isfinite(margin):
            correlations += (
                f" (95% limits {lowest - margin:z.2f} to {min(lowest + margin, 1):z.2f})"
            )
    if study.total_is_defensible:
        answer = f"A total is defensible too: the traits correlate {correlations}."
    elif lowest < SUBSCALE_CORRELATION and study.total_is_borderline:
        answer = (
            "The data leave open whether a total is defensible: the traits correlate "
            f"{correlations}, which is within sampling error of the {SUBSCALE_CORRELATION:.2f} "
            "that a single total score needs."
        )
    elif lowest < SUBSCALE_CORRELATION:
        answer = (
            f"A total is not advised: the traits correlate {correlations}, and a total score needs "
            f"at least {SUBSCALE_CORRELATION:.2f}."
        )
    else:
        answer = (
            f"A total is not advised: the traits correlate {correlations}, but the search for "
            "causes of misfit divides the items into other scales than these."
        )
    return [
        f"{answer} Omega hierarchical is {relation.omega_hierarchical:.2f}, and omega total "
        f"{relation.omega_total:.2f}."
    ]


def verdict_frame(scales: Sequence[ScaleVerdict]) -> pd.DataFrame:
    """Return a row for each scale, as it is after its repair."""
    rows = [
        (len(s.items), model_code(s.final.record), s.verdict, s.final.reliability, s.note)
        for s in scales
    ]
    index = scale_index([scale.name for scale in scales])
    return pd.DataFrame(rows, index, ["n_items", "model", "verdict", "reliability", "note"])


def verdict_table(scales: Sequence[ScaleVerdict], exact: bool = False) -> Table:
    """Return `verdict_frame` for a report. Unless `exact`, reliability is shown as it is judged."""
    frame = verdict_frame(scales)
    if not exact:
        frame["reliability"] = frame["reliability"].map("{:.2f}".format)
    marks = {(k, "verdict"): True for k, scale in enumerate(scales) if scale.verdict == NOT_FIT}
    return Table(
        "The verdict on each scale, with its items, model and reliability after any repair",
        frame,
        marks,
    )


def scales_with_the_whole(study: Study) -> list[ScaleVerdict]:
    """Return all the items as one scale, if they were fitted so, and then any subscales."""
    subscales = [scale for scale in study.scales.values() if scale is not study.whole]
    return [study.whole, *subscales] if study.whole else subscales


def scale_index(names: Sequence[Hashable]) -> pd.Index:
    return pd.Index(names, name="scale", tupleize_cols=False)


def verdict_rule(limits: Limits) -> str:
    """Return the rule behind the verdicts, with its limits."""
    return (
        "The verdict is 'fit' (for use) if no misfit matters, 'usable' if the model needs a "
        "repair, and 'not fit' if no repair gives a single score with a reliability of at least "
        f"{limits.reliability:.2f}. Misfit matters if {limits.in_words()}. You can change these "
        "cut-offs with limits=."
    )


def verdict_method(limits: Limits) -> str:
    """Return the sentences of a Methods section on how the verdict was reached."""
    return (
        "Misfit was judged by its practical consequences (Sinharay and Haberman 2014), comparing "
        "people's standardised posterior means under the first and a repaired model. It was taken "
        f"to matter if {limits.in_words()}."
    )
