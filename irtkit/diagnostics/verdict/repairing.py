"""Search one scale for the causes of its misfit, and repair them one step at a time.

The steps come in two stages. The first changes the whole scale: it reverses items, drops those that
measure nothing, sets careless people aside, and changes the model. The second allows for the
population, the dependent items and the DIF. If the first stage makes a change that the search did
not itself allow for, the search is run again before the second.

A repair that is not made is still tried where it can be, so that its cost is known. An item is
dropped only if it measures nothing.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.locate.covariates import Covariate, read_covariates
from irtkit.diagnostics.locate.kinds.backwards import BackwardsItems
from irtkit.diagnostics.locate.kinds.item import MisfittingItem
from irtkit.diagnostics.locate.repair import repaired, rows_losing_answers
from irtkit.diagnostics.locate.result import LocatedMisfit, causes_of, untested_in
from irtkit.diagnostics.locate.state import MIN_ITEMS
from irtkit.diagnostics.verdict.allowances import (
    has_estimable_slopes,
    in_classes,
    in_order_of_repair,
    listed,
    repairs_of,
    request_of,
    words_for,
)
from irtkit.diagnostics.verdict.consequences import Consequences, ScoredFit
from irtkit.diagnostics.verdict.recipe import Recipe, columns_of, model_code
from irtkit.diagnostics.verdict.steps import Remedy, Settings, Step
from irtkit.fits.record import FitRecord
from irtkit.responses.repairs import joined_sets
from irtkit.responses.rows import row_numbers
from irtkit.responses.subscales import Subscales
from irtkit.support.arrays import Flags
from irtkit.support.errors import InputError, counted, join_with_and
from irtkit.support.faces import unwrap

# Reversing, dropping and changing the model seldom take more than two searches.
_MAX_SEARCHES = 4
# Whoever skipped one item of a sum loses all of it. No sum is made that costs more people than this
# share any of their answers.
_MAX_SHARE_LOSING_ANSWERS = 0.10
# The arguments of `fit_mml` that make up a family of models.
_FAMILY_ARGUMENTS = ("model", "link", "population", "equal", "priors", "fixed")


@dataclass
class Repairing:
    """The state of one scale's repair. `run` takes it from the first fit to the final one."""

    recipe: Recipe
    settings: Settings
    initial: ScoredFit
    # Whether it is one of several scales, or the user named it. It then stays one scale even if its
    # items measure several traits, each of which becomes a testlet.
    is_undivided: bool = False
    current: ScoredFit = field(init=False)
    steps: list[Step] = field(default_factory=list)
    # Each cause that was repaired or remains, with its row of `LocatedMisfit.table`.
    findings: list[tuple[Cause, pd.Series]] = field(default_factory=list)
    # By subject, what the last search did not test. `refusal` says why none could be run.
    untested: Mapping[str, str] = field(default_factory=dict)
    refusal: str = ""
    # How many searches were run.
    n_searches: int = 0
    # The groups of items that measure separate traits, if there are several.
    traits: Subscales = field(default_factory=dict)
    first_search: LocatedMisfit | None = None
    # The rows of the people who seem to have answered carelessly.
    careless: Flags | None = None

    def __post_init__(self) -> None:
        self.current = self.initial

    @cached_property
    def covariates(self) -> list[Covariate]:
        return read_covariates(self.settings.group, self.initial.record)[0]

    @property
    def parts(self) -> Subscales:
        """The scales into which this one is divided. Nothing else is then repaired in it."""
        return {} if self.is_undivided else self.traits

    def run(self, found: LocatedMisfit | None = None) -> None:
        """Search and repair. `found` is the search of the first fit, if that has been run."""
        for number in range(1, _MAX_SEARCHES + 1):
            try:
                found = found or self.settings.search(self.current.record)
            except InputError as error:
                self.refusal = str(error)
                return
            self.n_searches, self.untested = number, untested_in(found)
            self.first_search = self.first_search or found
            n_earlier, self.traits = len(self.steps), {}
            if number < _MAX_SEARCHES:
                self._repair_the_whole(found)
            made = [step for step in self.steps[n_earlier:] if not step.declined]
            if self.parts or not any(map(_calls_for_a_new_search, made)):
                break
            # The next search finds again whatever was only tried.
            self.steps[n_earlier:] = made
            self._record(found, [cause for step in made for cause in step.causes])
            found = None
        assert found is not None
        self._record(found, causes_of(found))
        if not self.parts:
            self._allow_for(causes_of(found))

    def set_aside(self, careless: Flags, causes: Sequence[Cause]) -> None:
        """Calibrate without these rows if the user asked for that, and otherwise only try it."""
        self.careless = careless if self.careless is None else self.careless | careless
        freq = self.current.record.responses.freq
        given, _ = row_numbers("freq", self.recipe.options.get("freq"), self.recipe.frame)
        people = counted(float(freq @ careless), "person who seems", "people who seem")
        self._try(
            Remedy.SET_PEOPLE_ASIDE,
            causes,
            (),
            f"set aside {people} to have answered carelessly",
            self.recipe.with_options(freq=~careless * (1.0 if given is None else given)),
            "" if self.settings.drop_careless else "nobody is left out unless you ask for that",
        )

    def _record(self, found: LocatedMisfit, causes: Sequence[Cause]) -> None:
        for k, cause in enumerate(causes_of(found)):
            if any(cause is each for each in causes):
                # What is found again was not repaired, and is listed once.
                self.findings = [
                    (earlier, row)
                    for earlier, row in self.findings
                    if (earlier.kind, earlier.phrase()) != (cause.kind, cause.phrase())
                ]
                self.findings.append((cause, found.table.iloc[k]))

    def _repair_the_whole(self, found: LocatedMisfit) -> None:
        """Take the steps after which the search must run again."""
        causes = causes_of(found)
        people = [cause for cause in causes if cause.subject == "people"]
        careless = found.careless.to_numpy(bool)
        if len(found.scales) > 1:
            self.traits = {name: self._columns(items) for name, items in found.scales.items()}
        if self.parts:
            self.careless = careless if people else None
            return
        backwards = [cause for cause in causes if cause.kind == "backwards"]
        to_reverse = self._columns([item for cause in backwards for item in cause.items])
        if to_reverse and self.settings.keyed:
            self._drop(Remedy.REKEY, backwards, "nothing as keyed")
        elif to_reverse:
            change = f"reversed {listed(to_reverse)}"
            recipe = self.recipe.with_reversed(to_reverse)
            self._try(Remedy.REVERSE, backwards, to_reverse, change, recipe)
        item_causes = [cause for cause in causes if isinstance(cause, MisfittingItem)]
        dead = [cause for cause in item_causes if cause.measures_nothing]
        if dead:
            self._drop(Remedy.DROP, dead, "nothing")
        if people and careless.any():
            self.set_aside(careless, people)
        family = [cause for cause in causes if cause.subject == "family" and cause.needs_repair]
        misfitting = [cause for cause in item_causes if cause.needs_repair and cause not in dead]
        if len(found.scales) > 1:
            return  # The slopes of two testlets are not identified.
        if family and found.alternative is not None:
            self._change_family(family, unwrap(found.alternative))
        elif self.current.record.model.groups[0].bank.is_rasch:
            if misfitting:
                self._free_the_slopes(misfitting)
            else:
                self._give_sums_their_slopes([cause for cause in causes if cause.repair_failed])

    def _drop(self, remedy: Remedy, causes: Sequence[Cause], what_they_measure: str) -> None:
        items = self._columns([item for cause in causes for item in cause.items])
        kept = [name for name in self.recipe.items if name not in items]
        verb = "measures" if len(items) == 1 else "measure"
        change = f"dropped {listed(items)}, which {verb} {what_they_measure}"
        if len(kept) < MIN_ITEMS:
            reason = "too few items would be left"
            self.steps.append(
                Step(remedy, tuple(causes), tuple(items), change, self.current, None, None, reason)
            )
        else:
            self._try(remedy, causes, items, change, self.recipe.only(kept))

    def _change_family(self, causes: Sequence[Cause], alternative: FitRecord) -> None:
        assert alternative.call is not None
        options = alternative.call.options
        family = {name: options[name] for name in _FAMILY_ARGUMENTS if name in options}
        shape = alternative.facts.get("Population")
        population = f", with the distribution of theta taken as {shape}" if shape else ""
        has_guessing = any(cause.kind == "guessing" for cause in causes)
        what = "allowed for guessing" if has_guessing else "gave each item its own slope"
        self._try(
            Remedy.CHANGE_MODEL,
            causes,
            (),
            f"{what} ({model_code(alternative)}){population}",
            self.recipe.by_marginal_ml(**{"model": None} | family).only(self.recipe.items),
            "the model was chosen beforehand" if self.settings.keep_model else "",
        )

    def _free_the_slopes(self, causes: Sequence[Cause]) -> None:
        """Leave the Rasch model for the sake of single items, but only if that matters."""
        is_binary = self.current.record.responses.max_score.max() == 1
        model = "2pl" if is_binary else "gpcm"
        items = self._columns([item for cause in causes for item in cause.items])
        change = f"gave each item its own slope ({model}) after the misfit of {listed(items)}"
        reason = "the model was chosen beforehand" if self.settings.keep_model else ""
        recipe = self.recipe.by_marginal_ml(model=model)
        self._try(
            Remedy.CHANGE_MODEL, causes, items, change, recipe, reason, only_if_it_matters=True
        )

    def _give_sums_their_slopes(self, causes: Sequence[Cause]) -> None:
        """Make testlets with free slopes of items whose sum still misfits, if that matters.

        Otherwise nothing is changed here, and they get the usual repair later.
        """
        causes = [cause for cause in causes if cause.subject == "pairs" and cause.needs_repair]
        if not causes or self.settings.keep_model:
            return
        before = self.recipe, self.current, len(self.steps)
        sets = joined_sets([], [self._columns(cause.items) for cause in causes])
        sums = [self._columns(list(each)) for each in sets]
        testlets = {"+".join(map(str, columns)): columns for columns in sums}
        items = [column for columns in sums for column in columns]
        change = f"added up {join_with_and([listed(columns) for columns in sums], '; ')}"
        recipe = self.recipe.with_options(
            testlets={**self.recipe.options.get("testlets", {}), **testlets}
        )
        self._try(Remedy.ALLOW_FOR_DEPENDENCE, causes, items, change, recipe)
        if not self.steps[-1].declined and len(self.current.record.responses.names) >= MIN_ITEMS:
            self._free_the_slopes(causes)
            if not self.steps[-1].declined:
                return
        self.recipe, self.current, n_steps = before
        del self.steps[n_steps:]

    def _try(
        self,
        remedy: Remedy,
        causes: Sequence[Cause],
        items: Sequence[Hashable],
        change: str,
        recipe: Recipe,
        declined: str = "",
        only_if_it_matters: bool = False,
    ) -> None:
        """Fit the recipe, record the step, and go on from it unless it is declined."""
        try:
            fit = recipe.fit()
        except InputError:
            fit = None
        step = self._step(remedy, causes, items, change, fit, declined)
        if only_if_it_matters and step.cost and not step.cost.matters:
            step = replace(step, declined="the repair would change nothing that matters")
        self.steps.append(step)
        if step.after and not step.declined:
            self.recipe, self.current = recipe, step.after

    def _step(
        self,
        remedy: Remedy,
        causes: Sequence[Cause],
        items: Sequence[Hashable],
        change: str,
        fit: FitRecord | None,
        declined: str = "",
        among: Flags | None = None,
    ) -> Step:
        """Return the step from the current fit to this one, which is None if it failed."""
        after = cost = None
        if fit is None or not fit.converged:
            declined = declined if among is not None else "the repaired model could not be fitted"
        else:
            after = ScoredFit(fit)
            limits = self.settings.limits
            cost = Consequences.between(self.current, after, self.covariates, limits, among)
        return Step(
            remedy, tuple(causes), tuple(items), change, self.current, after, cost, declined
        )

    def _allow_for(self, causes: Sequence[Cause]) -> None:
        """Add the repairs that `locate_misfit` makes, one at a time."""
        base = self.current.record
        accepted: list[Cause] = []
        for remedy, new in in_order_of_repair(causes):
            alone = request_of(new)
            sets = [*alone.summed, *alone.dependent]
            request = request_of([*accepted, *new])
            declined = ""
            if any(covariate.values is None for _, covariate in request.splits):
                request.splits = [(item, in_classes(by)) for item, by in request.splits]
                declined = f"{new[0].other} must first be cut into classes"
            fit, _ = repaired(base, request)
            is_unchanged = repairs_of(fit) == repairs_of(self.current.record)
            if is_unchanged and sets and all(map(self._is_one_item, sets)):
                self._add_to_its_step(new[0])
                continue
            has_failed = is_unchanged or fit is base or not has_estimable_slopes(fit)
            among = None
            if sets and not has_failed:
                losing = rows_losing_answers(self.current.record, fit)
                share = np.average(losing, weights=base.responses.freq)
                if share > _MAX_SHARE_LOSING_ANSWERS:
                    declined = (
                        f"{share:.0%} of the people skipped some of these items, so their whole "
                        "testlet would be missing"
                    )
                    among, has_failed = ~losing, share == 1
            items = list(dict.fromkeys(item for each in sets or [new[0].items] for item in each))
            change = words_for(remedy, new[0], list(dict.fromkeys(sets)), fit)
            step = self._step(
                remedy, new, items, change, None if has_failed else fit, declined, among
            )
            self.steps.append(step)
            if step.after and not step.declined:
                accepted += new
                self.current = step.after

    def _is_one_item(self, items: Sequence[Hashable]) -> bool:
        """Whether the current fit already adds up all these items."""
        columns = set(self._columns(items))
        origins = [coding.origin for coding in self.current.record.responses.codings]
        return any(columns <= {part.name for part in origin.parts} for origin in origins if origin)

    def _add_to_its_step(self, cause: Cause) -> None:
        """Enter a cause under the latest step that made a sum of any of its items."""
        for k in reversed(range(len(self.steps))):
            step = self.steps[k]
            is_sum = step.remedy is Remedy.ALLOW_FOR_DEPENDENCE and not step.declined
            if is_sum and set(step.items) & set(cause.items):
                self.steps[k] = replace(step, causes=(*step.causes, cause))
                return

    def _columns(self, items: Sequence[Hashable]) -> list[Hashable]:
        """Return the columns behind items that a cause names, which may be the user's sums."""
        wanted = set(items)
        for coding in self.current.record.responses.codings:
            if coding.origin and coding.origin.name in items:
                wanted.update(part.name for part in coding.origin.parts)
        return [name for name in columns_of(self.current.record) if name in wanted]


def _calls_for_a_new_search(step: Step) -> bool:
    """Whether the search went on without the step's items, and not with the step made."""
    return any(
        isinstance(cause, MisfittingItem)
        or (isinstance(cause, BackwardsItems) and step.remedy is Remedy.REKEY)
        or (isinstance(cause, BackwardsItems) and not cause.to_reverse)
        for cause in step.causes
    )
