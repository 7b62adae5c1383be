"""What a report says: the sections that a `ModelAnalysis` becomes, and their order.

`Contents.document` is the entry point, and most other methods of `Contents` each build one section.
The report opens with the verdict, what needs attention and tables of the requirements and items.
Then come the data, the parameters and the scores; a section for each test; the methods and
settings; and any appendices. The result is a `Document`, which knows nothing of file formats.
"""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.metadata import version

import numpy as np
import pandas as pd

from irtkit.diagnostics.registry import TESTS, Run
from irtkit.diagnostics.requirements.requirement import NOT_MET, ORDER, TARGETING
from irtkit.diagnostics.shared.describe import describe
from irtkit.diagnostics.shared.diagnostic import View
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.diagnostics.shared.members import member_responses_of
from irtkit.diagnostics.targeting import DEFAULT_MIN_RELIABILITY
from irtkit.diagnostics.verdict.scale import NOT_FIT
from irtkit.fits.source import Source, as_face, names_of_groups
from irtkit.fits.tables import parameter_table, wide_table
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.attention import (
    ALL_FINDINGS_TITLE,
    SINGLE_TESTS_NOTE,
    SINGLE_TESTS_TITLE,
    attention_sentences,
    searched_for_causes,
    single_test_sentences,
    warnings_about_fit,
)
from irtkit.reporting.data_section import data_section
from irtkit.reporting.document import MARK_SIGNS, Document, Section, Style, Table, printable
from irtkit.reporting.exam import Exam
from irtkit.reporting.figures import figures
from irtkit.reporting.first_screen import (
    headline,
    sample_sentence,
    scales_with_the_whole,
    total_sentences,
    verdict_method,
    verdict_rule,
    verdict_table,
)
from irtkit.reporting.frequencies import frequency_tables
from irtkit.reporting.item_design import Lltm
from irtkit.reporting.methods import methods_section
from irtkit.reporting.model_methods import ESTIMATOR_NAMES
from irtkit.reporting.overview import (
    FLAGGED,
    REQUIREMENT_RULES,
    advice,
    item_table,
    requirement_table,
)
from irtkit.reporting.regression import regression_method, regression_section
from irtkit.reporting.to_do import MAX_THINGS_TO_DO, to_do_for
from irtkit.responses.derive import parts_of
from irtkit.scoring.metric import T_SCORE, ZERO_TO_100_LABEL
from irtkit.scoring.reliability import (
    has_gaps,
    kept_by_factor,
    reliability_by_factor,
    reliability_text,
)
from irtkit.scoring.score_table import items_lacking_a_middle_sum, score_table
from irtkit.scoring.t_scores import t_score_caution
from irtkit.support.display import Summary, by_row
from irtkit.support.errors import InputError, counted, join_with_and, listing
from irtkit.support.notes import AboutData
from irtkit.support.version import __version__

# Long lists, such as those of people or pairs, are cut off after this many rows.
_MAX_ROWS_ON_PAGES = 5000
_MAX_ROWS_IN_WORKBOOK = 1_000_000
_MAX_WARNINGS_ON_THE_FIRST_SCREEN = 3
# On a metric with at least this many points for a unit of theta, one decimal is enough.
_MIN_SLOPE_FOR_ONE_DECIMAL = 5
# These say nothing about Rasch items, so only a workbook shows them there.
_NON_RASCH_PARAMETERS = ["slope", "guessing", "ceiling", "link"]


