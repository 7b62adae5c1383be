"""What a report says: an analysis as sections."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version

import numpy as np
import pandas as pd

from irtkit.diagnostics.item_statistics import item_statistics
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.shared.describe import describe
from irtkit.diagnostics.shared.diagnostic import View
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.diagnostics.shared.members import taken_apart
from irtkit.diagnostics.targeting import RELIABILITY
from irtkit.fits.source import as_face
from irtkit.fits.tables import parameter_table, wide_table
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.attention import FURTHER_NOTE, FURTHER_TITLE, further_sentences, sentences
from irtkit.reporting.document import SIGNS, Document, Section, Style, Table, printable
from irtkit.reporting.figures import figures
from irtkit.reporting.frequencies import frequency_tables
from irtkit.reporting.methods import ESTIMATORS, methods_section
from irtkit.reporting.overview import RULES, advice, headline, item_table, requirement_table
from irtkit.responses.derive import parts_of
from irtkit.responses.names import item_index
from irtkit.scoring.api import marginal_reliability
from irtkit.scoring.metric import Metric
from irtkit.scoring.score_table import score_table
from irtkit.support.display import Summary, by_row
from irtkit.support.errors import InputError, counted, listing, silenced
from irtkit.support.notes import AboutData
from irtkit.support.version import __version__

_ROWS_ON_PAGES, _ROWS_IN_A_SHEET = 5000, 1_000_000
_COARSE_METRIC = 5  # points for a unit of theta, from which one decimal is enough
_NOT_OF_RASCH = ["slope", "guessing", "ceiling", "link"]


@dataclass(frozen=True, eq=False)
class Contents:
    """A "workbook" gets every row and column of each table, where "pages" get the readable ones,
    and a "manuscript" those with fewer digits."""

    analysis: Analysis
    full: bool
    kind: str

    @property
    def workbook(self) -> bool:
        return self.kind == "workbook"

    def document(self, title: str) -> Document:
        analysis = self.analysis
        first = {"summary": self._summary(), "items": self._items()}
        more = {"targeting": self._targeting(), "scalability": self._scalability()}
        tests = {name: self._test(name) for name in analysis.options}
        core = {"data": self._data(), "parameters": self._parameters(), "scores": self._scores()}
        methods, last = methods_section(analysis), {"settings": self._settings()}
        last |= {own.title: own for own in self._appendices()}
        if self.workbook:  # Programs may count on the places of the older sheets.
            late = {name: tests.pop(name) for name in list(tests) if TESTS[name].late_sheet}
            sheets = {"attention": self._attention(), **core, **tests, **last}
            sheets |= {**first, **self._further(), **late, **_present(more), "methods": methods}
            return Document(title, list(sheets.values()))
        sections = {
            "summary": first["summary"],
            "attention": self._attention(),
            "items": first["items"],
        }
        sections |= {
            **self._further(),
            **core,
            **_present({"conversion": self._conversion(), **more}),
        }
        sections |= {**tests, "methods": methods, **last}
        for name, figure in figures(analysis, self._view):
            sections[name].figures.append(figure)
        source = analysis.source
        names = [*source.item_notes, *taken_apart(source.responses)[0].names, *source.model.factors]
        return Document.finished(
            title, sections, Style({*map(printable, names)} - {"theta"}, self.kind == "manuscript")
        )

    @cached_property
    def _view(self) -> View:
        most_rows = _ROWS_IN_A_SHEET if self.workbook else _ROWS_ON_PAGES
        analysis = self.analysis
        return View(analysis.context, self.full, self.workbook, most_rows, analysis.flagged)

    def _summary(self) -> Section:
        table = requirement_table(self.analysis)
        return Section("Summary", [headline(self.analysis)], tables=[table], folded=False)

    def _items(self) -> Section:
        table = item_table(self.analysis)
        key = f"{SIGNS[True]} marks a finding, and {SIGNS[False]} a doubt. " * bool(table.marks)
        key += "The location is the mean threshold. H is Loevinger's."
        return Section("Items", tables=[table], notes=[key, RULES], folded=False)

    def _targeting(self) -> Section | None:
        if (table := self.analysis.evidence.targeting) is None:
            return None
        note = f"Reliable means a reliability of {RELIABILITY} or more. All is in units of theta."
        tables = [
            Table("People against items", table if self.workbook else table.loc[:, :"offset"])
        ]
        if not self.workbook:
            tables.append(Table("Floor, ceiling and reliability", table.loc[:, "floor":]))
        return Section("Targeting", tables=tables, notes=[note])

    def _scalability(self) -> Section | None:
        return _from_summary(own.summary()) if (own := self.analysis.scalability) else None

    def _test(self, name: str) -> Section:
        test = TESTS[name]
        if name in self.analysis.skipped:
            return Section(test.title, [f"Not done. {self.analysis.skipped[name]}"])
        page = test.page(self.analysis.results[name], self._view)
        section = _from_summary(page.summary)
        if not self.workbook:  # A caption must stand alone in a paper.
            section.tables = [
                replace(own, caption=f"{test.title}. {own.caption}") for own in section.tables
            ]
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
        found = sentences(self.analysis) + advice(self.analysis)
        return Section(
            "What needs attention", found, notes=[*notices, note], folded=False, listed=True
        )

    def _further(self) -> dict[str, Section]:
        found = further_sentences(self.analysis)
        return (
            {"further": Section(FURTHER_TITLE, found, notes=[FURTHER_NOTE], listed=True)}
            if found
            else {}
        )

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
        rasch = source.items.is_rasch and not self.workbook
        if (
            fit
            and self.kind == "manuscript"
            and "codes" in (first := section.tables[0]).frame
            and "link" not in first.frame
        ):
            section.tables[0] = Table(first.caption, wide_table(fit, 2))
        if rasch:
            frame = section.tables[0].frame.drop(columns=_NOT_OF_RASCH, errors="ignore")
            section.tables[0] = Table(section.tables[0].caption, frame)
        if fit and (self.workbook or self.full):
            frame = parameter_table(fit)
            frame = (
                frame[~frame["parameter"].isin(_NOT_OF_RASCH)].reset_index(drop=True)
                if rasch
                else frame
            )
            long = Table("Estimates with 95% limits", frame)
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
        if analysis.metric is not None:
            section.facts = {**section.facts, "Metric": self._line.label}
        if analysis.prior is not None:
            section.facts = {
                **section.facts,
                "Prior": "normal, mean {}, SD {}".format(*analysis.prior),
            }
        if self.workbook and (found := self._score_table()):
            section.tables.append(
                Table(f"From the sum score to theta ({found[0].upper()})", found[1])
            )
        # Several factors have none, and nor have groups or a bare Rasch model.
        with suppress(InputError):
            reliability = marginal_reliability(as_face(source.given), items=self._columns)
            section.facts = {**section.facts, "Marginal reliability": f"{reliability:.3f}"}
        return section

    @property
    def _columns(self) -> list[Hashable]:
        return [part.name for part in parts_of(self.analysis.source.responses.coding_by_name)]

    @property
    def _line(self) -> Metric:
        analysis = self.analysis
        return Metric.of(analysis.metric, analysis.source.given, analysis.method, analysis.prior)

    def _score_table(self) -> tuple[str, pd.DataFrame] | None:
        analysis, source = self.analysis, self.analysis.source
        method = analysis.method if source.items.is_rasch else "eap"
        try:
            table = score_table(
                as_face(source.given),
                method=method,
                items=self._columns,
                metric=analysis.metric,
                prior=analysis.prior,
            )
        except InputError:
            return None
        return method, table.drop(columns="log_gamma", errors="ignore")

    def _conversion(self) -> Section | None:
        if (found := self._score_table()) is None:
            return None
        (method, table), label = found, self._line.label
        half = 1.96 * table["se"].where(np.isfinite(table["theta"]))
        table.insert(3, "lower", table["theta"] - half)
        table.insert(4, "upper", table["theta"] + half)
        if abs(self._line.slope) >= _COARSE_METRIC:
            for name in ("theta", "se", "lower", "upper"):
                table[name] = [f"{value:z.1f}".replace("nan", "-") for value in table[name]]
        if (
            table["code_sum"].isna().all()
            or (table["code_sum"] == table.index.get_level_values(-1)).all()
        ):
            table = table.drop(columns="code_sum")
        note = (
            "Only for people who answered every item. The score counts each item's categories from "
            "0, after any reversal, collapsing or recoding. The limits are 1.96 standard errors "
            "away."
        )
        caption = f"From the sum score to the {method.upper()} score"
        return Section(
            "Conversion table",
            tables=[Table(caption, table.rename(columns={"theta": label}))],
            notes=[note],
            own_page=True,
        )

    def _settings(self) -> Section:
        analysis, plan = self.analysis, self.analysis.context.plan
        source, libraries = analysis.source, ("numpy", "scipy", "pandas", "numba")
        fitted = "to these data" if source.fit else "beforehand"
        facts = {
            "irtkit": __version__,
            "Libraries": listing(f"{name} {version(name)}" for name in libraries),
            "Parameters": f"fitted {fitted} by {ESTIMATORS[source.model.estimator][0]}",
            "Replicates": f"{plan.n:,}, unless a test gives its own number",
            "Seed": str(plan.seed),
            **analysis.settings,
        }
        for name, options in analysis.options.items():
            facts[name] = (
                listing(f"{key}={value!r}" for key, value in options.items()) or "defaults"
            )
        return Section("Settings", facts=facts)


def _present(sections: Mapping[str, Section | None]) -> dict[str, Section]:
    return {key: own for key, own in sections.items() if own}


def _tables(by_caption: Mapping[str, pd.DataFrame]) -> list[Table]:
    return [Table(caption, table) for caption, table in by_caption.items()]


def _from_summary(summary: Summary) -> Section:
    return Section(summary.title, [], summary.facts, _tables(summary.tables), list(summary.notes))
