"""Test, take the strongest finding, allow for it, and test again (Kreiner and Christensen 2011)."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from irtkit.bootstrap.null import bootstrap_p
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.causes import NOT_ENOUGH, TWO_TRAITS, Candidate, Cause
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.scan import Tested, scan
from irtkit.diagnostics.locate.working import Working, members_of
from irtkit.diagnostics.shared.findings import LEVEL

FEWEST_ITEMS = 3
_MOST_TRIVIAL = 3
_MOST_OF = 0.6
# In log p. A sum that a repair did not mend is mostly too flat, so that test has most of the level.
_HANDICAP = 1.5


@dataclass
class Search:
    """`run` leaves `working` with all the `causes` allowed for."""

    working: Working
    covariates: list[Covariate]
    plan: Bootstrap
    level: float
    causes: list[Cause] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Each test's strength when its items were last apart, to tell which of a sum is meant.
    _apart: dict[tuple[str, frozenset[Hashable]], float] = field(default_factory=dict)

    _item_tests: list[Tested] = field(default_factory=list)  # of the last step

    def __post_init__(self) -> None:
        self._names = self.working.responses.names

    def run(self) -> None:
        # Each step but a split takes an item away.
        for step in range(2 * len(self.working.responses.names) * (1 + len(self.covariates))):
            if len({members_of(name) for name in self.working.responses.names}) < FEWEST_ITEMS:
                self.notes.append("The search stopped, since too few items were left to test.")
                return
            candidate, p_value = self.plan.until_settled(
                partial(self._strongest, step), lambda strongest: strongest[1]
            )
            if candidate is None or p_value > self.level:
                self._check_sums()
                return
            candidate = candidate.against_the_majority(self.working)
            self._record(candidate, p_value)
            latest = self.causes[-_MOST_TRIVIAL:]
            if len(latest) == _MOST_TRIVIAL and all(cause.trivial for cause in latest):
                self.notes.append(
                    "The search stopped, since even the clearest misfit left is trivial."
                )
                return
            if (repaired := self._repaired(candidate)) is None:
                self.notes.append(
                    "The search stopped, since the last repair could not be fitted. There may be "
                    "more."
                )
                return
            self.working = repaired

    def _strongest(self, step: int, plan: Bootstrap) -> tuple[Candidate | None, float]:
        """Items, pairs and DIF each get the same share of the level, however many they are."""
        scans: list[tuple[Tested, Covariate | None]] = []
        for k, covariate in enumerate([None, *self.covariates]):
            if design := self.working.design(covariate):
                seed = int(np.random.default_rng([self.plan.seed, step, k]).integers(2**62))
                scans += [(own, covariate) for own in scan(*design, replace(plan, seed=seed))]
            elif covariate:
                note = f"DIF by {covariate.name} went untested where the fit by its classes failed."
                self.notes += [note] * (note not in self.notes)
        self._item_tests = [own for own, _ in scans if own.family.kind == "item"]
        tests: Counter[str] = Counter()
        for tested, covariate in scans:
            tests[tested.family.kind] += np.isfinite(tested.strengths[0]).sum()
            self._remember(tested, covariate)
        largest = np.array(
            [own.strengths.max(axis=1) - np.log(max(tests[own.family.kind], 1)) for own, _ in scans]
        )
        if not np.isfinite(largest[:, 0]).any():
            self.notes.append("Too few people are informative for a test of the items.")
            return None, 1.0
        tested, covariate = scans[largest[:, 0].argmax()]
        overall, row = largest.max(axis=0), int(tested.strengths[0].argmax())
        # The simplest form that tells most of the story describes the cause.
        forms = (
            own for own, by in scans if by is covariate and own.family.kind == tested.family.kind
        )
        tested = next(
            (own for own in forms if own.excess[row] >= _MOST_OF * tested.excess[row]), tested
        )
        return Candidate(tested, row, covariate), float(bootstrap_p(overall[:1], overall[1:])[0])

    def _remember(self, tested: Tested, covariate: Covariate | None) -> None:
        if tested.family.form not in ("", "uniform"):
            return
        names, extra = self.working.responses.names, [covariate.name] if covariate else []
        for items, strength in zip(
            tested.family.items.tolist(), tested.strengths[0].tolist(), strict=True
        ):
            self._apart[tested.family.kind, frozenset([*(names[i] for i in items), *extra])] = (
                strength
            )

    def _record(self, candidate: Candidate, p_value: float) -> None:
        sides = [members_of(self.working.responses.names[i]) for i in candidate.items]
        if candidate.kind == "item" and len(sides[0]) > 1:
            self._not_enough(sides[0])
            return
        sides += [(candidate.covariate.name,)] if candidate.covariate else []
        names = max(
            product(*sides), key=lambda own: self._apart.get((candidate.kind, frozenset(own)), 0)
        )
        item, other = (
            sorted(names, key=self._names.index) if candidate.kind == "pair" else (*names, None)[:2]
        )
        self.causes.append(candidate.cause(self.working, item, other, p_value))

    def _check_sums(self) -> None:
        """Whether a repair was enough is a question of its own, with the whole level for itself."""
        for i, (name, coding) in enumerate(self.working.responses.coding_by_name.items()):
            if self._item_tests and (
                members_of(name)[1:] or (coding.origin and coding.origin.parts[1:])
            ):
                strengths = np.max(
                    [
                        own.strengths[:, i] - _HANDICAP * (own.family.form != "slope")
                        for own in self._item_tests
                    ],
                    axis=0,
                )
                if bootstrap_p(strengths[:1], strengths[1:])[0] <= LEVEL:
                    self._not_enough(members_of(name))

    def _not_enough(self, members: tuple[Hashable, ...]) -> None:
        """The sum of a pair misfits. That is the same cause, and no new one."""
        earlier = [
            k for k, own in enumerate(self.causes) if own.kind == "pair" and own.item in members
        ]
        if not earlier:
            self.notes.append(
                f"{members[0]} misfits as a sum, so that repair is not enough. Drop an item."
            )
        elif not (cause := self.causes[earlier[-1]]).trivial:
            advice = NOT_ENOUGH if cause.effect > 0 else TWO_TRAITS
            self.causes[earlier[-1]] = replace(cause, note=cause.note.removesuffix(advice) + advice)

    def _repaired(self, candidate: Candidate) -> Working | None:
        if candidate.covariate:
            return self.working.split(candidate.items[0], candidate.covariate)
        if candidate.kind == "pair":
            return self.working.merged(*candidate.items)
        return self.working.without(candidate.items[0])
