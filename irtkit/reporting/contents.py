"""What a report says: an analysis as sections."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import pandas as pd

from irtkit._display import Summary
from irtkit._errors import InputError, counted, listing, silenced
from irtkit._notes import AboutData
from irtkit._version import __version__
from irtkit.diagnostics.describe import describe
from irtkit.diagnostics.item_statistics import item_statistics
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.attention import LEVEL, sentences
from irtkit.reporting.document import Document, Section, Table
from irtkit.reporting.figures import figures
from irtkit.reporting.frequencies import frequency_tables
from irtkit.responses.names import item_index
from irtkit.scoring.api import marginal_reliability, score_table

_ROWS_ON_PAGES, _ROWS_IN_A_SHEET, _PEOPLE_SHOWN = 5000, 1_000_000, 10
_TABLES_OF_RESULTS = (
    *("table", "items", "scales", "groups", "thresholds", "effects", "reliability"),
    *("item_summary", "person_summary", "persons"),
)
_FREQUENCIES = {
    "sum_score_fit": "Frequencies by sum score",
    "pseudocount_fit": "Frequencies along theta",
    "local_dependence": "Frequencies of pairs",
}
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
            "data": self._data(),
            "parameters": self._parameters(),
            "scores": self._scores(),
            **{name: self._test(name, heading) for name, heading in self.analysis.in_order()},
            "settings": self._settings(),
        }
        if not self.workbook:
            for name, figure in figures(self.analysis, self.full):
                sections[name].figures.append(figure)
        return Document(title, [*sections.values(), *self._appendices()])

    def _test(self, name: str, title: str) -> Section:
        if name in self.analysis.skipped:
            return Section(title, [f"Not done. {self.analysis.skipped[name]}"])
        result = self.analysis.results[name]
        if name == "person_fit":
            return self._person_fit(title, result)
        if name == "threshold_order":
            shown = result if self.full or self.workbook else result[result["disordered"]]
            tables = [Table("A negative gap is a pair of reversed thresholds", shown)]
            return (
                Section(title, tables=tables)
                if len(shown)
                else Section(title, ["All are in order."])
            )
        section = _from_summary(result.summary())
        if self.workbook:
            section.title, section.tables = title, list(self._whole_tables(result))
        elif self.full and name == "local_dependence":
            pairs = result._shown(
                ["item1", "item2", "n", "X2", "df", "residual_corr", "Q3"], ["p_X2", "p_X2_holm"]
            )
            section.tables.append(self._limited("All pairs", pairs))
        if name == "martin_lof":
            section.notes += [f"{k}: {listing(v, 60)}." for k, v in self.analysis.scales.items()]
        return section

    def _appendices(self) -> Iterator[Section]:
        for name, title in _FREQUENCIES.items():
            if self.full and name in self.analysis.results:
                long = self.analysis.results[name].frequencies
                whole = [self._limited("Observed and expected people", long)]
                yield Section(title, tables=whole if self.workbook else frequency_tables(long))
        if self.full or self.workbook:
            table = self._limited("Scores", _by_row(self.analysis.scores))
            yield Section("Each person", tables=[table])

    def _whole_tables(self, result: object) -> Iterator[Table]:
        for name in _TABLES_OF_RESULTS:
            if isinstance(table := getattr(result, name, None), pd.DataFrame):
                yield self._limited(name.replace("_", " ").capitalize(), table)

    def _attention(self) -> Section:
        note = (
            f"A finding has a p of {LEVEL} or less, adjusted for the number of items or pairs in "
            "its test, but not for the number of tests. In a large sample, judge its size too."
        )
        notices = [f"Warning: {notice}" for notice in self.analysis.notices]
        return Section("What needs attention", sentences(self.analysis), notes=[*notices, note])

    def _data(self) -> Section:
        source = self.analysis.source
        responses, fit = source.responses, source.fit
        counts, complete = (
            responses.category_counts(responses.freq),
            responses.categories.min(axis=0) >= 0,
        )
        answered = counts.sum(axis=1).astype(np.int64)
        facts = {
            "Rows": f"{len(responses.index):,}",
            "People with any response": f"{responses.n:,}",
            "People with every response": f"{responses.freq[complete].sum():,.0f}",
            "Items": f"{len(responses.names):,}",
            "Missing responses": f"{1 - answered.mean() / max(responses.n, 1):.1%}",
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
            *(n for n in (fit._notes if fit else ()) if isinstance(n, AboutData)),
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
        data, reading = self.analysis.source.responses.as_data()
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
        summary = (fit or source.model).summary()
        section = _from_summary(summary)
        section.title, section.facts = "Parameters", {"Model": summary.title, **summary.facts}
        section.notes = [
            n
            for n in section.notes
            if n not in source.responses.notes and not isinstance(n, AboutData)
        ]
        if fit and (self.workbook or self.full):
            long = Table("Estimates with 95% limits", fit.parameters())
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
            names, method = (
                list(source.responses.names),
                analysis.method if source.items.is_rasch else "eap",
            )
            table = score_table(source.given, method=method, items=names)
            caption = f"From the sum score to theta ({method.upper()})"
            section.tables.append(Table(caption, table.drop(columns="log_gamma", errors="ignore")))
            reliability = marginal_reliability(source.given, items=names)
            section.facts = {**section.facts, "Marginal reliability": f"{reliability:.3f}"}
        except InputError:
            pass  # several factors or groups have neither, and a bare Rasch model no population
        return section

    def _person_fit(self, title: str, table: pd.DataFrame) -> Section:
        table = _by_row(table)
        if self.workbook:
            return Section(title, tables=[self._limited("Each person", table)])
        flagged = table[table["misfit"]].sort_values("lz_star").drop(columns="misfit")
        facts = {"Rows flagged by lz*": f"{len(flagged):,} of {table['p_value'].notna().sum():,}"}
        shown = self._limited(
            "Flagged rows, the worst first", flagged, None if self.full else _PEOPLE_SHOWN
        )
        return Section(title, facts=facts, tables=[shown] if len(flagged) else [])

    def _settings(self) -> Section:
        analysis, plan = self.analysis, self.analysis.plan
        source, libraries = analysis.source, ("numpy", "scipy", "pandas", "numba")
        fitted = "to these data" if source.fit else "beforehand"
        facts = {
            "irtkit": __version__,
            "Libraries": listing(f"{name} {version(name)}" for name in libraries),
            "Parameters": f"fitted {fitted} by {_ESTIMATORS[source.model._estimator]}",
            "Replicates": f"{plan.n:,}, unless a test gives its own number",
            "Seed": str(plan.seed),
            **analysis.settings,
        }
        for name, options in analysis.options.items():
            facts[name] = (
                listing(f"{key}={value!r}" for key, value in options.items()) or "defaults"
            )
        return Section("Settings", facts=facts)

    def _limited(self, caption: str, frame: pd.DataFrame, most: int | None = None) -> Table:
        most = most or (_ROWS_IN_A_SHEET if self.workbook else _ROWS_ON_PAGES)
        cut = f" (the first {most:,} of {len(frame):,})" if len(frame) > most else ""
        return Table(caption + cut, frame.head(most))


def _from_summary(summary: Summary) -> Section:
    tables = [Table(caption, table) for caption, table in summary.tables.items()]
    return Section(summary.title, [], summary.facts, tables, list(summary.notes))


def _by_row(table: pd.DataFrame) -> pd.DataFrame:
    return table if any(table.index.names) or table.index.nlevels > 1 else table.rename_axis("row")
