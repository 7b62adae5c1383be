"""The state of the search: what it has found, and what is left to test.

The search has two stages. In the first, the checks of the whole questionnaire change `fit` and
`scales`. In the second, the score tests run on `parts`, which are made from the scales when they
are first asked for, and are then repaired one cause at a time.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.candidate import Attribution
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.current_model import CurrentModel, MarginalModel, first_model
from irtkit.diagnostics.locate.scale import Part, Scale
from irtkit.diagnostics.locate.scan import BatteryResult
from irtkit.diagnostics.locate.screening.answers import Answers
from irtkit.diagnostics.locate.screening.structure import Structure
from irtkit.diagnostics.locate.whole_items import WholeItem, whole_items_of
from irtkit.fits.record import FitRecord
from irtkit.models.bank import Item
from irtkit.models.catalogue import EQUAL_SLOPES
from irtkit.responses.subscales import Subscales
from irtkit.support.arrays import Flags
from irtkit.support.errors import listing

# With two items, nothing tells which of them is to blame.
MIN_ITEMS = 3
TOO_FEW_ITEMS = "too few items were left to test"
# The subjects of the score tests; see `Cause.subject`.
SCORE_TEST_SUBJECTS = ("items", "pairs", "groups")
# The checks of the whole questionnaire rest on large-sample theory.
_MIN_PEOPLE_TO_SCREEN = 50
_MAX_ITEMS_TO_SCREEN = 300

C = TypeVar("C")


@dataclass(eq=False)
class State(Generic[C]):
    """C is the class of the causes, which in turn are given this state."""

    original: FitRecord
    covariates: list[Covariate]
    declared: Subscales
    plan: Bootstrap

    # The user's fit, with backwards items reversed and without the careless people.
    fit: FitRecord = field(init=False)
    careless: Flags = field(init=False)
    scales: list[Scale] = field(init=False)
    # All the scales' items together.
    whole: Scale = field(init=False)
    # Items that run backwards and were not reversed. They are in no scale of the search.
    set_aside: list[Hashable] = field(default_factory=list)
    # Items that were found at fault themselves, and so are in no part any more.
    taken_out: list[Hashable] = field(default_factory=list)
    causes: list[C] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # By subject: sentences on what was not tested, and so is not cleared.
    untested: dict[str, list[str]] = field(default_factory=dict)
    # By part and kind: the last score tests, if the search ended because none was significant.
    final_results: dict[tuple[Part, type[C]], list[BatteryResult]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.careless = np.zeros(len(self.original.responses.freq), bool)
        self.restart(self.original)

    def add_note(self, note: str) -> None:
        """Add a note for the summary, unless it is there already."""
        if note not in self.notes:
            self.notes.append(note)

    def leave_untested(self, subjects: Iterable[str], sentence: str) -> None:
        """Record that the search cannot clear these subjects, and say why in the summary."""
        self.add_note(sentence)
        for subject in subjects:
            if subject != "groups" or self.covariates:
                self.untested.setdefault(subject, []).append(sentence)

    @cached_property
    def attribution(self) -> Attribution:
        return Attribution(self.original, self.covariates)

    @cached_property
    def first_model(self) -> CurrentModel:
        return first_model(self.original)

    @cached_property
    def _items_by_name(self) -> dict[Hashable, Item]:
        names = (item.members[0] for item in whole_items_of(self.original.responses))
        return dict(zip(names, self.original.model.groups[0].bank.items, strict=True))

    @property
    def item_names(self) -> list[Hashable]:
        """The items of the user's fit, with each split item once."""
        return list(self._items_by_name)

    def item_models(self, names: Iterable[Hashable]) -> set[str]:
        """Return the models, such as "pcm", that the user's fit has for these items."""
        return {self._items_by_name[name].model for name in names}

    def has_equal_slopes(self, names: Iterable[Hashable]) -> bool:
        return self.item_models(names) <= set(EQUAL_SLOPES)

    @property
    def theta_sd(self) -> float:
        """The SD of theta in the first group. It turns effects in SDs into units of theta."""
        return (self.fit.model.groups[0].population or self.fit.population).sd

    # The first stage.

    @cached_property
    def why_not_screened(self) -> str:
        """Why the questionnaire cannot be checked as a whole, or ""."""
        n_items, n_people = len(self._items_by_name), self.original.responses.n
        if "nominal" in self.item_models(self._items_by_name):
            return "the categories of nominal items have no order"
        if n_items > _MAX_ITEMS_TO_SCREEN:
            return f"that is possible for at most {_MAX_ITEMS_TO_SCREEN} items"
        if n_people < max(_MIN_PEOPLE_TO_SCREEN, n_items):
            return f"that needs at least {_MIN_PEOPLE_TO_SCREEN} people, and more people than items"
        return ""

    def screened_scales(self) -> list[Scale]:
        """Return the scales on which the checks of the whole questionnaire can run."""
        if self.why_not_screened:
            return []
        return [scale for scale in self.scales if scale.answers.n_items >= MIN_ITEMS]

    def restart(self, fit: FitRecord) -> None:
        """Go on with another fit of the same rows, and take all its items as one scale again."""
        self.fit = fit
        answers = Answers.of(fit.responses, (covariate.of_row for covariate in self.covariates))
        answers = answers.take(~answers.holding(self.set_aside))
        guesses = self.item_models(answers.names) <= {"3pl", "4pl"}
        declared = [answers.holding(items) for items in self.declared.values()]
        self.whole = Scale(Structure(answers, declared, guesses))
        self.scales = [self.whole]

    def abandon(self, scale: Scale, reason: str) -> None:
        """Run no score test on a scale, since its model is known to be wrong."""
        scale.is_abandoned = True
        self.leave_untested(
            SCORE_TEST_SUBJECTS,
            f"The items {listing(scale.answers.names)} were not tested one by one, since {reason}.",
        )

    def scale_holding(self, name: Hashable) -> Scale:
        return next(scale for scale in self.scales if scale.answers.holding([name]).any())

    # The second stage.

    @cached_property
    def parts(self) -> list[Part]:
        """The models that the score tests run on, with all the causes so far allowed for."""
        whole = self.first_model if self.fit is self.original else first_model(self.fit)
        scales = [scale for scale in self.scales if not scale.is_abandoned]
        return [part for scale in scales for part in self._parts_of(scale, whole)]

    def _parts_of(self, scale: Scale, whole: CurrentModel) -> list[Part]:
        answers, model = scale.answers, whole
        if scale.alternative:
            items = tuple(item for item in whole.whole_items if item in answers.items)
            model = MarginalModel.of(scale.alternative.by_booklet or scale.alternative, items)
        parts = []
        for group in scale.groups:
            names = answers.names_of(group)
            of_group = model.with_only(names)
            if of_group:
                parts.append(Part(of_group, scale))
            else:
                self.leave_untested(
                    SCORE_TEST_SUBJECTS,
                    f"The items {listing(names)} could not be fitted on their own, and so were not "
                    "tested one by one.",
                )
        if scale.has_clusters and self.covariates:
            summed = model.with_only(answers.names)
            for cluster in scale.structure.groups:
                summed = summed and summed.with_sum(answers.names_of(cluster.items))
            if summed:
                parts.append(Part(summed, scale, of_summed_clusters=True))
        return parts

    def take_out(self, names: Iterable[Hashable]) -> None:
        """Go on without these items, and without any sums that they are in."""
        for name in names:
            item = self.whole_item(name)
            self.taken_out += item.members if item else []
            self.repair_parts([name], partial(CurrentModel.without, names=[name]))

    def whole_item(self, name: Hashable) -> WholeItem | None:
        """Return the item that now holds this one, or None if it is no longer tested."""
        parts = [part for part in self.parts if not part.of_summed_clusters]
        items = (item for part in parts for item in part.model.whole_items if item.holds(name))
        return next(items, None)

    def repair_parts(
        self, names: Sequence[Hashable], repair: Callable[[CurrentModel], CurrentModel | None]
    ) -> None:
        """Repair each part that holds all these items. One that cannot be refitted is given up."""
        for part in list(self.parts):
            if not all(map(part.model.copies_holding, names)):
                continue
            model = repair(part.model)
            if model:
                self.parts[self.parts.index(part)] = replace(part, model=model)
            elif len(set(part.model.whole_items)) <= MIN_ITEMS:
                self.give_up(part, TOO_FEW_ITEMS)
            else:
                self.give_up(part, "the last repair could not be fitted")

    def give_up(self, part: Part, reason: str) -> None:
        """Stop testing a part."""
        self.parts.remove(part)
        if not part.of_summed_clusters:
            names = dict.fromkeys(name for item in part.model.whole_items for name in item.members)
            self.leave_untested(
                SCORE_TEST_SUBJECTS,
                f"The search of {listing(sorted(names, key=self.item_names.index))} stopped early, "
                f"since {reason}. There may be more causes among them.",
            )