@dataclass(frozen=True, eq=False)
class Contents:
    """The builder of a report's document, for one form and one layout.

    `full` chooses the full form, which adds the frequency tables, every item's plots and every
    person's score. `layout` is one of:

    - "workbook": every row and column of each table, and no figures.
    - "pages": the rows and columns that suit a reader, with figures.
    - "manuscript": as "pages", with fewer decimals.
    """

    analysis: ModelAnalysis
    full: bool
    layout: str
    exam: Exam = field(default_factory=Exam)
    lltm: Lltm | None = None

    @property
    def is_workbook(self) -> bool:
        return self.layout == "workbook"

    def document(self, title: str) -> Document:
        """Build all the sections, and put them in the order of the layout.

        Each section has a key, by which figures and the links of tables refer to it.
        """
        if self.is_workbook:
            return Document(title, self._sheets())
        details = self.details(methods=self._methods())
        front = {
            "summary": self._summary(),
            "attention": self._attention(),
            "design": self.lltm.section(is_workbook=False) if self.lltm else None,
            "requirements": self.requirements(folded=False),
            "items": details.pop("items"),
            "regression": self._regression(),
            **self.exam.sections(is_workbook=False),
            "findings": self._all_findings(),
        }
        return Document.assemble(title, _without_none(front) | details, self.style())

    def details(self, methods: Section | None = None) -> dict[str, Section]:
        """Build the table of the items and all the sections after the findings, with figures."""
        analysis = self.analysis
        sections = _without_none(
            {
                "items": self.items(),
                "single_tests": self._single_tests(),
                **self._estimates(),
                "conversion": None if self.is_workbook else self._conversion(),
                **self._scale_checks(),
                **{run.key: self._test(run) for run in analysis.shown},
                "methods": methods,
                **self._back_matter(),
            }
        )
        if not self.is_workbook:
            for key, figure in figures(analysis, self._view):
                sections[key].figures.append(figure)
        return sections

    def _sheets(self) -> list[Section]:
        """Return a workbook's sheets.

        Users' programs may count on their positions, so the sheets of earlier releases come first.
        """
        runs = self.analysis.runs
        first_runs = [run for run in runs if run.is_first]
        sheets = [
            self._attention(),
            *self._estimates().values(),
            *(self._test(run) for run in first_runs if not TESTS[run.name].late_sheet),
            *self._back_matter().values(),
            self._summary(),
            self.items(),
            self._single_tests(),
            *(self._test(run) for run in first_runs if TESTS[run.name].late_sheet),
            *self._scale_checks().values(),
            self._methods(),
            *(
                replace(self._test(run), title=f"DIF by {run.covariate}")
                for run in runs
                if not run.is_first
            ),
            self._regression(),
            *self.exam.sections(is_workbook=True).values(),
            self.lltm.section(is_workbook=True) if self.lltm else None,
        ]
        return [sheet for sheet in sheets if sheet]

    def _estimates(self) -> dict[str, Section]:
        scale = self.analysis.scale if self.analysis.after_repair else None
        before_repair = Source.of(scale.initial.record) if scale else None
        return {
            "data": data_section(self.analysis.source, self.is_workbook, before_repair),
            "parameters": self._parameters(),
            "scores": self._scores(),
        }

    def _scale_checks(self) -> dict[str, Section | None]:
        return {"targeting": self._targeting(), "scalability": self._scalability()}

    def _back_matter(self) -> dict[str, Section]:
        appendices = {appendix.title: appendix for appendix in self._appendices()}
        return {"settings": self._settings(), **appendices}

    def _methods(self) -> Section:
        analysis = self.analysis
        more = [verdict_method(analysis.limits)] if analysis.scale else []
        if analysis.regression:
            more.append(regression_method(analysis.regression))
            if "person" in analysis.regression.sds.index and not analysis.source.responses.sampling:
                more.append(
                    "The items were calibrated and tested as if each row were a person, although "
                    "people were measured repeatedly."
                )
        if self.lltm:
            more.append(self.lltm.methods())
        return methods_section(analysis, more + self.exam.methods())

    def _regression(self) -> Section | None:
        result = self.analysis.regression
        return regression_section({None: result}) if result else None

    def style(self) -> Style:
        """Return the style of the tables, which must know the user's names to leave them alone."""
        source = self.analysis.source
        original_items = member_responses_of(source.responses)[0].names
        names = [*source.item_notes, *original_items, *source.model.factors]
        user_names = {printable(name) for name in names} - {"theta"}
        return Style(user_names, self.layout == "manuscript", names_of_groups(source.calibration))

    @cached_property
    def _view(self) -> View:
        """The settings that tell each test how much of its result to show."""
        analysis = self.analysis
        max_rows = _MAX_ROWS_IN_WORKBOOK if self.is_workbook else _MAX_ROWS_ON_PAGES
        return View(analysis.context, self.full, self.is_workbook, max_rows, analysis.flagged)

    def _summary(self) -> Section:
        """Build the overall verdict, with a row for the scale and for each of any subscales."""
        analysis = self.analysis
        study = analysis.study
        about = [sample_sentence(analysis), *self.exam.opening()]
        about += [self.lltm.opening()] if self.lltm else []
        tables = []
        if study:
            about += total_sentences(study)
            tables.append(verdict_table(scales_with_the_whole(study), exact=self.is_workbook))
        if self.is_workbook:  # This sheet has always begun with the requirements.
            tables.insert(0, requirement_table(analysis))
            return Section("Summary", [headline(analysis)], tables=tables, notes=about)
        return Section(
            "Summary", [headline(analysis), " ".join(about)], tables=tables, folded=False
        )

    def requirements(self, folded: bool) -> Section:
        table = requirement_table(self.analysis)
        return Section("Requirements", tables=[table], notes=[REQUIREMENT_RULES], folded=folded)

    def items(self) -> Section:
        """Build the table with a row for each item, and its legend."""
        table = item_table(self.analysis)
        legend = []
        if table.marks:
            legend.append(
                f"{MARK_SIGNS[True]} marks a finding, and {MARK_SIGNS[False]} a doubt or a finding "
                "that is too small to matter."
            )
        if table.frame.isin([FLAGGED]).any(axis=None):
            legend.append(
                "An item is flagged if one of the separate tests rejects it, but the search for "
                "causes of misfit does not blame it."
            )
        legend.append(
            "An item's location is the mean of its thresholds. For an item of a dependent set, it "
            "is the theta at which the lowest and the highest response are equally likely. H is "
            "Loevinger's coefficient of scalability."
        )
        return Section("Items", tables=[table], notes=[" ".join(legend)], folded=False)

    def _targeting(self) -> Section | None:
        """Build the comparison of the people with the thresholds. Several factors have none."""
        table = self.analysis.evidence.tests.targeting_table
        if table is None:
            return None
        note = (
            f"Reliable means a reliability of {DEFAULT_MIN_RELIABILITY} or more. Means, SDs, "
            "thresholds and the reliable range are in units of theta."
        )
        if has_gaps(self.analysis.source):
            note += " Reliability is that of the items that each person answered."
        if self.is_workbook:
            tables = [Table("People's thetas compared with the items' thresholds", table)]
        else:
            tables = [
                Table(
                    "People's thetas compared with the items' thresholds", table.loc[:, :"offset"]
                ),
                Table("Floor, ceiling and reliability", table.loc[:, "floor":]),
            ]
        return Section("Targeting", tables=tables, notes=[note])

    def _scalability(self) -> Section | None:
        scalability = self.analysis.scalability
        return _section_from_summary(scalability.summary()) if scalability else None

    def _test(self, run: Run) -> Section:
        """Build one test's section: what the test chooses to show, or why it was not done."""
        if run.refusal:
            return Section(run.title, [f"Not done. {run.refusal}"])
        page = TESTS[run.name].page(run.result, replace(self._view, context=run.context))
        section = _section_from_summary(page.summary)
        # The Data section has the notes about the data.
        about_data = self.analysis.source.responses.notes
        section.notes = [note for note in section.notes if note not in about_data]
        title = section.title or TESTS[run.name].title
        if not self.is_workbook:
            # A caption must make sense alone once its table is copied into a paper.
            section.tables = [
                replace(table, caption=f"{run.title}. {table.caption}") for table in section.tables
            ]
            title += "" if run.covariate is None else f" ({run.covariate})"
        return replace(section, title=title, sentences=list(page.sentences))

    def _appendices(self) -> Iterator[Section]:
        """Yield the tests' observed and expected frequencies, and then each person's score.

        Both belong to the full form, but a workbook always has the scores.
        """
        for name, result in self.analysis.results.items():
            title = TESTS[name].frequencies
            if not (self.full and title):
                continue
            if self.is_workbook:
                caption = "Observed and expected numbers of people"
                tables = _tables(self._view.truncated_table(caption, result.frequencies))
            else:
                tables = frequency_tables(result.frequencies)
            yield Section(title, tables=tables)
        if self.full or self.is_workbook:
            scores = self._view.truncated_table("Scores", by_row(self.analysis.scores))
            yield Section("Each person", tables=_tables(scores))

    def _attention(self) -> Section:
        """Build the things to do. Pages have at most five, and a workbook has every finding too."""
        analysis = self.analysis
        notes = [f"Warning: {notice}" for notice in analysis.notices]
        to_do = to_do_for(analysis)
        if to_do:
            to_do = replace(to_do, first=self.exam.things_to_do())
            sentences = to_do.first_screen()
            warnings = warnings_about_fit(analysis)[:_MAX_WARNINGS_ON_THE_FIRST_SCREEN]
            warnings = to_do.still_open([*notes, *warnings])
            notes = [*to_do.notes(), *warnings, verdict_rule(analysis.limits)]
        else:
            sentences = [*self.exam.things_to_do(), *self._findings[:MAX_THINGS_TO_DO]]
            if len(self._findings) > MAX_THINGS_TO_DO and not self.is_workbook:
                notes.append(f'The section "{ALL_FINDINGS_TITLE}" has the rest.')
            notes.append(self._error_rate)
        if self.is_workbook:
            sentences = list(dict.fromkeys([*sentences, *self._findings]))
        return Section("What needs attention", sentences, notes=notes, folded=False, bulleted=True)

    @cached_property
    def _findings(self) -> list[str]:
        """All the findings and the advice, apart from the things to do of a verdict."""
        to_do = to_do_for(self.analysis)
        more = to_do.sentences()[MAX_THINGS_TO_DO:] if to_do else advice(self.analysis)
        return attention_sentences(self.analysis) + more

    @property
    def _error_rate(self) -> str:
        if searched_for_causes(self.analysis):
            return (
                "If the model fits, the chance that any cause of misfit is wrongly reported is 5%. "
                "Effects are in units of theta."
            )
        return (
            f"A finding has a p of {ALPHA} or less, adjusted for the number of items or pairs in "
            "its test, but not for the number of tests. In a large sample, judge its size too."
        )

    def _all_findings(self) -> Section | None:
        """Build the list of the findings that the first screen has no room for."""
        sentences = self._findings if self.analysis.study else self._findings[MAX_THINGS_TO_DO:]
        if not sentences:
            return None
        return Section(ALL_FINDINGS_TITLE, sentences, notes=[self._error_rate], bulleted=True)

    def _single_tests(self) -> Section | None:
        """Build the list of the separate tests' findings, if `_attention` has left any out."""
        sentences = single_test_sentences(self.analysis)
        if not sentences:
            return None
        return Section(SINGLE_TESTS_TITLE, sentences, notes=[SINGLE_TESTS_NOTE], bulleted=True)

    def _parameters(self) -> Section:
        """Build the section of estimates from the summary that the Fit or Model prints.

        The summary's first table holds the item parameters, and is adapted to the layout.
        """
        source = self.analysis.source
        fit = source.fit
        summary = source.face.summary()
        section = _section_from_summary(summary)
        section.title = "Parameters"
        section.facts = {"Model": summary.title, **summary.facts}
        # The Data section has the notes about the data.
        section.notes = [
            note
            for note in section.notes
            if note not in source.responses.notes and not isinstance(note, AboutData)
        ]
        if fit and self.layout == "manuscript":
            # Cells of the form "estimate (SE)" are text already, so the manuscript's style cannot
            # round them. The table is made again with two decimals.
            first = section.tables[0]
            if "codes" in first.frame and "link" not in first.frame:
                section.tables[0] = Table(first.caption, wide_table(fit, 2))
        rasch_parameters_only = source.items.is_rasch and not self.is_workbook
        if rasch_parameters_only:
            frame = section.tables[0].frame.drop(columns=_NON_RASCH_PARAMETERS, errors="ignore")
            section.tables[0] = Table(section.tables[0].caption, frame)
        if fit and (self.is_workbook or self.full):
            frame = parameter_table(fit)  # a row for each parameter
            if rasch_parameters_only:
                is_shown = ~frame["parameter"].isin(_NON_RASCH_PARAMETERS)
                frame = frame[is_shown].reset_index(drop=True)
            with_limits = Table("Estimates with 95% confidence limits", frame)
            if self.is_workbook:
                section.tables = [with_limits, *section.tables[1:]]
            else:
                section.tables = [*section.tables, with_limits]
        return section

    def _scores(self) -> Section:
        """Build the description of the people's scores, with their marginal reliability."""
        analysis = self.analysis
        source, scores = analysis.source, analysis.scores
        people_per_row = source.responses.freq
        distribution = describe(scores.drop(columns="note"), people_per_row)
        tables = [Table("The finite scores and their standard errors", distribution)]

        notes = []
        people_by_note = pd.Series(people_per_row).groupby(scores["note"].to_numpy()).sum()
        for note, n_people in people_by_note.items():
            if note and n_people:
                notes.append(f"{counted(n_people, 'person', 'people')}: {note}.")

        facts = {"Method": analysis.method.upper()}
        if analysis.metric is not None:
            facts["Metric"] = analysis.score_metric.label
            caution = analysis.score_metric == T_SCORE and t_score_caution(source.calibration)
            if caution:
                notes.append(caution)
        if analysis.prior is not None:
            facts["Prior"] = "normal, mean {}, SD {}".format(*analysis.prior)
        if self.is_workbook:  # the other layouts have this table in a section of its own
            conversion = self._sum_score_table()
            if conversion is not None:
                method, table = conversion
                tables.append(Table(f"From the sum score to theta ({method.upper()})", table))
        # A Rasch model without a population has no marginal reliability.
        with suppress(InputError):
            by_factor = reliability_by_factor(source.calibration, self._item_columns)
            factors = source.model.factors
            as_answered = by_factor * kept_by_factor(source)
            facts["Marginal reliability"] = reliability_text(as_answered, factors, 3)
            if has_gaps(source):
                notes.append(
                    "The reliability is that of the items that each person answered. For a fully "
                    f"answered test it is {reliability_text(by_factor, factors, 3)}."
                )
        return Section("Scores", facts=facts, tables=tables, notes=[*self._caution(), *notes])

    def _caution(self) -> list[str]:
        """Return a warning if the first screen does not clear these scores for use."""
        analysis = self.analysis
        scale = analysis.scale
        if scale is None:
            verdicts = {each.name: each.verdict for each in analysis.requirements}
            failed = [
                n for n, v in verdicts.items() if v == NOT_MET and n not in (ORDER, TARGETING)
            ]
            if not failed:
                return []
            return [
                f"Use these scores with care: the model fails on {join_with_and(failed).lower()}."
            ]
        if scale.verdict == NOT_FIT:
            return [f"Do not use these scores: the scale is not fit for use. {scale.note}"]
        causes = scale.remaining if analysis.after_repair else scale.causes
        if not any(map(scale.matters, causes)):
            return []
        if analysis.after_repair:
            return ["Use these scores with care: some misfit that matters was not repaired."]
        return [
            "Do not use these scores as they stand: they come from the model before its repair. "
            "The function analyze gives the repaired scale, with its own conversion table."
        ]

    @property
    def _item_columns(self) -> list[Hashable]:
        """The names of the user's columns from which the model's items are made."""
        return [part.name for part in parts_of(self.analysis.source.responses.coding_by_name)]

    def _sum_score_table(self) -> tuple[str, pd.DataFrame] | None:
        """Return a scoring method and the score that it gives each sum, or None if there is none.

        Under a Rasch model the sum is sufficient for theta, so the report's own method serves. Any
        other model gets the posterior mean given the sum. The table is on the line of the report's
        scores, although "0-100" would have other ends under another method.
        """
        analysis = self.analysis
        source = analysis.source
        method = analysis.method if source.items.is_rasch else "eap"
        metric = analysis.score_metric
        try:
            table = score_table(
                as_face(source.calibration),
                method=method,
                items=self._item_columns,
                metric=(metric.intercept, metric.slope),
                prior=analysis.prior,
            )
        except InputError:
            return None
        return method, table.drop(columns="log_gamma", errors="ignore")

    def _conversion(self) -> Section | None:
        """Build the page that converts sum scores to scores, with the limits score ± 1.96 SE."""
        conversion = self._sum_score_table()
        if conversion is None:
            return None
        method, table = conversion
        metric = self.analysis.score_metric
        half_width = 1.96 * table["se"].where(np.isfinite(table["theta"]))
        table.insert(3, "lower", table["theta"] - half_width)
        table.insert(4, "upper", table["theta"] + half_width)
        if abs(metric.slope) >= _MIN_SLOPE_FOR_ONE_DECIMAL:
            for name in ("theta", "se", "lower", "upper"):
                table[name] = [f"{value:z.1f}".replace("nan", "-") for value in table[name]]
        # The sum of the user's codes is shown only if it exists and differs from the sum score.
        code_sums = table["code_sum"]
        if code_sums.isna().all() or (code_sums == table.index.get_level_values(-1)).all():
            table = table.drop(columns="code_sum")
        source = self.analysis.source
        reverse = [part.name for part in parts_of(source.items.codings) if part.reverse]
        note = (
            "This table is only for people who answered every item. The sum score counts each "
            "item's categories from 0, after any reversal, collapsing or recoding. The limits lie "
            "1.96 standard errors below and above the estimate."
        )
        if reverse:
            note += f" Count {listing(reverse, 60)} in reverse."
        if items_lacking_a_middle_sum(source.items):
            note += (
                " Nobody had some of the possible sums within a testlet, so the table is "
                "interpolated, and can differ slightly from a person's own score."
            )
        if not self.analysis.source.items.is_rasch:
            note += (
                " Under this model people with the same sum can differ in theta, so a score from "
                "the whole pattern of answers is more precise."
            )
        if metric.label == ZERO_TO_100_LABEL and method != self.analysis.method:
            note += (
                f" The metric is that of the report's {self.analysis.method.upper()} scores, so "
                "this table need not end at 0 and 100."
            )
        caption = f"From the sum score to the {method.upper()} score"
        return Section(
            "Conversion table",
            self._caution(),
            tables=[Table(caption, table.rename(columns={"theta": metric.label}))],
            notes=[note],
            starts_page=True,
        )

    def _settings(self) -> Section:
        """Build the record of the versions, the seed and each test's options."""
        analysis = self.analysis
        source, plan = analysis.source, analysis.context.plan
        libraries = ("numpy", "scipy", "pandas", "numba")
        when_fitted = "to these data" if source.fit else "beforehand"
        estimator, _ = ESTIMATOR_NAMES[source.model.estimator]
        facts = {
            "irtkit": __version__,
            "Libraries": listing(f"{name} {version(name)}" for name in libraries),
            "Parameters": f"fitted {when_fitted} by {estimator}",
            "Replicates": f"{plan.n:,}, unless a test gives its own number",
            "Seed": str(plan.seed),
            **analysis.settings,
        }
        for name, options in analysis.options.items():
            arguments = listing(f"{key}={value!r}" for key, value in options.items())
            facts[name] = arguments or "defaults"
        return Section("Settings", facts=facts)


def _without_none(sections: Mapping[str, Section | None]) -> dict[str, Section]:
    return {key: section for key, section in sections.items() if section is not None}


def _tables(by_caption: Mapping[str, pd.DataFrame]) -> list[Table]:
    return [Table(caption, table) for caption, table in by_caption.items()]


def _section_from_summary(summary: Summary) -> Section:
    tables = _tables(summary.tables)
    return Section(summary.title, facts=summary.facts, tables=tables, notes=list(summary.notes))
