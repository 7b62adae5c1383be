"""Turning the arguments of `dif` into a method that is ready to test items.

`set_up` reads the responses and the covariate, fits the model that the method starts from, and
returns them in a `Setup`. That model is:

    "cml"        a conditional fit
    "mml"        a marginal fit with a population for each group, and all the items shared
    "mh"         none
    "logistic"   a fit without groups, which gives the EAP scores
    "score"      a conditional fit for Rasch items, and otherwise a marginal fit, which is then
                 given a population for each class
"""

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
from irtkit.diagnostics.dif.merging import CategoryMerges
from irtkit.diagnostics.dif.score import ScoreDif
from irtkit.diagnostics.shared.ranks import MAX_VALUES_AS_GROUPS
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
from irtkit.responses.covariates import clean_covariate
from irtkit.responses.encoded import MOST_GROUPS_IN_A_FIT, Responses, encode
from irtkit.responses.keywords import Data, Keywords
from irtkit.responses.rows import refuse_missing_groups, row_values
from irtkit.support.arrays import Flags
from irtkit.support.errors import EstimationError, InputError, listing, silenced
from irtkit.support.faces import unwrap

_RASCH_MODELS = ("rasch", "pcm", "rsm")


@dataclass(frozen=True, eq=False)
class DifArguments:
    """The arguments of `dif` that say what to fit. `sample` is the user's data or fit."""

    sample: Data | FitRecord
    model: ModelSpec
    population: str | None
    reference: Hashable
    keywords: Keywords

    @property
    def is_rasch(self) -> bool:
        """Whether `model` names a Rasch model, or the fit is by conditional or joint ML."""
        if isinstance(self.sample, FitRecord):
            return self.sample.model.estimator != "mml"
        return str(self.model).lower() in _RASCH_MODELS

    @property
    def has_design(self) -> bool:
        """Whether there are sampling weights, clusters or strata."""
        if isinstance(self.sample, FitRecord) and self.sample.responses.has_design:
            return True
        return self.keywords.has_design

    @property
    def default_method(self) -> str:
        """The method if none is named: "cml", unless the model or a population calls for "mml"."""
        no_model = self.model is None and not isinstance(self.sample, FitRecord)
        return "cml" if (self.is_rasch or no_model) and self.population is None else "mml"

    def with_clean_group(self, method_name: str) -> "DifArguments":
        """Return the arguments with `group` cleaned, in the data if it is one of their columns."""
        sample, group = self.sample, self.keywords.group
        if isinstance(sample, FitRecord):
            if pd.api.types.is_scalar(group):
                return self  # `responses` refuses this
            frame, missing = pd.DataFrame(index=sample.responses.index), sample.missing_codes
        else:
            frame, missing = as_frame(sample).copy(deep=False), self.keywords.missing
        values, position = row_values("group", group, frame)
        if position is None:
            values = values.set_axis(frame.index)
        may_be_quantity = method_name in ("score", "logistic")
        cleaned, notes = clean_covariate(
            values, missing, frame.columns, may_be_quantity=may_be_quantity
        )
        refuse_missing_groups(cleaned, notes)
        if position is None:
            return replace(self, keywords=replace(self.keywords, group=cleaned))
        frame.isetitem(position, cleaned.array)
        keywords = replace(self.keywords, group=frame.columns[position])
        return replace(self, sample=frame, keywords=keywords)

    @cached_property
    def responses(self) -> Responses:
        """The coded responses. The groups are in their own order, whichever is the reference."""
        if isinstance(self.sample, FitRecord):
            self.sample.model.refuse_several_factors()
            return with_groups(self.sample, self.keywords, self.model)
        return encode(read_columns(self.sample, self.keywords), self.keywords)[0]

    @cached_property
    def covariate(self) -> pd.Series:
        """Each row's value of `group`."""
        if isinstance(self.sample, FitRecord):
            frame = pd.DataFrame(index=self.responses.index)
        else:
            frame = as_frame(self.sample)
        return row_values("group", self.keywords.group, frame)[0]

    def fit_marginal(self, grouped: bool) -> FitRecord:
        """Fit the item models by marginal ML, with a population for each group if `grouped`.

        The user's own fit is returned if it is already what is needed. Otherwise it supplies only
        its responses, item models, link and kind of population.
        """
        data = self.sample
        options = self.keywords.given()
        options |= {"model": self.model, "population": self.population or "normal"}
        if isinstance(data, FitRecord):
            needs_refit = grouped or self.population or data.model.has_groups or self.is_rasch
            if not needs_refit:
                return data
            items = data.model.groups[0].bank.items
            options = {
                "model": {item.name: item.model for item in items},
                "link": items[0].link,
                "group": self.keywords.group,
                "population": self.population or data.model.population_kind,
            }
            data, data_keywords = self.responses.as_data()
            options |= data_keywords | self.responses.design_keywords()
        if grouped:
            return unwrap(fit_mml(data, reference=self.reference, **options))
        if not isinstance(self.sample, FitRecord):
            # Name the items, so that the group's column does not become one of them.
            options["items"] = read_columns(data, self.keywords).names
        options["group"] = None
        return unwrap(fit_mml(data, **options))


