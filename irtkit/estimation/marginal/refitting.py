"""The one route from a marginal model to its maximum, for a first fit and for every refit.

A refit has four steps:

1. Respecify: the caller makes a `Specification`, with other responses, items, groups or density
   families. `restarted` here and `rearranged.respecified` help with that.
2. Maximise its likelihood, with `maximise`.
3. Handle failure. `try_refit` is for refits that the package makes for itself and can do without:
   it gives no warnings, and returns None in place of an error. A caller whose errors and warnings
   the user must see calls `maximise` directly.
4. Package: the caller takes what it needs from the `Maximisation`, which may be just the
   estimates, the model, or a whole fit from `result.package`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from irtkit.estimation.marginal.optimization.iteration import Iteration
from irtkit.estimation.marginal.optimization.maximise import Numerics, maximise_likelihood
from irtkit.estimation.marginal.optimization.warm_start import WarmStart
from irtkit.estimation.marginal.specification.constraints import FreeParameters
from irtkit.estimation.marginal.specification.specify import Specification
from irtkit.models.record import ModelRecord
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, silenced

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Maximisation:
    """A finished iteration, converged or not, with the model and the settings that it ran on."""

    specification: Specification
    iteration: Iteration
    numerics: Numerics

    @property
    def converged(self) -> bool:
        return self.iteration.status == "converged"

    @property
    def estimates(self) -> Floats:
        """The free parameters x at which the iteration ended."""
        return self.iteration.point.x

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, without any priors or penalty."""
        return self.iteration.point.expectation.loglik

    def model(self) -> ModelRecord:
        """Return the items and populations at the estimates, unrotated."""
        return self.iteration.objective.free.model_at(self.estimates, self.specification.start)

    def with_notes(self, *notes: str) -> "Maximisation":
        """Return a copy with further notes for the fit's summary."""
        specification = replace(self.specification, notes=(*self.specification.notes, *notes))
        return replace(self, specification=specification)


def restarted(specification: Specification, free: FreeParameters, x: Floats) -> Specification:
    """Return the specification with the free parameters `free`, to be maximised from x.

    Its `start`, which a fit reports as its start values, stays as it was.
    """
    return replace(specification, free=free, x=x)


def maximise(
    specification: Specification,
    numerics: Numerics,
    covariates: Floats | None = None,
    warm_start: WarmStart | None = None,
) -> Maximisation:
    """Maximise a specification's likelihood from its start values.

    `covariates` [row, covariate] are those of a latent regression; see `RegressedGrid`.
    """
    iteration = maximise_likelihood(
        specification.samples,
        specification.free,
        specification.x,
        specification.priors,
        numerics,
        covariates,
        warm_start,
    )
    return Maximisation(specification, iteration, numerics)


def try_refit(
    respecify: Callable[[], Specification],
    numerics: Numerics,
    package: Callable[[Maximisation], T],
    warm_start: WarmStart | None = None,
) -> T | None:
    """Return `package(maximise(respecify(), numerics))`, or None if any of the three fails.

    The first and last steps are passed as functions, because they too can warn, refuse the data
    or meet a singular matrix. Not converging is no failure here: `package` decides what that means.
    """
    try:
        with silenced():
            return package(maximise(respecify(), numerics, warm_start=warm_start))
    except (InputError, np.linalg.LinAlgError):
        return None
