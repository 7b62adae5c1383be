"""The report on a many-facet model. Its items are combinations of levels, each with few ratings, so
it has the tests of the raters in place of the usual tests of items.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from irtkit import plot
from irtkit.diagnostics.rater_fit import HALO, RaterFit, rater_fit
from irtkit.diagnostics.shared.describe import describe
from irtkit.estimation.effects.facet_effects import SEPARATION_NOTE, FacetEffects
from irtkit.fits.fit import Fit
from irtkit.reporting.document import Document, Section, Style, Table, printable
from irtkit.reporting.figures import figure_of
from irtkit.reporting.methods import SCORING_NAMES
from irtkit.reporting.model_methods import ESTIMATOR_NAMES
from irtkit.reporting.references import cited_in
from irtkit.scoring.api import score
from irtkit.scoring.methods import scoring_method
from irtkit.scoring.metric import Metric, MetricSpec, Prior, under_prior
from irtkit.support.errors import counted, join_with_and
from irtkit.support.faces import unwrap
from irtkit.support.notes import Finding
from irtkit.support.version import __version__

_MAX_FINDINGS_ON_THE_FIRST_SCREEN = 5


@dataclass(frozen=True, eq=False)
class FacetsReport:
    fit: Fit
    effects: FacetEffects
    raters: RaterFit
    method: str
    metric: Metric
    scores: pd.DataFrame
    # The code or the command that repeats the report, and any warnings of the command.
    code: str
    notices: Sequence[str] = ()

    @classmethod
    def of(
        cls, fit: Fit, method: str | None, metric: MetricSpec, prior: Prior, code: str
    ) -> "FacetsReport":
        record = unwrap(fit)
        assert isinstance(record.effects, FacetEffects)
        scores = score(fit, method=method, metric=metric, prior=prior)
        method = scoring_method(*under_prior(record.model, prior, method))
        scale = Metric.of(metric, record, method, prior)
        return cls(fit, record.effects, rater_fit(fit), method, scale, scores, code)

    def document(self, title: str, full: bool, layout: str) -> Document:
        is_workbook = layout == "workbook"
        sections = {
            "summary": Section("Summary", self._summary(), folded=False),
            "attention": self._attention(),
            "raters": self._raters(),
            "effects": self._effects(is_workbook),
            "scores": self._scores(),
            "methods": self._methods(),
        }
        if full or is_workbook:
            sections["people"] = Section("Each person", tables=[Table("Scores", self.scores)])
        if is_workbook:
            return Document(title, list(sections.values()))
        names = {printable(name) for name in self.effects.facets.names}
        return Document.assemble(title, sections, Style(names, layout == "manuscript"))

    def _summary(self) -> list[str]:
        raters, table = unwrap(self.raters).facet, self.raters.table
        n_findings = len(self.raters.findings)
        findings = counted(n_findings, "finding") if n_findings else "no finding"
        people = self.raters.separation.iloc[0]
        reliability = f"The people's scores have a reliability of {people['reliability']:.2f}"
        if HALO in self.raters.findings["kind"].tolist():
            reliability += " by the model, which is too high because of a halo effect"
        shift = (self.scores["fair_average"] - self.scores["observed_average"]).abs()
        severity = table["severity"]
        return [
            f"The tests of the raters gave {findings}.",
            f"There are {table['n_ratings'].sum():,} ratings of {self.fit.n:,} people, from "
            f"{len(table):,} levels of {raters}. {reliability}. The most severe, "
            f"{severity.idxmax()}, and the most lenient, {severity.idxmin()}, differ by "
            f"{severity.max() - severity.min():.2f} logits: they would give an average person mean "
            f"ratings of {table['fair_average'].min():.2f} and {table['fair_average'].max():.2f}. "
            "The scores are adjusted for the raters' severity. A person's fair average (the mean "
            "rating after that adjustment) differs from the observed average by "
            f"{shift.mean():.2f} on average, and by at most {shift.max():.2f}.",
        ]

    def _attention(self) -> Section:
        record = unwrap(self.raters)
        # A halo concerns every score, so it comes first.
        by_kind = zip(self.raters.findings["kind"], record.sentences, strict=True)
        sentences = [text for _, text in sorted(by_kind, key=lambda each: each[0] != HALO)]
        on_items = [note for note in record.notes if isinstance(note, Finding)]
        notes = [f"Warning: {notice}" for notice in self.notices]
        notes += [note for note in record.notes if note not in on_items]
        if len(sentences) > _MAX_FINDINGS_ON_THE_FIRST_SCREEN:
            notes.insert(0, 'The section "Raters" lists all the findings.')
        shown = [*sentences[:_MAX_FINDINGS_ON_THE_FIRST_SCREEN], *on_items] or [
            "Nothing was found."
        ]
        return Section("What needs attention", shown, notes=notes, folded=False, bulleted=True)

    def _raters(self) -> Section:
        tables = [Table("Severity and fit of each rater", self.raters.table)]
        if len(self.raters.findings):
            tables.append(Table("Findings", self.raters.findings))
        note = (
            "The infit is near 1 for a rater who fits, and is conditional on each person's total. "
            "The ends of the rating scale are its lowest and its highest category."
        )
        return Section("Raters", tables=tables, notes=[note], folded=False)

    def _effects(self, is_workbook: bool) -> Section:
        summary = self.fit.summary()
        tables = dict(summary.tables)
        for name, infit in unwrap(self.raters).infit.items():
            tables[f"Effects of {name}"] = tables[f"Effects of {name}"].assign(infit=infit)
        del tables["Separation"]
        figure = figure_of(
            "The people and the facets on one scale",
            plot.wright_map,
            self.fit,
            method=self.method if self.method in ("wle", "ml") else None,
        )
        notes = [n for n in summary.notes if n != SEPARATION_NOTE and not isinstance(n, Finding)]
        return Section(
            "Parameters",
            facts={"Model": summary.title, **summary.facts},
            tables=[Table(caption, table) for caption, table in tables.items()],
            notes=notes,
            figures=[] if is_workbook else [figure],
        )

    def _scores(self) -> Section:
        distribution = describe(self.scores.drop(columns="note"), unwrap(self.fit).responses.freq)
        tables = [
            Table("The finite scores, and the average ratings", distribution),
            Table("Separation and reliability of each facet", self.raters.separation),
        ]
        facts = {"Method": self.method.upper(), "Metric": self.metric.label}
        return Section("Scores", facts=facts, tables=tables, notes=[SEPARATION_NOTE])

    def _methods(self) -> Section:
        facets, record = self.effects.facets, unwrap(self.fit)
        steps = {
            "rsm": " and rating scale steps (Andrich 1978)",
            "pcm": " and partial credit steps (Masters 1982)",
        }[facets.model] * (max(map(len, facets.steps)) > 1)
        population = ", with a normal population" if record.model.population else ""
        tested = ""
        if unwrap(self.raters).halo_was_tested:
            tested = " A halo effect was tested by the variance of each rater's total for a person."
        paragraph = (
            f"The ratings of {counted(record.n, 'person', 'people')} were analysed with irtkit "
            f"{__version__}. A many-facet Rasch model (Linacre 1989) with effects of "
            f"{join_with_and(list(map(str, facets.names)))}{steps} was fitted by "
            f"{ESTIMATOR_NAMES[record.model.estimator][1]}{population}. "
            "Each rater was examined for erratic ratings, central tendency and interactions with "
            f"the items, by score tests given each person's total.{tested} Bonferroni's correction "
            "held the chance of any false finding at 5%. People were scored by "
            f"{SCORING_NAMES[self.method]}. Separation and reliability were computed for each "
            "facet (Wright and Masters 1982)."
        )
        return Section("Methods", [paragraph], notes=cited_in(paragraph), code=self.code)
