"""What the user asked of the items in `fit_mml`: their models, fixed values, ties and start.

`Request.read` checks those arguments, and stores them by the items' positions. The request then
decides three things in turn: how the responses are coded (`code`), which items the model has
(`bank`), and which of their parameters are fixed or tied (`constrain`).

An anchor here is an item of a model that was passed as `fixed`. It keeps all its parameters. A
block is a set of items that share parameters and so are coded alike, such as one rating scale.
"""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from irtkit.estimation.marginal.specification.constraints import (
    ASYMPTOTES,
    Constraints,
    is_parameter,
    kind_of,
)
from irtkit.estimation.marginal.specification.priors import PriorSpec, prior_settings
from irtkit.estimation.marginal.specification.structure import Factors, Structure
from irtkit.estimation.shared.equal import Equal, equal_groups
from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import (
    BINARY,
    MODELS,
    RATING_SCALE,
    UNIT_SLOPE,
    WITH_PROBIT,
    model_name,
    model_of_sum,
)
from irtkit.models.links import LINKS
from irtkit.models.record import ModelRecord
from irtkit.responses.columns import Columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import Keywords
from irtkit.responses.levels import ORDERS, CodingRules
from irtkit.responses.names import Names
from irtkit.support.errors import InputError, choose, listing, silenced

T = TypeVar("T")
# A parameter that belongs to one category, such as threshold2.
_NUMBERED = re.compile(r"(slope|intercept|threshold)(\d+)")
# The item models that can have exploratory factors.
_EXPLORATORY_MODELS = ("2pl", "3pl", "4pl", "grm", "gpcm")
# The argument `model`: one item model, or a dict from items to their models.
ModelSpec = str | Mapping[Any, str] | None
# The argument `fixed`: a model of anchor items, or a dict from parameter to values.
Fixed = ModelRecord | Mapping[str, Any] | None
# A parameter, its fixed value by item, and whether the user named those items instead of giving
# one value for all.
FixedValues = tuple[str, dict[int, float], bool]
# A parameter, or None for all parameters, and the items in which it is equal.
Tie = tuple[str | None, list[int]]


