"""The stepwise search for causes of misfit, after Kreiner and Christensen (2011).

The search first lets each kind of cause check the questionnaire as a whole. That leaves one or more
*parts*, each a set of items that measure one thing, and the score tests run within those.

Each step runs the score tests of every kind of cause on every part. It compares the strongest with
the strongest of each simulated replicate, which gives one p-value that allows for all the tests. If
that is significant, the cause is recorded and allowed for, and the next step tests the refitted
model. So an item that only looked bad because of an earlier cause is not named.

In a large sample the smallest p-values can belong to trivial causes. So a step takes the strongest
significant cause that is not trivial. Once there is none, the search lists a few trivial ones
and ends.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irtkit.bootstrap.null import bootstrap_p
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.candidate import Candidate
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.registry import KINDS
from irtkit.diagnostics.locate.scale import Part
from irtkit.diagnostics.locate.scan import BatteryResult, scan
from irtkit.diagnostics.locate.state import MIN_ITEMS, SCORE_TEST_SUBJECTS, TOO_FEW_ITEMS
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.support.arrays import Floats
from irtkit.support.errors import listing

_MAX_TRIVIAL_CAUSES = 3
# A simpler form of test describes a cause if it has this share of the strongest form's excess.
_SHARE_FOR_A_SIMPLER_FORM = 0.6
# Another cause is a rival if it would lower the AIC nearly as much: to within a constant plus a
# share of the fall, since a score statistic only approximates the likelihood ratio.
_RIVAL_AIC_CONSTANT = 2.0
_RIVAL_AIC_SHARE = 0.1
_N_TESTS_FOR_RIVALS = 10
_MAX_RIVALS = 2
_MIN_DESIGN_DF = 3


@dataclass(frozen=True, eq=False)
class _Tested:
    """A battery's result, with the part, the kind of cause and the covariate that it is for."""

    part: Part
    kind: type[Cause]
    covariate: Covariate | None
    result: BatteryResult


@dataclass(frozen=True, eq=False)
class _Step:
    """All the tests of one step, and what they found."""

    tests: list[_Tested]
    # The cause to allow for next, or else any significant ones that are trivial.
    causes: list[Cause]
    p_value: float


# By part and number of replicates. A repair makes a new part, and the others keep their tests.
_TestsSoFar = dict[tuple[Part, int], list[_Tested]]


def search(state: SearchState) -> None:
    """Find the causes of a fit's misfit, and enter them in the state."""
    if state.why_not_screened:
        state.leave_untested(
            ("dimensions", "family", "people"),
            "The search did not look for dimensions, clusters, backwards items, careless people or "
            f"a wrong model family, since {state.why_not_screened}.",
        )
    for kind in KINDS.values():
        for cause in kind.find_first(state):
            cause.add_to(state)
            cause.allow_for(state)
    _run_score_tests(state)
    for kind in KINDS.values():
        kind.finish(state)
    _drop_rivals_that_were_found(state.causes)
    if state.taken_out:
        tests = "dependence or DIF" if state.covariates else "dependence"
        state.leave_untested(
            ("pairs", "groups"),
            f"After being identified as a cause of misfit, {listing(state.taken_out)} "
            f"{'was' if len(state.taken_out) == 1 else 'were'} not tested further for {tests}.",
        )


def _run_score_tests(state: SearchState) -> None:
    """Take steps until no test is significant, or until all that is left is trivial."""
    reserved = sum(kind.reserved_alpha(state) for kind in KINDS.values())
    # With few replicates, even the smallest possible p can exceed what is left of alpha.
    alpha = max(ALPHA - reserved, 1 / (state.plan.n + 1))
    # This is more than enough: a step takes an item away, or splits one by a further covariate.
    max_steps = 2 * len(state.fit.responses.names) * (1 + len(state.covariates))
    tests_so_far: _TestsSoFar = {}
    for number in range(max_steps):
        for part in list(state.parts):
            if len(set(part.model.whole_items)) < MIN_ITEMS - part.of_summed_clusters:
                state.give_up(part, TOO_FEW_ITEMS)
        tests_so_far = {key: tests for key, tests in tests_so_far.items() if key[0] in state.parts}
        run = partial(_step, state, number, alpha, tests_so_far)
        step = state.plan.until_settled(run, lambda step: step.p_value)
        for cause in step.causes:
            cause.add_to(state)
        if all(cause.size.trivial for cause in step.causes):
            for tested in step.tests:
                state.final_results.setdefault((tested.part, tested.kind), []).append(tested.result)
            return
        step.causes[0].allow_for(state)


