"""Refits that the package makes for itself, against fits of the same model by `fit_mml`."""

from dataclasses import replace

import numpy as np
import pytest
from support import rasch_data

import irtkit as irt
from irtkit.estimation.marginal.optimization.maximise import Numerics
from irtkit.estimation.marginal.refitting import try_refit
from irtkit.estimation.marginal.result import refitted
from irtkit.estimation.marginal.solution import Solution
from irtkit.support.errors import warn
from irtkit.support.faces import unwrap

DATA = rasch_data(1, 500, [2, 1, 2, 1, 2, 1])


def test_a_refit_that_does_not_converge():
    twins = unwrap(irt.fit_mml(DATA)).responses
    twins = replace(twins, categories=twins.categories[[0, 1, 2, 1, 4, 1]])
    fit = unwrap(irt.fit_mml(DATA))
    assert refitted(fit, twins, [0]) is None
    assert not Solution.of(fit).refit_to(twins).converged


@pytest.mark.parametrize("error", [irt.InputError, np.linalg.LinAlgError])
def test_a_failure_in_any_step_gives_none_and_no_warning(error):
    specification = unwrap(irt.fit_mml(DATA)).estimator.specification

    def fail(*_):
        warn("The tests turn a warning into an error.")
        raise error

    assert try_refit(lambda: specification, Numerics(), lambda result: result.converged)
    assert try_refit(fail, Numerics(), lambda result: result.converged) is None
    assert try_refit(lambda: specification, Numerics(), fail) is None
