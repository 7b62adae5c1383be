"""What a kind of cause provides, and the state of the search that it can see.

A *kind* of cause, such as a dependent pair, is a subclass of `Cause`. Its class methods say how the
search finds causes of that kind. An instance is the record of one finding, from which its row in
the table, its sentences and its repair are all made. No other code needs to know which kinds exist.

A kind can find its causes in three ways, which the search takes in this order:

1. `find_first` runs a check of the kind's own, before any score test.
2. `batteries` offers score tests. If one is the strongest of a step, `from_test` makes the record.
3. `finish` runs a check of the kind's own, once everything else has been allowed for.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.candidate import Attribution, Candidate, EffectSize
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.current_model import CurrentModel
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.diagnostics.locate.scan import Battery, BatteryResult, ResidualSums
from irtkit.diagnostics.locate.whole_items import WholeItem
from irtkit.support.errors import listing


@dataclass(frozen=True, kw_only=True)
class Cause(ABC):
    """One finding. A subclass adds fields for whatever else its sentences and its repair need."""

    # Its value in the table's column `kind`.
    kind: ClassVar[str]
    # Which requirement of a report it counts against: "items" for item fit, "pairs" for
    # independence and "groups" for invariance. With "model" it is a doubt about the whole model.
    subject: ClassVar[str]
    # What a report writes before a list of such causes.
    heading: ClassVar[str] = "Misfit"

    # All the items that it is about, by names that the user knows. There may be any number.
    items: tuple[Hashable, ...]
    p_value: float
    size: EffectSize
    # Whether its items still misfit once it was allowed for. See `could_explain_misfit_of`.
    repair_failed: bool = False

    # How the search finds causes of this kind.

    @classmethod
    @abstractmethod
    def tested(cls, state: "SearchState") -> list[str]:
        """Return words for what the search tests for this kind, such as ["pairs"]."""

    @classmethod
    def reserved_alpha(cls, state: "SearchState") -> float:
        """Return the part of alpha that `find_first` and `finish` use. Score tests get the rest."""
        return 0.0

    @classmethod
    def find_first(cls, state: "SearchState") -> "Cause | None":
        """Return a cause in the current model, or None. It is asked again after each repair."""
        return None

    @classmethod
    def batteries(cls, sums: ResidualSums, state: "SearchState") -> list[Battery]:
        """Return its score tests on these sums, the simplest form first.

        All its forms must test the same items in the same order.
        """
        return []

    @classmethod
    def from_test(cls, candidate: Candidate, p_value: float, state: "SearchState") -> "Cause":
        """Return the cause that one of its `batteries` has found."""
        raise NotImplementedError

    @classmethod
    def finish(cls, state: "SearchState") -> None:
        """Make any last check, and add the outcome to `state.causes` or `state.notes`."""
        return None

    # What is done about one finding.

    def add_to(self, state: "SearchState") -> None:
        """Enter it among the findings."""
        state.causes.append(self)

    def allow_for(self, state: "SearchState") -> CurrentModel | None:
        """Return the model on which the search goes on, or None if that cannot be fitted."""
        return state.model.without(self.items)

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
    def other(self) -> Hashable:
        """Its value in the table's column `other`. The column `item` has its first item."""
        return None

    @abstractmethod
    def statement(self) -> str:
        """Return one sentence on what is wrong, without the full stop."""

    @abstractmethod
    def advice(self) -> str:
        """Return whole sentences on what to try, for a cause that needs repair."""

    def what_to_do(self) -> str:
        return self.advice() if self.needs_repair else "That is trivial, and needs no repair."

    def label(self) -> str:
        """Return a few words that stand for it in a list."""
        return listing(self.items)

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        """Return each item that it blames, with what a report's table of items shows for it."""
        return [(item, "misfits") for item in self.items]

    @classmethod
    def sign_of_dimensions(cls, causes: Sequence["Cause"]) -> str:
        """Return a note if the causes of this kind suggest several dimensions, or else ""."""
        return ""


@dataclass
class SearchState:
    """What a search has to work with, and what it has found so far."""

    covariates: list[Covariate]
    plan: Bootstrap
    attribution: Attribution
    first_model: CurrentModel
    # With all the `causes` allowed for, unless the search has stopped early.
    model: CurrentModel
    causes: list[Cause] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # By kind, the score tests of `model`, if the search ended because none of them was significant.
    final_results: dict[type[Cause], list[BatteryResult]] = field(default_factory=dict)

    def add_note(self, note: str) -> None:
        """Add a note for the summary, unless it is there already."""
        if note not in self.notes:
            self.notes.append(note)
