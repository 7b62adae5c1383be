"""The report of a whole questionnaire: a paper's worth first, and the details in an appendix.

The front has the first screen, the methods, the results, the steps, and each final scale's items
and conversion table. The appendix has what `contents.py` says of single models: of each final one,
or for the command without --repair, of the first fit of all the items.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from irtkit.diagnostics.verdict.study import Study
from irtkit.fits.fit import Fit
from irtkit.regression.result import LatentRegression
from irtkit.reporting.analysis import ModelAnalysis, Tests, analyse
from irtkit.reporting.attention import warnings_about_fit
from irtkit.reporting.contents import Contents
from irtkit.reporting.document import Document, Section, Style, Table, printable
from irtkit.reporting.exam import Exam
from irtkit.reporting.figures import structure_figures
from irtkit.reporting.first_screen import (
    study_headline,
    study_sample_sentence,
    total_sentences,
    verdict_rule,
    verdict_table,
)
from irtkit.reporting.paper_text import appendix_methods, methods_paragraphs, results_paragraphs
from irtkit.reporting.references import cited_in
from irtkit.reporting.regression import regression_method, regression_section
from irtkit.reporting.study_tables import findings_frame, steps_for_pages, steps_frame
from irtkit.reporting.to_do import MAX_THINGS_TO_DO, ToDo
from irtkit.responses.keywords import Keywords
from irtkit.scoring.metric import MetricSpec, Prior
from irtkit.support.display import by_row

_MAIN_FIGURE = "People and thresholds"
_MAX_THRESHOLDS_IN_FRONT = 10
_STEPS_NOTE = (
    "Each row describes the model after that step. The correlation of the scores compares a step "
    "with the one before it, and so does any change in a difference between groups, which is in "
    "SDs. A testlet, a term for a dependent pair or a split for DIF changes the items from which "
    "RMSEA and SRMSR are computed, so these can rise after a sound repair."
)


def analyse_final_fits(
    study: Study,
    tests: Tests,
    *,
    method: str | None = None,
    metric: MetricSpec = None,
    prior: Prior = None,
    options: Mapping[str, Mapping[str, object]] | None = None,
    only_if_they_apply: bool = False,
) -> dict[Hashable, ModelAnalysis]:
    """Score and test each scale's final fit. The search has been run, and is not repeated."""
    if isinstance(tests, list | tuple) and not tests:
        # This takes no time, and the first screen draws on it.
        tests, only_if_they_apply = ["threshold_order"], True
    settings = study.settings
    analyses = {}
    for name, scale in study.scales.items():
        analysis = analyse(
            Fit(scale.final.record),
            None,
            Keywords(),
            settings.plan,
            usual_replicates=False,  # These tests decide nothing, so a close p is not pursued.
            tests=tests,
            scales=None,
            method=method,
            metric=metric,
            prior=prior,
            options=options,
            limits=settings.limits,
            group=settings.group,
            without=("locate_misfit", "martin_lof"),
            only_if_they_apply=only_if_they_apply,
        )
        analyses[name] = replace(analysis, scale=scale, after_repair=True)
    return analyses


def describe_final_fits(
    study: Study, method: str | None = None, metric: MetricSpec = None
) -> dict[Hashable, ModelAnalysis]:
    """Analyse the final fits as far as a first screen needs, which takes no bootstrap."""
    return analyse_final_fits(study, [], method=method, metric=metric)