@dataclass(frozen=True, eq=False)
class Request:
    """The user's choices for the items. An item is identified by its position in `names`."""

    names: Sequence[Hashable]
    # The items that are missing here get the default: 2pl if binary, and otherwise grm.
    models: dict[int, str]
    link: str | None
    anchors: dict[int, Item]
    # The items that the model `start` has too.
    start_items: dict[int, Item]
    fixed_values: list[FixedValues]
    ties: list[Tie]
    # These three arguments are also kept as they were passed.
    fixed: Fixed
    equal: Equal
    start: ModelRecord | None

    @classmethod
    def read(
        cls,
        names: Sequence[Hashable],
        model: ModelSpec,
        link: str | None,
        fixed: Fixed,
        equal: Equal,
        start: ModelRecord | None,
    ) -> "Request":
        """Check the arguments of `fit_mml` that have these names, and sort them by item."""
        anchor_model = fixed if isinstance(fixed, ModelRecord) else None
        anchors = _matching_items(names, anchor_model.group.bank if anchor_model else None, "fixed")
        start_items = _matching_items(names, start.groups[0].bank if start else None, "start")
        # An anchor's item model overrides `model`, which overrides that in `start`.
        models = {i: item.model for i, item in start_items.items()}
        models |= {i: model_name(name) for i, name in Names(names, "model").per_item(model).items()}
        models |= {i: item.model for i, item in anchors.items()}
        return cls(
            names=names,
            models=models,
            link=None if link is None else choose("link", link, LINKS),
            anchors=anchors,
            start_items=start_items,
            fixed_values=[] if anchor_model or fixed is None else _read_fixed_values(names, fixed),
            ties=_read_ties(names, equal),
            fixed=fixed,
            equal=equal,
            start=start,
        )

    def take(self, kept: Sequence[int]) -> "Request":
        """Return the request for only the `kept` items, numbered anew."""
        new_position = {old: new for new, old in enumerate(kept)}

        def renumbered(by_item: Mapping[int, T]) -> dict[int, T]:
            return {new_position[i]: value for i, value in by_item.items() if i in new_position}

        ties = []
        for parameter, items in self.ties:
            remaining = [new_position[i] for i in items if i in new_position]
            if len(remaining) > 1:
                ties.append((parameter, remaining))
        fixed_values = [
            (parameter, renumbered(values), items_named)
            for parameter, values, items_named in self.fixed_values
            if renumbered(values)
        ]
        return replace(
            self,
            names=[self.names[i] for i in kept],
            models=renumbered(self.models),
            anchors=renumbered(self.anchors),
            start_items=renumbered(self.start_items),
            fixed_values=fixed_values,
            ties=ties,
        )

    def renumbered_for_unused_codes(
        self,
        responses: Responses,
        code_again: Callable[..., tuple[Responses, list[int]]],
        priors: PriorSpec,
    ) -> "Request":
        """Return the request with numbered parameters adjusted for categories that nobody used.

        Such categories are dropped from `responses`. If an item has the codes 0 to 3 and nobody
        gave 1, the step into code 3 is threshold3 to the user, but threshold2 in the model. A fixed
        value moves to the new number, and is refused if its category is gone. A tie or a prior is
        refused if its number would change at all.

        `code_again(keep_unused=True)` must return the responses with no categories dropped.
        """
        ties_and_priors = [(parameter, items) for parameter, items in self.ties if parameter]
        if isinstance(priors, Mapping):
            for parameter, setting in priors.items():
                items = list(Names(self.names, "priors").per_item(setting))
                ties_and_priors.append((parameter, items))
        mentioned = [parameter for parameter, *_ in [*self.fixed_values, *ties_and_priors]]
        if not any(_NUMBERED.fullmatch(str(parameter)) for parameter in mentioned):
            return self
        with silenced():
            full_codings = code_again(keep_unused=True)[0].codings

        def new_name(parameter: str, i: int) -> str | None:
            """Return the parameter's name among item i's used categories, or None if it is gone."""
            all_codes = full_codings[i].codes
            used_codes = responses.codings[i].codes
            match = _NUMBERED.fullmatch(str(parameter))
            if not match or all_codes == used_codes or not 0 < int(match[2]) < len(all_codes):
                return parameter
            code = all_codes[int(match[2])]
            return f"{match[1]}{used_codes.index(code)}" if code in used_codes[1:] else None

        def refusal(parameter: str, i: int) -> InputError:
            used_codes = responses.codings[i].codes
            unused = listing(repr(code) for code in full_codings[i].codes if code not in used_codes)
            return InputError(
                f"Nobody gave {unused} to {self.names[i]!r}, so its categories were renumbered and "
                f"{parameter} no longer means the same parameter. Give levels= with only the codes "
                "in use, and number the parameters by those."
            )

        for parameter, items in ties_and_priors:
            for i in items:
                if new_name(parameter, i) != parameter:
                    raise refusal(parameter, i)
        fixed_values = []
        for parameter, values, items_named in self.fixed_values:
            by_new_name: dict[str, dict[int, float]] = {}
            for i, value in values.items():
                name = new_name(parameter, i)
                if name is None:
                    raise refusal(parameter, i)
                by_new_name.setdefault(name, {})[i] = value
            fixed_values += [(name, part, items_named) for name, part in by_new_name.items()]
        return replace(self, fixed_values=fixed_values)

    def for_testlets(self, table: Columns) -> "Request":
        """Return the request with a polytomous model for each testlet that had a binary one.

        A testlet is a sum of items. For it, rasch becomes pcm and any other binary model grm.
        """
        testlets = {
            i
            for i, name in enumerate(table.names)
            if name in table.origins and len(table.origins[name].parts) > 1
        }
        polytomous = {i: model_of_sum(model) for i, model in self.models.items() if i in testlets}
        return replace(self, models=self.models | polytomous)

    def code(
        self,
        table: Columns,
        keywords: Keywords,
        order: str | None,
        descending: bool,
        keep_start: bool,
        keep_unused: bool = False,
        keep_constant: bool = False,
    ) -> tuple[Responses, list[int]]:
        """Turn the columns into categories. Return the responses and each item's block.

        Anchors keep exactly their own codes, and so do the items of `start` if `keep_start` is set.
        Otherwise `start` only supplies defaults, for the reversals and for the order of the codes.
        """
        given_items = (self.start_items if keep_start else {}) | self.anchors
        start_codings = {
            i: item.coding for i, item in self.start_items.items() if i not in given_items
        }
        reverse = keywords.reverse
        if reverse is None and not descending:
            reverse = [self.names[i] for i, coding in start_codings.items() if coding.reverse]
        levels = keywords.levels
        if levels is None and order is None:
            levels = {
                self.names[i]: coding.original_order
                for i, coding in start_codings.items()
                if not _are_rising_integers(coding.original_order)
                and table.columns[i].used.keys() <= set(coding.codes)
            }
        if order is None:
            sorting = {i: "value" for i, model in self.models.items() if model == "nominal"}
        else:
            sorting = dict.fromkeys(range(len(self.names)), choose("order", order, ORDERS))

        # Items that share their steps, in a rating scale or by a tie, need the same categories.
        rating_scales = [
            [i for i in sorted(self.models) if self.models[i] == model] for model in RATING_SCALE
        ]
        in_rating_scale = {i for scale in rating_scales for i in scale}
        with_tied_steps = [
            items
            for parameter, items in self.ties
            if parameter in (None, "threshold", "intercept") and in_rating_scale.isdisjoint(items)
        ]
        given_codings = {i: item.coding for i, item in given_items.items()}
        rules = CodingRules(
            [*rating_scales, *with_tied_steps], given_codings, sorting, keep_unused, keep_constant
        )
        keywords = replace(keywords, levels=levels, reverse=reverse)
        return encode(table, keywords, descending=descending, rules=rules)

    def bank(self, responses: Responses, factors: Factors) -> Bank:
        """Return the items with their models, links and codes, but no parameter values yet."""
        allowed_with_several = _EXPLORATORY_MODELS if factors.exploratory else MODELS[:-1]
        items = []
        for i, (name, coding) in enumerate(zip(self.names, responses.codings, strict=True)):
            binary = len(coding.codes) == 2
            model = self.models.get(i, "2pl" if binary else "grm")
            if model in BINARY and not binary:
                raise InputError(
                    f"Item {name!r} has {len(coding.codes)} categories, and {model} is for binary "
                    "items. Use grm, gpcm or pcm for it: model= takes a dict from item to model."
                )
            link = self._link_of(i, model)
            if link == "probit" and model not in WITH_PROBIT:
                raise InputError(
                    f"link='probit' is for binary and graded items, and {name!r} is {model}. Use "
                    "link='logit', or model='grm'."
                )
            if len(factors.names) > 1 and model not in allowed_with_several:
                kind = "Exploratory factors" if factors.exploratory else "Several factors"
                raise InputError(
                    f"{kind} do not apply to the {model} item {name!r}. "
                    "Use 2pl, 3pl, 4pl, grm or gpcm."
                )
            slopes = (0.0,) * len(factors.names)
            label = responses.labels.get(name, "")
            within = self.anchors[i].pattern_log_weights if i in self.anchors else ()
            items.append(
                Item(
                    name, model, coding, slopes, link=link, label=label, pattern_log_weights=within
                )
            )
        return Bank(tuple(items))

    def _link_of(self, i: int, model: str) -> str:
        """Return item i's link: an anchor's own, or else `link`, that in `start`, or logit."""
        if i in self.anchors:
            return self.anchors[i].link
        if self.link:
            return self.link
        if i in self.start_items and model in WITH_PROBIT:
            return self.start_items[i].link
        return "logit"

    def constrain(
        self, structure: Structure, blocks: Sequence[int], priors: PriorSpec, all_by_threshold: bool
    ) -> Constraints:
        """Return the constraints within each group: the item models' own, and then the user's.

        An item is parameterised by thresholds if a fixed value, a tie or a prior mentions them, or
        if `all_by_threshold` is set. That does not apply to anchors, which are fixed as they are.
        """
        bank = structure.bank
        settings = self.fixed_values + prior_settings(priors, bank)
        mentions = [(parameter, by_item) for parameter, by_item, _ in settings]
        by_threshold = set(range(structure.n_items)) if all_by_threshold else set()
        for mentioned, mentioned_items in [*mentions, *self.ties]:
            if mentioned and kind_of(mentioned) == "threshold":
                by_threshold.update(mentioned_items)
        constraints = Constraints(structure, by_threshold - set(self.anchors))

        _apply_item_models(constraints, bank, blocks, self.anchors)
        for i, anchor in self.anchors.items():
            fix_item(constraints, i, anchor)
        for parameter, values, items_named in self.fixed_values:
            # One value for all the items applies to those that have the parameter. If none has it,
            # all are tried, so that `require` refuses the first.
            applicable = [i for i in values if items_named or constraints.matching(i, parameter)]
            for i in applicable or values:
                for name in constraints.require("fixed", i, parameter):
                    constraints.fix_in_all_groups(i, name, values[i])
        for tied_parameter, items in self.ties:
            _apply_tie(constraints, bank, tied_parameter, items)
        return constraints


