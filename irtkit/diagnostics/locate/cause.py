"""What a kind of cause provides.

A *kind* of cause, such as a dependent pair, is a subclass of `Cause`. Its class methods say how the
search finds causes of that kind. An instance is the record of one finding, from which its row in
the table, its sentences and its repair are all made. No other code needs to know which kinds exist.

A kind can find its causes in three ways, which the search takes in this order:

1. `find_first` runs a check of the whole questionnaire, before any score test.
2. `batteries` offers score tests. If one is the strongest of a step, `from_test` makes the record.
3. `finish` runs a last check, once everything else has been allowed for.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from irtkit.diagnostics.locate.candidate import Candidate, EffectSize
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.scale import Part
from irtkit.diagnostics.locate.state import State
from irtkit.diagnostics.locate.sums import Battery, ResidualSums
from irtkit.diagnostics.locate.whole_items import WholeItem
from irtkit.support.display import format_p
from irtkit.support.errors import listing

SearchState: TypeAlias = State["Cause"]


@dataclass(frozen=True, kw_only=True)
class Cause(ABC):
    """One finding. A subclass adds fields for whatever else its sentences and its repair need."""

    # Its value in the table's column `kind`.
    kind: ClassVar[str]
    # What it counts against in a report: "items" for item fit, "pairs" for independence, "groups"
    # for invariance, "dimensions", the model "family", the "people", or the "model" as a whole.
    subject: ClassVar[str]
    # What a report writes before a list of such causes.
    heading: ClassVar[str] = "Misfit"
    # Whether its effect is in units of theta. If not, its statement gives the figure in words.
    effect_is_in_theta: ClassVar[bool] = True

    # All the items that it is about, by names that the user knows. There may be any number.
    items: tuple[Hashable, ...]
    p_value: float
    size: EffectSize
    # The replicates behind the p-value, or 0 if it is asymptotic.
    n_replicates: int = 0
    # Whether its items still misfit once it was allowed for. See `could_explain_misfit_of`.
    repair_failed: bool = False
    # Other causes that explain the data about as well, and that were not found besides it.
    rivals: tuple["Cause", ...] = ()

    # How the search finds causes of this kind.

    @classmethod
    @abstractmethod
    def tested(cls, state: SearchState) -> list[str]:
        """Return words for what the search tests for this kind, such as ["pairs"]."""

    @classmethod
    def reserved_alpha(cls, state: SearchState) -> float:
        """Return the part of alpha that `find_first` and `finish` use. Score tests get the rest."""
        return 0.0

    @classmethod
    def find_first(cls, state: SearchState) -> Iterator["Cause"]:
        """Yield causes. The search records and allows for each before it asks for the next."""
        return iter(())

    @classmethod
    def batteries(cls, sums: ResidualSums, part: Part, state: SearchState) -> list[Battery]:
        """Return its score tests on these sums, the simplest form first.

        All its forms must test the same items in the same order.
        """
        return []

    @classmethod
    def from_test(cls, candidate: Candidate, p_value: float, state: SearchState) -> "Cause":
        """Return the cause that one of its `batteries` has found."""
        raise NotImplementedError

    @classmethod
    def finish(cls, state: SearchState) -> None:
        """Make any last check, and add the outcome to `state.causes` or `state.notes`."""
        return None

    # What is done about one finding.

    def add_to(self, state: SearchState) -> None:
        """Enter it among the findings."""
        state.causes.append(self)

    def allow_for(self, state: SearchState) -> None:
        """Change the state so that the cause no longer shows; by default, set its items aside."""
        state.take_out(self.items)

    def could_explain_misfit_of(self, item: WholeItem) -> bool:
        """Whether misfit of this item only shows that allowing for this cause was not enough.

        That is so if the item is the sum that was made of this cause's items.
        """
        return len(self.items) > 1 and all(map(item.holds, self.items))

    @property
    def needs_repair(self) -> bool:
        return not self.size.trivial

    def request_repair(self, request: RepairRequest) -> None:
        """Ask for a change in the fit that the user gets back. By default there is none."""
        return None

    # How it is told.

    @property
    def item(self) -> Hashable:
        """Its value in the table's column `item`."""
        return self.items[0] if self.items else None

    @property
    def other(self) -> Hashable:
        """Its value in the table's column `other`."""
        return None

    @abstractmethod
    def statement(self) -> str:
        """Return one sentence on what is wrong, without the full stop."""

    @abstractmethod
    def advice(self) -> str:
        """Return whole sentences on what to try, for a cause that needs repair."""

    def what_to_do(self) -> str:
        if not self.needs_repair:
            return "That is too small to matter, and needs no repair."
        if not self.rivals:
            return self.advice()
        rivals = " or ".join(rival.phrase() for rival in self.rivals)
        return (
            f"{self.advice()} The data are explained about as well by {rivals} instead, so let the "
            "items' content decide."
        )

    def phrase(self) -> str:
        """Return a noun phrase for it, such as "DIF in q1 by sex"."""
        return f"misfit of {self.label()}"

    def p_text(self) -> str:
        return format_p(self.p_value, self.n_replicates)

    def label(self) -> str:
        """Return a few words that stand for it in a list."""
        return listing(self.items)

    def short_label(self) -> str:
        """Return `label`, cut to fit a cell of a table."""
        return listing(self.items, 4) if self.label() == listing(self.items) else self.label()

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        """Return each item that it blames, with what a report's table of items shows for it."""
        return [(item, "misfits") for item in self.items]