@dataclass(frozen=True, eq=False)
class Setup:
    """A method that is ready to test items, with its data and the models without DIF.

    The further fits that only purification, the bootstrap or the impact need are made on first use.
    """

    method_name: str
    # These have a group for each distinct value of the covariate.
    responses: Responses
    variable: GroupVariable
    method: Method
    # For "mml", the fit without DIF. Otherwise the fit that the method started from, if any.
    fit: FitRecord | None
    # Whether a fit by class may give up normal populations if the data speak against them.
    choose_population: bool

    @cached_property
    def in_classes(self) -> Responses:
        """The responses, grouped by the covariate's classes."""
        return self.variable.in_classes(self.responses)

    @cached_property
    def marginal_fit(self) -> FitRecord | None:
        """The marginal fit without DIF, with a population for each class; None if it fails."""
        if self.method_name == "mml":
            return self.fit
        return _fit_by_class(self.fit, self.in_classes, self.choose_population)

    @cached_property
    def baseline(self) -> Baseline | None:
        """The model without DIF: conditional after a Rasch fit, and otherwise marginal."""
        if isinstance(self.method, ScoreDif):
            return self.method.baseline
        if self.fit and isinstance(self.fit.estimator, RaschEstimator):
            return ConditionalBaseline.of(self.in_classes, self.fit.estimator.design)
        if self.marginal_fit:
            return MarginalBaseline(self.in_classes, Solution.of(self.marginal_fit))
        return None

    def model_without_dif(self, anchors: Flags) -> ModelRecord | None:
        """Return the model from which to simulate data without DIF, or None if there is none.

        Sharing an item that has DIF distorts its slope. So in a marginal model the items that are
        not anchors are fitted for each group, and all groups then get the reference's parameters.
        An item whose categories would have to be merged for that stays shared.
        """
        baseline = self.baseline
        if not isinstance(baseline, MarginalBaseline):
            return baseline.model if baseline else None
        merges = CategoryMerges.of(baseline.responses, baseline.model.groups[0].bank)
        not_anchors = compress(self.responses.names, ~anchors)
        apart = {name: True for name in not_anchors if name not in merges.new_categories}
        if not apart:
            return baseline.model
        freed = baseline.solution.refit_to(baseline.responses, apart)
        if not freed.converged:
            return baseline.model
        reference_bank = freed.model.groups[0].bank
        groups = tuple(replace(group, bank=reference_bank) for group in freed.model.groups)
        return replace(freed.model, groups=groups)


def set_up(method_name: str, arguments: DifArguments) -> Setup:
    """Check that the arguments suit the method, fit the model that it needs, and build it."""
    if arguments.population and method_name in ("cml", "mh"):
        raise InputError(
            f"method={method_name!r} assumes no population (no distribution of theta). Leave out "
            "population=."
        )
    arguments = arguments.with_clean_group(method_name)
    _refuse_too_many_groups(method_name, arguments)
    fit: FitRecord | None
    if method_name == "mh":
        fit = arguments.sample if isinstance(arguments.sample, FitRecord) else None
        in_order = arguments.responses
        if arguments.model is not None:
            raise InputError("Mantel-Haenszel needs no model. Leave out model=.")
        unanswered = np.flatnonzero(in_order.max_score < 0).tolist()
        refuse_constant_items(in_order.take(unanswered))
    else:
        fit = _first_fit(method_name, arguments)
        in_order = replace(fit.responses, grouping=arguments.responses.grouping)
    responses, variable = _read_variable(method_name, arguments, in_order)
    choose_population = arguments.population in (None, "auto")
    method: Method
    if method_name == "mh":
        method = MantelHaenszel(responses)
    else:
        assert fit is not None
        method = _model_based_method(method_name, fit, responses, variable, choose_population)
    return Setup(method_name, responses, variable, method, fit, choose_population)