def _are_rising_integers(codes: Sequence[Any]) -> bool:
    """Return whether the codes are integers in rising order, which need no `levels` to be read."""
    return all(isinstance(code, int) for code in codes) and list(codes) == sorted(codes)


def _matching_items(names: Sequence[Hashable], bank: Bank | None, argument: str) -> dict[int, Item]:
    """Return the bank's items that are among `names`, by position there. There must be some."""
    if bank is None:
        return {}
    finder = Names(names, argument)
    matches = {}
    for item in bank.items:
        position = finder.find(item.name)
        if position is not None:
            matches[position] = item
    if not matches:
        raise InputError(
            f"{argument}: none of that model's items ({listing(bank.names, 6)}) is among "
            "the items here. Give the columns the model's names."
        )
    return matches


def _read_fixed_values(names: Sequence[Hashable], fixed: object) -> list[FixedValues]:
    """Check a dict that was passed as `fixed`, and return its entries."""
    if not isinstance(fixed, Mapping) or not all(map(is_parameter, fixed)):
        raise InputError(
            "fixed must be a Model of anchor items, or a dict from parameter to value such as "
            "{'guessing': 0.25} or {'slope': {'q1': 1.2}}."
        )
    settings = []
    for parameter, setting in fixed.items():
        if hasattr(setting, "to_dict"):  # a Series by item
            setting = setting.to_dict()
        # None becomes NaN, so that it is refused below and not ignored.
        values = Names(names, "fixed").per_item(np.nan if setting is None else setting)
        low, high = {"guessing": (0, 0.999), "ceiling": (0.001, 1)}.get(parameter, (-1e6, 1e6))
        for i, value in values.items():
            if not (isinstance(value, Real) and low <= float(value) <= high):
                kind = (
                    "probability (guessing at most 0.999, ceiling at least 0.001)"
                    if parameter in ASYMPTOTES
                    else "finite number"
                )
                raise InputError(
                    f"fixed: the {parameter} of {names[i]!r} must be a {kind}, not {value!r}."
                )
        settings.append((parameter, values, isinstance(setting, Mapping)))
    return settings


