"""What ``irtkit analyze`` prints: every test, or for somebody at a terminal the first screen."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

import irtkit as irt
from irtkit.cli.messages import summary_text, with_flags
from irtkit.diagnostics.registry import TESTS
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.attention import (
    ALL_FINDINGS_TITLE,
    SINGLE_TESTS_NOTE,
    SINGLE_TESTS_TITLE,
    attention_sentences,
    single_test_sentences,
)
from irtkit.reporting.first_screen import headline, sample_sentence
from irtkit.reporting.overview import advice
from irtkit.reporting.paper import Paper
from irtkit.reporting.screen import LINE_WIDTH, study_summary
from irtkit.support.errors import listing

# The brief output is cut to this many lines. With the lines on what was written and a few
# warnings, that makes 60.
_MAX_BRIEF_LINES = 48


def full_output(analysis: ModelAnalysis) -> Iterator[str]:
    """Yield the text of each test, and then the verdicts on the requirements and the findings."""
    for run in analysis.runs:
        if run.refusal:
            yield f"{run.title}: not done. {with_flags(run.refusal)}"
            continue
        if isinstance(run.result, pd.DataFrame):  # a plain table has no summary to print
            continue
        lines = [summary_text(run.result)]
        if TESTS[run.name].needs == "scales":
            lines += ["", "Subscales (choose them with --scale)"]
            for label, items in analysis.context.scales.items():
                lines.append(f"{label}: {listing(items, 6)}")
            if analysis.context.halves:
                lines.append(
                    "These are only the two halves of the items, so the test makes no finding."
                )
        yield "\n".join(lines)
    if analysis.regression:
        yield summary_text(analysis.regression)
    sentences = single_test_sentences(analysis)
    if sentences:
        yield summary_text(irt.Summary(SINGLE_TESTS_TITLE, notes=[*sentences, SINGLE_TESTS_NOTE]))
    if analysis.options:
        yield _verdicts_text(analysis)
        yield _findings_text(analysis)


def first_screen_text(paper: Paper) -> str:
    """Return the verdict on each scale and the things to do, with advice given as flags."""
    screen = study_summary(paper)
    notes, footnotes = (list(map(with_flags, texts)) for texts in (screen.notes, screen.footnotes))
    return str(replace(screen, notes=notes, footnotes=footnotes))


def brief_output(analysis: ModelAnalysis, paper: Paper | None) -> str:
    """Return only the verdicts and what needs attention, cut to fit on one screen."""
    if paper:
        lines = first_screen_text(paper).splitlines()
    else:
        lines = f"{_verdicts_text(analysis)}\n\n{_findings_text(analysis)}".splitlines()
    if len(lines) > _MAX_BRIEF_LINES and not paper:
        # Cut where a finding starts, so that none is broken off in the middle.
        starts = [k for k, line in enumerate(lines[:_MAX_BRIEF_LINES]) if line.startswith("- ")]
        n_kept = max(starts, default=_MAX_BRIEF_LINES - 1)
        lines = [*lines[:n_kept], "- And more."]
    return "\n".join([*lines, "", "Add --details to print the estimates and every test."])


def _verdicts_text(analysis: ModelAnalysis) -> str:
    """Return the headline, and each requirement with its verdict and evidence in three columns."""
    lines = ["Summary", "======="]
    if not analysis.after_repair:
        lines += textwrap.wrap(headline(analysis), LINE_WIDTH)
    lines += [*textwrap.wrap(sample_sentence(analysis), LINE_WIDTH), ""]
    width = 2 + max(10, *(len(requirement.verdict) for requirement in analysis.requirements))
    for requirement in analysis.requirements:
        first_columns = f"{requirement.name:<16}{requirement.verdict:<{width}}"
        lines += textwrap.wrap(
            with_flags(requirement.evidence),
            LINE_WIDTH,
            initial_indent=first_columns,
            subsequent_indent=" " * len(first_columns),
        )
    return "\n".join(lines)


def _findings_text(analysis: ModelAnalysis) -> str:
    """Return all the findings. They are what needs attention, unless a first screen follows."""
    sentences = attention_sentences(analysis)
    if analysis.scale:
        return summary_text(irt.Summary(ALL_FINDINGS_TITLE, notes=sentences))
    return summary_text(irt.Summary("What needs attention", notes=sentences + advice(analysis)))
