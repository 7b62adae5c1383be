"""The stepwise search for causes of misfit, after Kreiner and Christensen (2011).

Each step runs the score tests of every kind of cause on the current model. It compares the
strongest with the strongest of each simulated replicate, which gives one p-value that allows for
all the tests. If that is significant, the cause is recorded and allowed for, and the next step
tests the refitted model. So an item that only looked bad because of an earlier cause is not named.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from irtkit.bootstrap.null import bootstrap_p
from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.locate.candidate import Attribution, Candidate
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.covariates import Covariate
from irtkit.diagnostics.locate.current_model import first_model
from irtkit.diagnostics.locate.registry import KINDS
from irtkit.diagnostics.locate.scan import BatteryResult, scan
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.fits.record import FitRecord

# With two items, nothing tells which of them is to blame.
MIN_ITEMS = 3
_MAX_TRIVIAL_IN_A_ROW = 3
# A simpler form of test describes a cause if it has this share of the strongest form's excess.
_SHARE_FOR_A_SIMPLER_FORM = 0.6


@dataclass(frozen=True, eq=False)
class _Tested:
    """A battery's result, with the kind of cause and the covariate that it is for."""

    kind: type[Cause]
    covariate: Covariate | None
    result: BatteryResult


@dataclass(frozen=True, eq=False)
class _Step:
    """All the tests of one step, and the kind and the p-value of the strongest."""

    tests: list[_Tested]
    strongest: tuple[type[Cause], Candidate] | None
    p_value: float


def search(fit: FitRecord, covariates: list[Covariate], plan: Bootstrap) -> SearchState:
    """Find the causes of a fit's misfit, and return the state in which the search ends."""
    model = first_model(fit)
    state = SearchState(covariates, plan, Attribution(fit, covariates), model, model)
    if _run_first_checks(state):
        _run_score_tests(state)
    for kind in KINDS.values():
        kind.finish(state)
    return state


def _run_first_checks(state: SearchState) -> bool:
    """Let each kind find causes by a check of its own. Return whether the search can go on."""
    for kind in KINDS.values():
        # The limit only ensures an end.
        for _ in state.first_model.whole_items:
            cause = kind.find_first(state)
            if cause is None:
                break
            cause.add_to(state)
            if not _allow_for(cause, state):
                return False
    return True


def _run_score_tests(state: SearchState) -> None:
    """Take steps until no test is significant, or until there is a reason to stop early."""
    reserved = sum(kind.reserved_alpha(state) for kind in KINDS.values())
    # With few replicates, even the smallest possible p can exceed what is left of alpha.
    alpha = max(ALPHA - reserved, 1 / (state.plan.n + 1))
    # This is more than enough: a step takes an item away, or splits one by a further covariate.
    max_steps = 2 * len(state.model.whole_items) * (1 + len(state.covariates))
    for number in range(max_steps):
        if len(set(state.model.whole_items)) < MIN_ITEMS:
            state.add_note("The search stopped, since too few items were left to test.")
            return
        step = state.plan.until_settled(partial(_step, state, number), lambda step: step.p_value)
        if step.strongest is None or step.p_value > alpha:
            for tested in step.tests:
                state.final_results.setdefault(tested.kind, []).append(tested.result)
            return
        kind, candidate = step.strongest
        cause = kind.from_test(candidate, step.p_value, state)
        cause.add_to(state)
        latest = state.causes[-_MAX_TRIVIAL_IN_A_ROW:]
        if len(latest) == _MAX_TRIVIAL_IN_A_ROW and all(each.size.trivial for each in latest):
            state.add_note("The search stopped, since even the clearest misfit left is trivial.")
            return
        if not _allow_for(cause, state):
            return


def _allow_for(cause: Cause, state: SearchState) -> bool:
    """Move on to a model that allows for the cause. Return whether one could be fitted."""
    model = cause.allow_for(state)
    if model is None:
        state.add_note(
            "The search stopped, since the last repair could not be fitted. There may be more."
        )
        return False
    state.model = model
    return True


def _step(state: SearchState, number: int, plan: Bootstrap) -> _Step:
    """Run all the score tests on the current model, and find the strongest and its p-value.

    Each test's p is multiplied by the number of tests of its kind, as in Bonferroni's method. So
    every kind gets about the same share of alpha, although there are far more pairs than items.
    """
    tests = _all_tests(state, number, plan)
    n_tests: Counter[type[Cause]] = Counter()
    for tested in tests:
        n_tests[tested.kind] += np.isfinite(tested.result.neg_log_p[0]).sum()
    # [battery, data set]: the battery's largest −log p, after that adjustment.
    largest = np.array(
        [
            tested.result.neg_log_p.max(axis=1) - np.log(max(n_tests[tested.kind], 1))
            for tested in tests
        ]
    )
    if not np.isfinite(largest[:, 0]).any():
        state.add_note("Too few people are informative for a test of the items.")
        return _Step(tests, None, 1.0)
    by_data_set = largest.max(axis=0)
    p_value = float(bootstrap_p(by_data_set[:1], by_data_set[1:])[0])

    best = tests[largest[:, 0].argmax()]
    row = int(best.result.neg_log_p[0].argmax())
    candidate = Candidate(state.model, _simplest_form(tests, best, row), row, best.covariate)
    return _Step(tests, (best.kind, candidate), p_value)


def _all_tests(state: SearchState, step_number: int, plan: Bootstrap) -> list[_Tested]:
    """Run every kind's batteries: first without a covariate, and then for each covariate."""
    tests = []
    for k, covariate in enumerate([None, *state.covariates]):
        sums = state.model.residual_sums(covariate)
        if sums is None:
            assert covariate is not None
            state.add_note(
                f"DIF by {covariate.name} went untested where the fit by its classes failed."
            )
            continue
        offers = {kind: kind.batteries(sums, state) for kind in KINDS.values()}
        batteries = [battery for forms in offers.values() for battery in forms]
        seed = int(np.random.default_rng([plan.seed, step_number, k]).integers(2**62))
        result_of = dict(
            zip(batteries, scan(sums, batteries, replace(plan, seed=seed)), strict=True)
        )
        for kind, forms in offers.items():
            tests += [_Tested(kind, covariate, result_of[battery]) for battery in forms]
            if forms:
                state.attribution.remember(state.model, result_of[forms[0]], covariate)
    return tests


def _simplest_form(tests: Sequence[_Tested], best: _Tested, row: int) -> BatteryResult:
    """Return the simplest form of the strongest test that accounts for most of its misfit.

    For example, a flat item also fails the test of its whole curve, but is best described as flat.
    """
    enough = _SHARE_FOR_A_SIMPLER_FORM * best.result.excess[row]
    for tested in tests:
        is_a_form_of_it = tested.kind is best.kind and tested.covariate is best.covariate
        if is_a_form_of_it and tested.result.excess[row] >= enough:
            return tested.result
    return best.result
