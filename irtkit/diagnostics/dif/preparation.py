"""From the arguments of `dif` to a method on its responses."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.baseline import Baseline, ConditionalBaseline, MarginalBaseline
from irtkit.diagnostics.dif.conditional import ConditionalDif
from irtkit.diagnostics.dif.covariate import GroupVariable, has_many_numbers
from irtkit.diagnostics.dif.item_test import Method
from irtkit.diagnostics.dif.logistic import LogisticDif
from irtkit.diagnostics.dif.mantel_haenszel import MantelHaenszel
from irtkit.diagnostics.dif.marginal import MarginalDif
from irtkit.diagnostics.dif.merging import Merges
from irtkit.diagnostics.dif.score import ScoreDif
from irtkit.diagnostics.shared.ranks import MOST_NUMBERS
from irtkit.diagnostics.shared.rasch_sample import conditional_fit_of, with_groups
from irtkit.estimation.marginal.fit_mml import fit_mml, with_auto_population
from irtkit.estimation.marginal.result import refitted
from irtkit.estimation.marginal.solution import Solution
from irtkit.estimation.marginal.specification.request import ModelSpec
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.estimation.shared.existence import refuse_constant_items
from irtkit.fits.record import FitRecord
from irtkit.models.record import ModelRecord
from irtkit.responses.columns import as_frame, read_columns
from irtkit.responses.encoded import MOST_GROUPS_IN_A_FIT, Responses, encode
from irtkit.responses.keywords import Data, Keywords
from irtkit.responses.rows import row_values
from irtkit.support.arrays import Flags
from irtkit.support.errors import EstimationError, InputError, listing, silenced
from irtkit.support.faces import unwrap

_RASCH = ("rasch", "pcm", "rsm")


@dataclass(frozen=True, eq=False)
class Asked:
    """The arguments that say what to fit."""

    sample: Data | FitRecord
    model: ModelSpec
    population: str | None
    reference: Hashable
    keywords: Keywords

    @property
    def conditional(self) -> bool:
        """Whether Rasch items were named, or fitted without a population."""
        if isinstance(self.sample, FitRecord):
            return self.sample.model.estimator != "mml"
        return str(self.model).lower() in _RASCH

    @property
    def usual_method(self) -> str:
        unnamed = self.model is None and not isinstance(self.sample, FitRecord)
        return "cml" if (self.conditional or unnamed) and self.population is None else "mml"

    @cached_property
    def responses(self) -> Responses:
        """With the groups in their own order."""
        if isinstance(self.sample, FitRecord):
            self.sample.model.refuse_several_factors()
            return with_groups(self.sample, self.keywords, self.model)
        return encode(read_columns(self.sample, self.keywords), self.keywords)[0]

    @cached_property
    def values(self) -> pd.Series:
        """The covariate as it was given."""
        sample = self.sample
        frame = (
            pd.DataFrame(index=self.responses.index)
            if isinstance(sample, FitRecord)
            else as_frame(sample)
        )
        return row_values("group", self.keywords.group, frame)[0]

    def marginal_fit(self, grouped: bool) -> FitRecord:
        """With the item models that were asked for."""
        data, options = self.sample, self.keywords.given()
        options |= {"model": self.model, "population": self.population or "normal"}
        if isinstance(data, FitRecord):
            if not (grouped or self.population or data.model.has_groups or self.conditional):
                return data
            items = data.model.groups[0].bank.items
            options = {
                "model": {item.name: item.model for item in items},
                "link": items[0].link,
                "group": self.keywords.group,
            }
            options["population"] = self.population or data.model.population_kind
            data, reading = self.responses.as_data()
            options |= reading
        if grouped:
            return unwrap(fit_mml(data, reference=self.reference, **options))
        if not isinstance(self.sample, FitRecord):
            options["items"] = read_columns(data, self.keywords).names
        options["group"] = None
        return unwrap(fit_mml(data, **options))


@dataclass(frozen=True, eq=False)
class Setup:
    """`responses` have a group for each value of the variable."""

    name: str
    responses: Responses
    variable: GroupVariable
    method: Method
    # The fit in hand: for "mml" that without DIF, and otherwise one without groups, if any.
    fit: FitRecord | None
    choose_population: bool

    @cached_property
    def in_classes(self) -> Responses:
        return self.variable.in_classes(self.responses)

    @cached_property
    def marginal(self) -> FitRecord | None:
        """The marginal fit without DIF, with a population for each class."""
        return (
            self.fit
            if self.name == "mml"
            else _by_class(self.fit, self.in_classes, self.choose_population)
        )

    @cached_property
    def baseline(self) -> Baseline | None:
        """The model without DIF."""
        if isinstance(self.method, ScoreDif):
            return self.method.baseline
        if self.fit and isinstance(self.fit.estimator, RaschEstimator):
            return ConditionalBaseline.of(self.in_classes, self.fit.estimator.design)
        return (
            MarginalBaseline(self.in_classes, Solution.of(self.marginal)) if self.marginal else None
        )

    def without_dif(self, anchors: Flags) -> ModelRecord | None:
        """To simulate from. DIF bends a shared slope, so an item that is no anchor gets the
        reference group's own parameters, if that group has all its categories."""
        if not isinstance(baseline := self.baseline, MarginalBaseline):
            return baseline.model if baseline else None
        lacking = Merges.of(baseline.responses, baseline.model.groups[0].bank).into
        apart = {
            name: True for name in compress(self.responses.names, ~anchors) if name not in lacking
        }
        if not (apart and (free := baseline.solution.again(baseline.responses, apart)).converged):
            return baseline.model
        return replace(
            free.model,
            groups=tuple(replace(g, bank=free.model.groups[0].bank) for g in free.model.groups),
        )


