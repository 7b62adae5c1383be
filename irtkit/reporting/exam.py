"""What a report says of an exam: the options of its items, doubtful keys, and its pass marks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from irtkit.diagnostics.options import Distractors, suspect_sentences
from irtkit.reporting.document import Section, Table
from irtkit.reporting.figures import distractor_figures
from irtkit.scoring.classification import Classification
from irtkit.support.errors import counted
from irtkit.support.faces import unwrap

_MAX_KEYS_ON_THE_FIRST_SCREEN = 3


@dataclass(frozen=True, eq=False)
class Exam:
    """Both parts are of all the items as they were keyed, to which a pass mark refers."""

    options: Distractors | None = None
    classified: Classification | None = None

    def things_to_do(self) -> list[str]:
        """Return one entry on the keys that are in doubt, if any are."""
        sentences = suspect_sentences(self.options) if self.options else []
        if not sentences:
            return []
        n_more = len(sentences) - _MAX_KEYS_ON_THE_FIRST_SCREEN
        more = [f"The section on distractors lists {n_more} more."] if n_more > 0 else []
        shown = sentences[:_MAX_KEYS_ON_THE_FIRST_SCREEN]
        return [" ".join([*shown, *more, *self._on_people_moved(), "No key was changed."])]

    def _on_people_moved(self) -> Iterator[str]:
        if self.options and self.classified:
            record, cuts = unwrap(self.options), unwrap(self.classified).cuts
            before, after = (
                np.searchsorted(cuts, record.totals(suspects), "right")
                for suspects in (None, self.options.suspects)
            )
            moved = counted(int((before != after).sum()), "person", "people")
            yield f"The correction would move {moved} of {len(before):,} across a pass mark."

    def opening(self) -> list[str]:
        """Return the first screen's sentence on the pass marks."""
        if not self.classified:
            return []
        cuts = self.classified.summary().facts["Cuts"]
        return [
            f"With the pass mark at {cuts}, {self.classified.accuracy:.0%} of the people are "
            f"classified correctly, and {self.classified.consistency:.0%} would be classified the "
            "same way in a second test."
        ]

    def methods(self) -> list[str]:
        """Return the sentences for a Methods section."""
        sentences = []
        if self.options:
            sentences.append(
                "Each option was correlated with the score on the other items, to check the key."
            )
        if self.classified:
            sentences.append(
                "The accuracy and the consistency of the pass marks were computed from the "
                "distribution of the sum score under the first model (Lee 2010)."
            )
        return sentences

    def sections(self, is_workbook: bool) -> dict[str, Section]:
        sections = {}
        if self.classified:
            summary = self.classified.summary()
            tables = [Table(caption, table) for caption, table in summary.tables.items()]
            sections["pass marks"] = Section(
                "Pass marks", facts=summary.facts, tables=tables, notes=list(summary.notes)
            )
        if self.options:
            summary = self.options.summary()
            table = Table("Who chooses each option", self.options.table)
            note = (
                "The option-rest correlation is the correlation between choosing the option and "
                "the score on the other items. It should be positive only for the correct option."
            )
            figures = [] if is_workbook else distractor_figures(self.options)
            sections["distractors"] = Section(
                "Distractors", list(summary.notes), tables=[table], notes=[note], figures=figures
            )
        return sections