def _read_ties(names: Sequence[Hashable], equal: Equal) -> list[Tie]:
    """Return the ties that the argument `equal` asks for.

    A dict from parameter to one set of items, or to a list of sets, ties that parameter. Anything
    else ties whole items, and is read by `equal_groups`.
    """
    if (
        not isinstance(equal, Mapping)
        or not all(map(is_parameter, equal))
        # Items may happen to be named like parameters.
        or all(key in names and np.isscalar(value) for key, value in equal.items())
    ):
        return [(None, items) for items in equal_groups(names, equal)]
    ties: list[Tie] = []
    for parameter, setting in equal.items():
        is_list_of_sets = isinstance(setting, list | tuple) and all(
            len(Names(names, "equal").select(part)) > 1 for part in setting
        )
        sets = setting if is_list_of_sets else [setting]
        ties += [(parameter, items) for items in equal_groups(names, sets)]
    return ties


def _apply_item_models(
    constraints: Constraints, bank: Bank, blocks: Sequence[int], anchors: Mapping[int, Item]
) -> None:
    """Add the constraints that define the item models.

    Rasch items have a slope of 1, the 1pl items of a factor share their slope, and the items of a
    rating scale share their category parameters.
    """
    rating_scales: dict[int, list[int]] = {}
    for i, item in enumerate(bank.items):
        if item.model in UNIT_SLOPE and i not in anchors:
            for name in constraints.matching(i, "slope"):
                constraints.fix_in_all_groups(i, name, 1.0)
        if item.model in RATING_SCALE:
            rating_scales.setdefault(blocks[i], []).append(i)
    one_pl_items = [i for i, item in enumerate(bank.items) if item.model == "1pl"]
    for name in constraints.structure.factors.named("slope"):
        constraints.tie_in_each_group(
            [(i, name) for i in one_pl_items if constraints.matching(i, name)]
        )
    for members in rating_scales.values():
        # Anchors keep their own steps, and new items take those of the first anchor.
        anchored = [i for i in members if i in anchors]
        new = [i for i in members if i not in anchors]
        for name in constraints.matching(members[0], "category"):
            constraints.tie_in_each_group([(i, name) for i in anchored[:1] + new])