def set_up(name: str, asked: Asked) -> Setup:
    conditional = name == "cml" or (name == "score" and asked.conditional and not asked.population)
    if asked.population and name in ("cml", "mh"):
        raise InputError(f"method={name!r} assumes no population. Leave out population=.")
    _refuse_too_many_groups(name, asked)
    fit: FitRecord | None
    if name == "mh":
        fit, given = asked.sample if isinstance(asked.sample, FitRecord) else None, asked.responses
        if asked.model is not None:
            raise InputError("Mantel-Haenszel needs no model. Leave out model=.")
        refuse_constant_items(given.take(np.flatnonzero(given.max_score < 0).tolist()))
    else:
        if conditional:
            fit = conditional_fit_of(asked.sample, asked.model, asked.keywords)
        elif (
            name == "logistic"
            and isinstance(asked.sample, FitRecord)
            and asked.conditional
            and not asked.population
        ):
            fit = asked.sample
        else:
            fit = asked.marginal_fit(grouped=name == "mml")
        given = replace(fit.responses, grouping=asked.responses.grouping)
    responses, variable = _variable(name, asked, given)
    choose_population = asked.population in (None, "auto")
    method: Method
    if name == "mh":
        method = MantelHaenszel(responses)
    else:
        assert fit is not None
        method = _model_based(name, fit, responses, variable, choose_population)
    return Setup(name, responses, variable, method, fit, choose_population)


def _model_based(
    name: str,
    fit: FitRecord,
    responses: Responses,
    variable: GroupVariable,
    choose_population: bool,
) -> Method:
    if name == "mml":
        return MarginalDif(responses, Solution.of(fit))
    if name == "logistic":
        return LogisticDif(responses, variable, fit.model.bank, fit.population)
    classes = variable.in_classes(responses)
    baseline: Baseline
    if isinstance(fit.estimator, RaschEstimator):
        if name == "cml":
            return ConditionalDif(responses, fit.estimator.design, fit.model.bank.rasch_eta())
        baseline = ConditionalBaseline(classes, fit.model, fit.estimator.design)
    elif by_class := _by_class(fit, classes, choose_population):
        baseline = MarginalBaseline(classes, Solution.of(by_class))
    else:
        raise EstimationError(
            f"The fit with a population for each of {listing(variable.labels)} did not converge. "
            "Merge small groups, or use a simpler model or method='logistic'."
        )
    return ScoreDif(responses, variable, baseline)


def _by_class(
    fit: FitRecord | None, responses: Responses, choose_population: bool
) -> FitRecord | None:
    if fit is None or fit.model.estimator != "mml" or fit.model.has_groups:
        items = fit.model.groups[0].bank.items if fit else ()
        data, reading = responses.as_data()
        try:
            with silenced():
                fit = unwrap(fit_mml(data, {item.name: item.model for item in items}, **reading))
        except InputError:
            return None
    by_class = refitted(fit, responses, [0] * len(responses.group_labels))
    return (
        with_auto_population(by_class)
        if by_class and choose_population and by_class.population_misfit
        else by_class
    )


def _refuse_too_many_groups(name: str, asked: Asked) -> None:
    if (
        name in ("cml", "mml", "mh")
        and has_many_numbers(asked.values)
        and (n := asked.values.nunique()) > MOST_GROUPS_IN_A_FIT
    ):
        raise InputError(
            f"group has {n:,} different numbers, and method={name!r} takes each for a group. Use "
            "method='score' or 'logistic', which take a numeric covariate."
        )


def _variable(name: str, asked: Asked, given: Responses) -> tuple[Responses, GroupVariable]:
    values = asked.values
    title, numeric = (
        "group" if values.name is None else values.name,
        pd.api.types.is_numeric_dtype(values),
    )
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    if name == "score" and not (numeric or ordered) and len(given.group_labels) > 2:
        raise InputError(
            f"method='score' follows an order, and {title} has none. Make it an ordered "
            "Categorical, or use another method."
        )
    along = len(given.group_labels) > MOST_NUMBERS and (
        name == "score" or (name == "logistic" and numeric)
    )
    if not along:
        responses = given.with_reference(asked.reference)
        return responses, GroupVariable.of_groups(title, given, responses)
    if asked.reference is not None:
        raise InputError(
            f"{title} is taken as a number, and has no reference. Leave out reference=."
        )
    return given, GroupVariable.of_numbers(title, given, numeric)