def _first_fit(method_name: str, arguments: DifArguments) -> FitRecord:
    """Return the fit that a method other than Mantel-Haenszel starts from."""
    sample = arguments.sample
    rasch_without_population = arguments.is_rasch and not arguments.population
    if method_name == "cml" or (method_name == "score" and rasch_without_population):
        return conditional_fit_of(sample, arguments.model, arguments.keywords)
    if method_name == "logistic" and rasch_without_population and isinstance(sample, FitRecord):
        return sample
    return arguments.fit_marginal(grouped=method_name == "mml")


def _model_based_method(
    method_name: str,
    fit: FitRecord,
    responses: Responses,
    variable: GroupVariable,
    choose_population: bool,
) -> Method:
    """Build the method "mml", "logistic", "cml" or "score" from its first fit."""
    if method_name == "mml":
        return MarginalDif(responses, Solution.of(fit))
    if method_name == "logistic":
        return LogisticDif(responses, variable, fit.model.bank, fit.population)
    in_classes = variable.in_classes(responses)
    if isinstance(fit.estimator, RaschEstimator):
        design = fit.estimator.design
        if method_name == "cml":
            return ConditionalDif(responses, design, fit.model.bank.rasch_eta())
        return ScoreDif(responses, variable, ConditionalBaseline(in_classes, fit.model, design))
    by_class = _fit_by_class(fit, in_classes, choose_population)
    if by_class is None:
        raise EstimationError(
            f"The fit with a distribution of theta for each of {listing(variable.labels)} did not "
            "converge. Merge small groups, or use a simpler model or method='logistic'."
        )
    return ScoreDif(responses, variable, MarginalBaseline(in_classes, Solution.of(by_class)))


def _fit_by_class(
    fit: FitRecord | None, responses: Responses, choose_population: bool
) -> FitRecord | None:
    """Return a marginal fit with shared items and a population for each group of `responses`.

    It starts from a marginal fit of one group. If `fit` is not one, such a fit is made first, with
    the item models of `fit` or else the defaults. The result is None if either step fails.
    """
    if fit is None or fit.model.estimator != "mml" or fit.model.has_groups:
        items = fit.model.groups[0].bank.items if fit else ()
        item_models = {item.name: item.model for item in items}
        data, data_keywords = responses.as_data()
        try:
            with silenced():
                fit = unwrap(
                    fit_mml(data, item_models, **data_keywords | responses.design_keywords())
                )
        except InputError:
            return None
    by_class = refitted(fit, responses, [0] * len(responses.group_labels))
    if by_class and choose_population and by_class.population_misfit:
        return with_auto_population(by_class)
    return by_class


def _refuse_too_many_groups(method_name: str, arguments: DifArguments) -> None:
    """Refuse a quantity with very many values, if the method would take each for a group."""
    if method_name not in ("cml", "mml", "mh") or not has_many_numbers(arguments.covariate):
        return
    n_values = arguments.covariate.nunique()
    if n_values > MOST_GROUPS_IN_A_FIT:
        raise InputError(
            f"group has {n_values:,} different numbers, and method={method_name!r} would treat "
            "each of them as a group. Use method='score' or 'logistic', which take a numeric "
            "covariate."
        )


def _read_variable(
    method_name: str, arguments: DifArguments, in_order: Responses
) -> tuple[Responses, GroupVariable]:
    """Decide whether the covariate is a set of groups or a quantity, and describe it.

    `in_order` has the groups in the covariate's order. For a set of groups, the responses that are
    returned have the reference first.
    """
    values = arguments.covariate
    name = "group" if values.name is None else values.name
    numeric = pd.api.types.is_numeric_dtype(values)
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
    n_values = len(in_order.group_labels)
    if method_name == "score" and not (numeric or ordered) and n_values > 2:
        raise InputError(
            f"method='score' needs groups that have an order, and {name} has none. Make it an "
            "ordered Categorical, or use another method."
        )
    takes_quantity = method_name == "score" or (method_name == "logistic" and numeric)
    if not (takes_quantity and n_values > MAX_VALUES_AS_GROUPS):
        responses = in_order.with_reference(arguments.reference)
        return responses, GroupVariable.of_groups(name, in_order, responses)
    if arguments.reference is not None:
        raise InputError(
            f"{name} is treated as a numeric covariate, so it has no reference group. Leave out "
            "reference=."
        )
    return in_order, GroupVariable.of_numbers(name, in_order, numeric)