def fix_item(constraints: Constraints, i: int, item: Item) -> None:
    """Hold all the parameters of item i, in every group, at the values that `item` has."""
    if item.model in RATING_SCALE:
        thresholds = -item.family.steps @ item.intercepts / sum(item.slopes)
        location = thresholds.mean()
        values = [*item.slopes, location, *(location - thresholds[:-1])]
    else:
        values = [*item.slopes, *item.intercepts, *item.asymptotes]
    for name, value in zip(constraints.names[i], values, strict=True):
        constraints.fix_in_all_groups(i, name, float(value))


def _apply_tie(
    constraints: Constraints, bank: Bank, parameter: str | None, items: list[int]
) -> None:
    """Make a parameter equal across these items, or all their parameters if it is None."""
    names_by_item = []
    for i in items:
        if parameter:
            names_by_item.append(constraints.require("equal", i, parameter))
        else:
            names_by_item.append(
                [name for name in constraints.names[i] if constraints.matching(i, name)]
            )
    # Items that have one slope each can share it, whichever factor it is on. So for them the
    # factor's name is dropped before the parameters are compared.
    comparable = names_by_item
    if (constraints.structure.factors.loads[items].sum(axis=1) == 1).all():
        comparable = [[name.partition("_")[0] for name in names] for names in names_by_item]
    if any(names != comparable[0] for names in comparable):
        raise InputError(
            f"equal: {listing(bank.items[i].name for i in items)} do not have the same "
            "parameters. Give them the same model, factors and number of categories."
        )
    for corresponding in zip(*names_by_item, strict=True):
        constraints.tie_in_each_group(list(zip(items, corresponding, strict=True)))
