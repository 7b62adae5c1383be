"""The cause "population": theta does not have the distribution that a marginal fit assumes.

The score tests already run under the population that "auto" chooses, so this cause does not make
items look bad. But a bad item distorts the sum scores, and so makes the population look bad. The
population is therefore named only if it still misfits when all other causes are allowed for.
"""

import math
from dataclasses import dataclass

import numpy as np

from irtkit.diagnostics.locate.candidate import EffectSize
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.current_model import MarginalModel
from irtkit.diagnostics.locate.repair import RepairRequest
from irtkit.fits.source import Source
from irtkit.models.population import Population
from irtkit.scoring.methods import score_rows

_ALPHA = 0.01
# In SDs of the population.
_TRIVIAL_CHANGE_IN_SCORES = 0.05


@dataclass(frozen=True, kw_only=True)
class WrongPopulation(Cause):
    """Its effect is the root mean square change in the EAP scores under the better population."""

    kind = "population"
    subject = "model"

    # The population that "auto" chose, such as "normal, with a floor".
    description: str

    @classmethod
    def tested(cls, state: SearchState) -> list[str]:
        return ["distribution of theta"] if isinstance(state.first_model, MarginalModel) else []

    @classmethod
    def reserved_alpha(cls, state: SearchState) -> float:
        return _ALPHA if isinstance(state.first_model, MarginalModel) else 0.0

    @classmethod
    def finish(cls, state: SearchState) -> None:
        first = state.first_model
        # Separate scales have a population each, and the fit's is that of a mixture of them.
        if not isinstance(first, MarginalModel) or len(state.scales) > 1 or not state.parts:
            return
        parts = [part for part in state.parts if not part.of_summed_clusters] or state.parts
        last = max((part.model for part in parts), key=lambda model: len(model.whole_items))
        assert isinstance(last, MarginalModel)
        misfit = last.fit.population_misfit
        if first.fit.population_misfit and misfit and misfit.p_value <= _ALPHA:
            description = first.tested_fit.facts.get("Population", "not normal")
            size = _change_in_scores(first)
            state.causes.append(
                cls(items=(), p_value=misfit.p_value, size=size, description=description)
            )

    @property
    def needs_repair(self) -> bool:
        """Always, since a wrong population misleads the tests even if it hardly moves a score."""
        return True

    def request_repair(self, request: RepairRequest) -> None:
        request.auto_population = True

    def statement(self) -> str:
        return f"The distribution of theta is better described as {self.description}"

    def advice(self) -> str:
        if self.size.trivial:
            return (
                "That hardly changes the scores, but it can mislead the tests of fit: refit with "
                "population='auto'."
            )
        return "That is not the fault of any item: refit with population='auto'."

    def phrase(self) -> str:
        return "the shape of the distribution of theta"

    def label(self) -> str:
        return "the population"


def _change_in_scores(model: MarginalModel) -> EffectSize:
    before = score_rows(Source.of(model.fit), "eap").theta
    after = score_rows(Source.of(model.tested_fit), "eap").theta
    scored = ~np.isnan(before)
    squares = (after - before)[scored] ** 2
    change = math.sqrt(np.average(squares, weights=model.responses.weighted[scored]))
    sd = (model.tested_fit.model.groups[0].population or Population()).sd
    return EffectSize(change, change, trivial=change < _TRIVIAL_CHANGE_IN_SCORES * sd)


KIND = WrongPopulation