@dataclass(frozen=True, eq=False)
class Paper:
    """A study with the analysis of each final fit, and all else that its report says."""

    study: Study
    finals: Mapping[Hashable, ModelAnalysis]
    regressions: Mapping[Hashable, LatentRegression] = field(default_factory=dict)
    # The analysis of the first fit of all the items, if the appendix is to have that.
    first: ModelAnalysis | None = None
    # The code or the command that repeats the analysis, and the warnings that it gave.
    code: str = ""
    notices: Sequence[str] = ()
    exam: Exam = field(default_factory=Exam)

    @property
    def to_do(self) -> ToDo:
        scales = list(self.study.scales.values())
        return ToDo(self.study, scales, self.finals, repaired=True, first=self.exam.things_to_do())

    def document(self, title: str, full: bool, layout: str) -> Document:
        """Build the report for one form and one layout, as `Contents` does."""
        contents = {name: Contents(final, full, layout) for name, final in self.finals.items()}
        if layout == "workbook":
            return Document(title, list(self._sheets(contents, full)))
        sections = {
            "summary": self._summary(exact=False),
            "attention": self._attention(),
            "methods": self._methods(),
            "results": self._results(),
        }
        if self.regressions:
            sections["regression"] = self._regression()
        sections |= self.exam.sections(is_workbook=False)
        details = {name: each.details() for name, each in contents.items()}
        for number, name in enumerate(contents):
            items = details[name].pop("items")
            # The plots of items that misfit go with the tests, in the appendix.
            if items.figures:
                details[name]["item_plots"] = Section("Plots of item fit", figures=items.figures)
            items = replace(items, title="Final items", figures=[])
            targeting = details[name].get("targeting")
            if targeting:
                items.figures = [f for f in targeting.figures if f.caption == _MAIN_FIGURE]
                targeting.figures = [f for f in targeting.figures if f.caption != _MAIN_FIGURE]
            parameters = details[name]["parameters"]
            estimates = parameters.tables[0]
            abridged = _without_long_testlets(estimates)
            items.tables.append(abridged or parameters.tables.pop(0))
            front = {"items": items}
            if "conversion" in details[name]:
                conversion = details[name].pop("conversion")
                front["conversion"] = replace(conversion, starts_page=False)
            sections |= self._of_scale(number, name, front)

        sections["appendix"] = self._all_findings()
        sections |= self._appendix_methods()
        if self.first:
            first = Contents(self.first, full, layout)
            of_first = {"requirements": first.requirements(folded=True), **first.details()}
            of_first["items"].folded = True
            of_first.pop("conversion", None)  # The final scales have theirs.
            sections |= _named(len(contents), "First fit", of_first)
        else:
            for number, (name, each) in enumerate(contents.items()):
                appendix = {"requirements": each.requirements(folded=True), **details[name]}
                sections |= self._of_scale(number, name, appendix)
        return Document.assemble(title, sections, self._style(contents, layout))

    def _sheets(self, contents: Mapping[Hashable, Contents], full: bool) -> Iterator[Section]:
        """Yield a workbook's sheets. Those of the first fit keep their released places."""
        if self.first:
            yield from Contents(self.first, full, "workbook").document("").sections
        else:
            yield self._summary(exact=True)
            yield self._attention()
            scores = by_row(scores_side_by_side({n: f.scores for n, f in self.finals.items()}))
            scores.columns = [f"{name} {column}" for name, column in scores.columns]
            yield Section("Each person", tables=[Table("Scores", scores)])
        yield Section("Steps", tables=[Table("Steps", steps_frame(self.study))])
        yield Section("Findings", tables=[Table("Findings", findings_frame(self.study))])
        yield replace(self._methods(), title="Methods of the repair" if self.first else "Methods")
        yield from () if self.first else self._appendix_methods().values()
        yield Section(
            "Results", results_paragraphs(self.study, self.finals), tables=self._relation()
        )
        if self.regressions:
            yield self._regression()
        for name, each in contents.items():
            sheets = each.details()
            if self.first:
                sheets = {key: sheets[key] for key in ("items", "parameters", "scores")}
            else:
                sheets["requirements"] = each.requirements(folded=True)
                del sheets["Each person"]
            label = str(name) if self.study.has_subscales else "Final"
            yield from _named(0, label, sheets).values()
        yield from self.exam.sections(is_workbook=True).values()

    def _of_scale(
        self, number: int, name: Hashable, sections: Mapping[str, Section]
    ) -> dict[str, Section]:
        return _named(number, str(name) if self.study.has_subscales else "", sections)

    def _style(self, contents: Mapping[Hashable, Contents], layout: str) -> Style:
        names = {printable(name) for name in self.study.scales}
        for each in contents.values():
            names.update(each.style().user_names)
        if self.first:
            names.update(Contents(self.first, False, layout).style().user_names)
        return Style(names, manuscript=layout == "manuscript")

    def opening(self) -> list[str]:
        """Return the sentences above the table of verdicts."""
        sample = study_sample_sentence(self.study, list(self.finals.values()))
        return [
            study_headline(self.study),
            " ".join([sample, *total_sentences(self.study), *self.exam.opening()]),
        ]

    def _summary(self, exact: bool) -> Section:
        table = verdict_table(list(self.study.scales.values()), exact)
        return Section("Summary", self.opening(), tables=[table], folded=False)

    def _attention(self) -> Section:
        notes = [
            *self.to_do.notes(),
            *(f"Warning: {notice}" for notice in self.to_do.still_open(self.notices)),
            verdict_rule(self.study.settings.limits),
        ]
        sentences = self.to_do.first_screen()
        return Section("What needs attention", sentences, notes=notes, folded=False, bulleted=True)

    def _methods(self) -> Section:
        paragraphs = methods_paragraphs(self.study, self.finals)
        if self.regressions:
            paragraphs.append(regression_method(next(iter(self.regressions.values()))))
        paragraphs += filter(None, [" ".join(self.exam.methods())])
        references = cited_in(" ".join(paragraphs))
        return Section("Methods", paragraphs, notes=references, code=self.code, folded=False)

    def _appendix_methods(self) -> dict[str, Section]:
        if self.first:
            paragraphs = appendix_methods([self.first], "the first fit of all the items")
        else:
            paragraphs = appendix_methods(list(self.finals.values()), "each final model")
        section = Section(
            "Methods of the appendix", paragraphs, notes=cited_in(" ".join(paragraphs))
        )
        return {"appendix_methods": section} if paragraphs else {}

    def _results(self) -> Section:
        steps = Table("The steps from the first to the final model", steps_for_pages(self.study))
        paragraphs = results_paragraphs(self.study, self.finals)
        tables = [*self._relation(), steps]
        section = Section("Results", paragraphs, tables=tables, notes=[_STEPS_NOTE], folded=False)
        # One search covers all the items if they were fitted together, or are a single scale.
        study = self.study
        scale = study.whole or (None if study.has_subscales else next(iter(study.scales.values())))
        if scale and scale.repair.first_search and not self.first:
            section.figures += structure_figures(scale.repair.first_search, scale.initial.record)
        return section

    def _relation(self) -> list[Table]:
        relation = self.study.relation
        if relation is None:
            return []
        frame = self.study.correlations.rename_axis(columns=None)
        frame.insert(len(frame.columns), "added_value", relation.added_value.to_numpy(), True)
        caption = "Latent correlations, and each scale's added value over the total"
        return [Table(caption, frame)]

    def _regression(self) -> Section:
        by_scale = self.regressions
        if not self.study.has_subscales:
            by_scale = {None: next(iter(by_scale.values()))}
        return regression_section(by_scale)

    def _all_findings(self) -> Section:
        """Build the appendix's first section: every finding, and the advice that found no room."""
        sentences = self.to_do.sentences()[MAX_THINGS_TO_DO:]
        for name, scale in self.study.scales.items():
            prefix = f"{name}: " if self.study.has_subscales else ""
            for cause in scale.causes:
                step = scale.step_for(cause)
                if step is None and cause.needs_repair and not scale.matters(cause):
                    outcome = "It shifts the scores too little to matter."
                elif step is None:
                    outcome = cause.what_to_do()
                elif step.declined:
                    outcome = f"It was not repaired, since {step.declined}."
                else:
                    outcome = f"We {step.change}."
                sentences.append(f"{prefix}{cause.statement()}. {outcome}")
            cautions = warnings_about_fit(self.finals[name])
            sentences += [prefix + caution for caution in cautions]
        notes = []
        if self.first:
            notes.append(
                "The sections below describe the first fit of all the items, before any repair. A "
                "model that this command saved is also that first fit. Add --repair to describe "
                "and save the final scales instead."
            )
        sentences = sentences or ["No cause of misfit stands out."]
        return Section(
            "Appendix: all findings", sentences, notes=notes, bulleted=True, starts_page=True
        )


