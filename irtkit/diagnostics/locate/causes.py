"""A cause of misfit, its size on the scale, and what to try."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.scan import Tested
from irtkit.diagnostics.locate.working import Working
from irtkit.diagnostics.shared.anchor_set import AnchorSet
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.population import Population
from irtkit.scoring.methods import score_rows
from irtkit.support.arrays import Floats

# In logits: an item that acts as if it lay this far from its place is half way to moderate DIF.
TRIVIAL = 0.25
NOT_ENOUGH = " That repair is not enough, since their sum misfits too: drop one of them."
TWO_TRAITS = " Their sum misfits too. Before you drop one, test for two traits with martin_lof."
_TRIVIAL_CHANGE = 0.05  # of the scores, in population SDs


@dataclass(frozen=True)
class Cause:
    """A row of the table."""

    kind: str
    item: Hashable
    other: Hashable
    p_value: float
    effect: float
    score_shift: float
    trivial: bool
    note: str


@dataclass(frozen=True, eq=False)
class Candidate:
    """One test of a scan."""

    tested: Tested
    row: int
    covariate: Covariate | None

    @property
    def kind(self) -> str:
        return self.tested.family.kind

    @property
    def items(self) -> list[int]:
        return self.tested.family.items[self.row].tolist()

    def against_the_majority(self, working: Working) -> "Candidate":
        """If many items are shifted the same way, a clean one can stand out most from the rest."""
        tested, (_, information, slope) = self.tested, _typical(working)
        among = np.isfinite(tested.strengths[0])
        if self.covariate is None or tested.family.form != "uniform" or among.sum() < 3:
            return self
        # From each item's step against all the others, to its shift in theta against them all.
        unit = (slope / (1 - information / information.sum()))[:, None]
        sizes = np.bincount(self.covariate.of_row + 1, working.responses.freq)[1:]
        shifts = np.pad(tested.steps / unit, ((0, 0), (1, 0)))
        if shifts.shape[1] != len(sizes):
            return self
        majority = AnchorSet.of(shifts, np.outer(information, sizes), among)
        if majority.distances[self.row] > majority.distances.max() / 2:
            return self
        steps = (majority.gaps[:, 1:] - majority.gaps[:, :1]) * slope[:, None]
        return Candidate(
            replace(tested, steps=steps), int(majority.distances.argmax()), self.covariate
        )

    def cause(self, working: Working, item: Hashable, other: Hashable, p_value: float) -> Cause:
        """`item` and `other` are the names to give."""
        variance, information, slope = _typical(working)
        logits, size, note = self._in_logits(item, other, np.sqrt(variance[self.items].mean()))
        shift = size * (information / slope)[self.items].sum() / information.sum()
        if trivial := size < TRIVIAL:
            note = f"{note.partition('. ')[0]}. That is trivial, and needs no repair."
        effect = logits / slope[self.items].mean()
        return Cause(self.kind, item, other, p_value, float(effect), float(shift), trivial, note)

    def _in_logits(self, item: Hashable, other: Hashable, sd: float) -> tuple[float, float, str]:
        """The effect; how far it typically moves the item, for judging its size; and the note."""
        form, steps = self.tested.family.form, self.tested.steps[self.row].tolist()
        if self.kind == "pair":
            note = (
                f"{item} and {other} {'agree' if steps[0] > 0 else 'disagree'} more than theta "
                f"explains. {PAIR_ADVICE}"
            )
            return steps[0], abs(steps[0]) * float(sd), note
        spread = math.sqrt(
            max(self.tested.excess[self.row], 0) / self.tested.plain_variance[self.items[0]]
        )
        if self.covariate is None:
            flat = form == "slope" and steps[0] < 0
            return (
                -spread if flat else spread,
                spread,
                f"{item} {_ITEM_NOTES['flat' if flat else form]}",
            )
        labels, advice = (
            self.covariate.labels,
            "Check its wording, and split it or drop it.",
        )
        if form == "non-uniform":
            return 2 * spread, 2 * spread, f"{item} follows theta differently by {other}. {advice}"
        ease = np.array([0, *steps])
        size = float(np.ptp(ease))
        note = (
            f"At the same level, people whose {other} is {labels[ease.argmin()]} answer {item} "
            f"lower than those with {labels[ease.argmax()]}. {advice}"
        )
        return -steps[0] if len(steps) == 1 else size, size, note


def _typical(working: Working) -> tuple[Floats, Floats, Floats]:
    """By item, over the people: the variance of its score, its information, and the logits between
    neighbouring categories for each unit of theta."""
    theta, bank = working.thetas(), working.bank
    p, category = np.exp(bank.log_probabilities(theta)), np.arange(bank.max_score.max() + 1)
    variance = (category**2 @ p - (category @ p) ** 2).mean(axis=1)
    information = bank.information(theta).mean(axis=1)
    return variance, information, np.sqrt(information / variance).clip(0.1)


PAIR_ADVICE = "Check their wording and order, and allow for it or drop one."
_ITEM_NOTES = {
    "flat": "follows theta less closely than the model says. Check its coding and whether it "
    "measures the same thing, and drop it or give it a slope of its own.",
    "slope": "follows theta more closely than the model says. It may sum up the other items: give "
    "it a slope of its own, or keep it and accept the misfit.",
    "curve": "has a curve of another shape than the model's. Look at plot.category_fit, and try "
    "another item model or drop it.",
    "categories": "has categories that do not work as the model says. Look at plot.category_fit, "
    "and merge categories with recode= or give it a more general item model.",
}


def population_cause(fit: FitRecord, freer: FitRecord, p_value: float) -> Cause:
    """Its effect is the root mean square of the changes in the people's EAP scores."""
    before, after = (score_rows(Source.of(own), "eap").theta for own in (fit, freer))
    scored = ~np.isnan(before)
    change = math.sqrt(
        np.average((after - before)[scored] ** 2, weights=fit.responses.freq[scored])
    )
    trivial = change < _TRIVIAL_CHANGE * (freer.model.groups[0].population or Population()).sd
    advice = (
        "The scores hardly change, but tests can: " if trivial else "The items are not to blame: "
    )
    note = (
        f"The population is better described as {freer.facts.get('Population', 'not normal')}. "
        f"{advice}refit with population='auto'."
    )
    return Cause("population", None, None, p_value, change, change, trivial, note)