def _step(
    state: SearchState, number: int, alpha: float, tests_so_far: _TestsSoFar, plan: Bootstrap
) -> _Step:
    """Run all the score tests on the current parts, and choose the next cause.

    Each test's p is multiplied by the number of tests of its kind, as in Bonferroni's method. So
    every kind gets about the same share of alpha, although there are far more pairs than items.
    """
    tests = []
    for position, part in enumerate(state.parts):
        if (part, plan.n) not in tests_so_far:
            tests_so_far[part, plan.n] = _all_tests(state, part, [number, position], plan)
        tests += tests_so_far[part, plan.n]
    n_tests: Counter[type[Cause]] = Counter()
    for tested in tests:
        n_tests[tested.kind] += np.isfinite(tested.result.neg_log_p[0]).sum()
    if not n_tests.total():
        if state.parts:
            state.leave_untested(
                SCORE_TEST_SUBJECTS,
                "Too few people have informative responses for a test of the items.",
            )
        return _Step(tests, [], 1.0)

    # By kind: what that adjustment takes off −log p.
    penalty = {kind: np.log(max(n, 1)) for kind, n in n_tests.items()}
    largest = np.max([t.result.neg_log_p.max(axis=1) - penalty[t.kind] for t in tests], axis=0)
    ranked = _strongest_first(tests, [t.result.neg_log_p[0] - penalty[t.kind] for t in tests])
    trivial: list[Cause] = []
    items_of_trivial: set[Hashable] = set()
    for position, (strength, tested, row) in enumerate(ranked):
        p_value = float(bootstrap_p(np.array([strength]), largest[1:])[0])
        if p_value > alpha:
            break
        candidate = _candidate(tests, tested, row)
        cause = tested.kind.from_test(candidate, p_value, state)
        cause = replace(cause, n_replicates=len(largest) - 1)
        if not cause.size.trivial:
            runners_up = [
                (other.kind, _candidate(tests, other, other_row))
                for _, other, other_row in ranked[position + 1 :][:_N_TESTS_FOR_RIVALS]
                if other.part is tested.part
            ]
            rivals = _rivals(cause, candidate, runners_up, state)
            return _Step(tests, [replace(cause, rivals=rivals)], p_value)
        # Without a refit, a second finding on the same item would mostly repeat the first.
        # A cause names one member of a sum, but its test is of all of them.
        members = {name for item in candidate.whole_items for name in item.members}
        if items_of_trivial.isdisjoint(members):
            trivial.append(cause)
            items_of_trivial |= members
    if len(trivial) > _MAX_TRIVIAL_CAUSES:
        state.add_note("There is further significant misfit, but all of it is too small to matter.")
    return _Step(
        tests, trivial[:_MAX_TRIVIAL_CAUSES], float(bootstrap_p(largest[:1], largest[1:])[0])
    )


def _strongest_first(
    tests: Sequence[_Tested], strengths: Sequence[Floats]
) -> list[tuple[float, _Tested, int]]:
    """Return the strength, the battery and the row of every test that could be made."""
    entries = [
        (strength, tested, row)
        for tested, by_row in zip(tests, strengths, strict=True)
        for row, strength in enumerate(by_row.tolist())
        if strength > -np.inf
    ]
    return sorted(entries, key=lambda entry: -entry[0])


def _candidate(tests: Sequence[_Tested], tested: _Tested, row: int) -> Candidate:
    return Candidate(tested.part.model, _simplest_form(tests, tested, row), row, tested.covariate)


def _rivals(
    cause: Cause,
    candidate: Candidate,
    runners_up: Sequence[tuple[type[Cause], Candidate]],
    state: SearchState,
) -> tuple[Cause, ...]:
    """Return the causes behind those other tests that explain about as much."""
    enough = (1 - _RIVAL_AIC_SHARE) * candidate.fall_in_aic - _RIVAL_AIC_CONSTANT
    rivals: dict[str, Cause] = {}
    for kind, other in runners_up:
        if other.fall_in_aic >= enough:
            rival = kind.from_test(replace(other, is_a_rival=True), np.nan, state)
            if rival.needs_repair and rival.label() != cause.label():
                rivals.setdefault(rival.label(), rival)
    return tuple(rivals.values())


def _drop_rivals_that_were_found(causes: list[Cause]) -> None:
    """A rival was no rival, but a further cause, if one of its items was named later on."""
    for k, cause in enumerate(causes):
        named_later = {item for later in causes[k + 1 :] for item in later.items}
        rivals = [rival for rival in cause.rivals if named_later.isdisjoint(rival.items)]
        causes[k] = replace(cause, rivals=tuple(rivals[:_MAX_RIVALS]))


def _all_tests(state: SearchState, part: Part, key: list[int], plan: Bootstrap) -> list[_Tested]:
    """Run every kind's batteries: first without a covariate, and then for each covariate.

    `key` is the number of the step and the position of the part, which go into the seeds.
    """
    tests = []
    for k, covariate in enumerate([None, *state.covariates]):
        if part.of_summed_clusters and covariate is None:
            continue
        sums = part.model.residual_sums(covariate)
        if sums is None:
            assert covariate is not None
            state.leave_untested(
                ["groups"],
                f"DIF by {covariate.name} was not tested where the model could not be fitted to "
                "its groups.",
            )
            continue
        if covariate and sums.design and sums.design.df < _MIN_DESIGN_DF:
            state.leave_untested(
                ["groups"],
                f"DIF by {covariate.name} was not tested, since one of its groups has too few "
                "clusters in the sample to show how much clusters vary.",
            )
            continue
        offers = {kind: kind.batteries(sums, part, state) for kind in KINDS.values()}
        batteries = [battery for forms in offers.values() for battery in forms]
        seed = int(np.random.default_rng([plan.seed, key[0], k, key[1]]).integers(2**62))
        result_of = dict(
            zip(batteries, scan(sums, batteries, replace(plan, seed=seed)), strict=True)
        )
        for kind, forms in offers.items():
            tests += [_Tested(part, kind, covariate, result_of[battery]) for battery in forms]
            if forms:
                state.attribution.remember(part.model, result_of[forms[0]], covariate)
    return tests


def _simplest_form(tests: Sequence[_Tested], best: _Tested, row: int) -> BatteryResult:
    """Return the simplest form of the strongest test that accounts for most of its misfit.

    For example, a flat item also fails the test of its whole curve, but is best described as flat.
    """
    enough = _SHARE_FOR_A_SIMPLER_FORM * best.result.excess[row]
    for tested in tests:
        is_a_form_of_it = (
            tested.part is best.part
            and tested.kind is best.kind
            and tested.covariate is best.covariate
        )
        if is_a_form_of_it and tested.result.excess[row] >= enough:
            return tested.result
    return best.result