def _without_long_testlets(estimates: Table) -> Table | None:
    """Return the table without the thresholds of long testlets, or None if it has none."""
    frame = estimates.frame.copy()
    thresholds = [name for name in frame if str(name).startswith("threshold")]
    is_long = (frame[thresholds] != "").sum(axis="columns") > _MAX_THRESHOLDS_IN_FRONT
    if is_long.all() or not is_long.any() or "note" not in frame:
        return None
    frame.loc[is_long, [*thresholds, "codes"]] = ""
    frame.loc[is_long, "note"] = "its thresholds are in the appendix"
    unused = [name for name in thresholds if (frame[name] == "").all()]
    return Table(estimates.caption, frame.drop(columns=unused))


def scores_side_by_side(by_scale: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Join tables of `score` into one, with the columns (scale, "theta") and (scale, "se")."""
    columns = {
        (name, column): table[column].to_numpy()
        for name, table in by_scale.items()
        for column in ("theta", "se")
    }
    joined = pd.DataFrame(columns, next(iter(by_scale.values())).index)
    return joined.rename_axis(columns=["scale", None])


def _named(number: int, label: str, sections: Mapping[str, Section]) -> dict[str, Section]:
    """Return one model's sections under keys of their own, and with `label` in every title."""
    prefix = f"{label}: " if label else ""

    def renamed(table: Table) -> Table:
        links = [f"{number} {key}" if key else None for key in table.links]
        return replace(table, caption=prefix + table.caption, links=links)

    return {
        f"{number} {key}": replace(
            section,
            title=prefix + section.title,
            tables=[renamed(table) for table in section.tables],
            figures=[replace(each, caption=prefix + each.caption) for each in section.figures],
        )
        for key, section in sections.items()
    }
