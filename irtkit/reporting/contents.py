"""What a report says: an analysis as sections."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version

import numpy as np
import pandas as pd

from irtkit.diagnostics.item_statistics import item_statistics
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.shared.describe import describe
from irtkit.diagnostics.shared.diagnostic import View
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.diagnostics.shared.members import taken_apart
from irtkit.fits.source import as_face
from irtkit.fits.tables import parameter_table
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.attention import FURTHER_NOTE, FURTHER_TITLE, further_sentences, sentences
from irtkit.reporting.document import Document, Section, Table
from irtkit.reporting.figures import figures
from irtkit.reporting.frequencies import frequency_tables
from irtkit.responses.derive import parts_of
from irtkit.responses.names import item_index
from irtkit.scoring.api import marginal_reliability
from irtkit.scoring.score_table import score_table
from irtkit.support.display import Summary, by_row
from irtkit.support.errors import InputError, counted, listing, silenced
from irtkit.support.notes import AboutData
from irtkit.support.version import __version__

_ROWS_ON_PAGES, _ROWS_IN_A_SHEET = 5000, 1_000_000
_ESTIMATORS = {
    "cml": "conditional ML",
    "jml": "joint ML",
    "mml": "marginal ML",
    "imported": "another program",
}


@dataclass(frozen=True, eq=False)
class Contents:
    """A `workbook` gets every row and column of each table, where pages get the readable ones."""

    analysis: Analysis
    full: bool
    workbook: bool

    def document(self, title: str) -> Document:
        sections = {
            "attention": self._attention(),
            **self._further(),
            "data": self._data(),
            "parameters": self._parameters(),
            "scores": self._scores(),
            **{name: self._test(name) for name in self.analysis.options},
            "settings": self._settings(),
        }
        if not self.workbook:
            for name, figure in figures(self.analysis, self._view):
                sections[name].figures.append(figure)
        return Document(title, [*sections.values(), *self._appendices()])

    @property
    def _view(self) -> View:
        most_rows = _ROWS_IN_A_SHEET if self.workbook else _ROWS_ON_PAGES
        return View(self.analysis.context, self.full, self.workbook, most_rows)

    def _test(self, name: str) -> Section:
        test = TESTS[name]
        if name in self.analysis.skipped:
            return Section(test.title, [f"Not done. {self.analysis.skipped[name]}"])
        page = test.page(self.analysis.results[name], self._view)
        section = _from_summary(page.summary)
        return replace(section, title=section.title or test.title, sentences=list(page.sentences))

    def _appendices(self) -> Iterator[Section]:
        for name, result in self.analysis.results.items():
            if self.full and (title := TESTS[name].frequencies):
                whole = _tables(
                    self._view.limited("Observed and expected people", result.frequencies)
                )
                yield Section(
                    title, tables=whole if self.workbook else frequency_tables(result.frequencies)
                )
        if self.full or self.workbook:
            scores = self._view.limited("Scores", by_row(self.analysis.scores))
            yield Section("Each person", tables=_tables(scores))

    def _attention(self) -> Section:
        note = (
            f"A finding has a p of {LEVEL} or less, adjusted for the number of items or pairs in "
            "its test, but not for the number of tests. In a large sample, judge its size too."
        )
        if any(TESTS[name].subject == "causes" for name in self.analysis.results):
            note = (
                "If the model fits, the chance that any cause is named is 5%. Effects are in units "
                "of theta."
            )
        notices = [f"Warning: {notice}" for notice in self.analysis.notices]
        return Section("What needs attention", sentences(self.analysis), notes=[*notices, note])

    def _further(self) -> dict[str, Section]:
        found = further_sentences(self.analysis)
        return {"further": Section(FURTHER_TITLE, found, notes=[FURTHER_NOTE])} if found else {}

    def _data(self) -> Section:
        source = self.analysis.source
        responses, fit = source.responses, source.fit
        counts, whole = responses.category_counts(responses.freq), taken_apart(responses)[0]
        answered, given = counts.sum(axis=1).astype(np.int64), whole.categories >= 0
        each = np.mean([row @ responses.freq for row in given])
        facts = {
            "Rows": f"{len(responses.index):,}",
            "People with any response": f"{responses.n:,}",
            "People with every response": f"{responses.freq[given.all(axis=0)].sum():,.0f}",
            "Items": f"{len(whole.names):,}",
            "Missing responses": f"{1 - each / max(responses.n, 1):.1%}",
        }
        by_code = pd.DataFrame(
            [
                {
                    f"code {code}": int(row[coding.codes.index(code)])
                    for code in coding.original_order
                }
                for coding, row in zip(responses.codings, counts, strict=True)
            ],
            item_index(responses.names),
        ).astype("Int64")
        labels = [item.label for item in source.items.items]
        totals = {"label": labels, "answered": answered, "missing": responses.n - answered}
        table = pd.concat([pd.DataFrame(totals, by_code.index), by_code], axis=1)
        notes = [
            *responses.notes,
            *(n for n in (fit.notes if fit else ()) if isinstance(n, AboutData)),
        ]
        backwards = [item.name for item in source.items.items if item.coding.reverse]
        if backwards and not fit:
            notes.append(f"Scored in reverse: {listing(backwards, 60)}.")
        notes += [f"{name}: {note}." for name, note in source.item_notes.items() if note]
        tables = [Table("People who gave each response", table), *self._classical()]
        return Section(
            "Data", [], facts, tables, notes or ["No row, item or category was dropped."]
        )

    def _classical(self) -> list[Table]:
        data, reading = taken_apart(self.analysis.source.responses)[0].as_data()
        try:
            with silenced():  # the caption and n tell who was left out
                table = item_statistics(data, **reading)
        except InputError:
            return []
        shown = table if self.workbook else table.loc[:, :"alpha_without"]
        return [Table("Classical statistics, of the people who answered every item", shown)]

    def _parameters(self) -> Section:
        source = self.analysis.source
        fit = source.fit
        summary = source.face.summary()
        section = _from_summary(summary)
        section.title, section.facts = "Parameters", {"Model": summary.title, **summary.facts}
        section.notes = [
            n
            for n in section.notes
            if n not in source.responses.notes and not isinstance(n, AboutData)
        ]
        if fit and (self.workbook or self.full):
            long = Table("Estimates with 95% limits", parameter_table(fit))
            section.tables = (
                [long, *section.tables[1:]] if self.workbook else [*section.tables, long]
            )
        return section

    def _scores(self) -> Section:
        analysis, source = self.analysis, self.analysis.source
        scores, people = analysis.scores, source.responses.freq
        section = Section("Scores", facts={"Method": analysis.method.upper()})
        summary = describe(scores.drop(columns="note"), people)
        section.tables.append(Table("The finite scores and their standard errors", summary))
        for note, n in pd.Series(people).groupby(scores["note"].to_numpy()).sum().items():
            if note and n:
                section.notes.append(f"{str(note).capitalize()}: {counted(n, 'person', 'people')}.")
        try:
            method = analysis.method if source.items.is_rasch else "eap"
            names = [part.name for part in parts_of(source.responses.coding_by_name)]
            table = score_table(as_face(source.given), method=method, items=names)
            caption = f"From the sum score to theta ({method.upper()})"
            section.tables.append(Table(caption, table.drop(columns="log_gamma", errors="ignore")))
            reliability = marginal_reliability(as_face(source.given), items=names)
            section.facts = {**section.facts, "Marginal reliability": f"{reliability:.3f}"}
        except InputError:
            pass  # several factors have neither, and groups or a bare Rasch model no reliability
        return section

    def _settings(self) -> Section:
        analysis, plan = self.analysis, self.analysis.context.plan
        source, libraries = analysis.source, ("numpy", "scipy", "pandas", "numba")
        fitted = "to these data" if source.fit else "beforehand"
        facts = {
            "irtkit": __version__,
            "Libraries": listing(f"{name} {version(name)}" for name in libraries),
            "Parameters": f"fitted {fitted} by {_ESTIMATORS[source.model.estimator]}",
            "Replicates": f"{plan.n:,}, unless a test gives its own number",
            "Seed": str(plan.seed),
            **analysis.settings,
        }
        for name, options in analysis.options.items():
            facts[name] = (
                listing(f"{key}={value!r}" for key, value in options.items()) or "defaults"
            )
        return Section("Settings", facts=facts)


def _tables(by_caption: Mapping[str, pd.DataFrame]) -> list[Table]:
    return [Table(caption, table) for caption, table in by_caption.items()]


def _from_summary(summary: Summary) -> Section:
    return Section(summary.title, [], summary.facts, _tables(summary.tables), list(summary.notes))
