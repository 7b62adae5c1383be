"""The arguments of `fit_mml` as coded responses, items and constraints."""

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
)
from irtkit.models.links import LINKS
from irtkit.models.record import ModelRecord
from irtkit.responses.columns import Columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import Keywords
from irtkit.responses.levels import ORDERS, Rules
from irtkit.responses.names import Names
from irtkit.support.errors import InputError, choose, listing, silenced

T = TypeVar("T")
_NUMBERED = re.compile(r"(slope|intercept|threshold)(\d+)")
_EXPLORATORY = ("2pl", "3pl", "4pl", "grm", "gpcm")
# One item model, or one for each of some items.
ModelSpec = str | Mapping[Any, str] | None
# A model of anchors, or values by parameter.
Fixed = ModelRecord | Mapping[str, Any] | None
# The parameter that a tie is on, or None for all, and the items.
Tie = tuple[str | None, list[int]]


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked of the items, by their position among the columns."""

    names: Sequence[Hashable]
    models: dict[int, str]
    link: str | None
    anchors: dict[int, Item]
    earlier: dict[int, Item]  # the items of `start`
    values: list[tuple[str, dict[int, float], bool]]  # as `prior_settings`
    ties: list[Tie]
    # As they were given.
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
        anchor_model = fixed if isinstance(fixed, ModelRecord) else None
        anchors = _shared_items(names, anchor_model.group.bank if anchor_model else None, "fixed")
        earlier = _shared_items(names, start.groups[0].bank if start else None, "start")
        asked = {k: model_name(m) for k, m in Names(names, "model").per_item(model).items()}
        return cls(
            names,
            {k: i.model for k, i in earlier.items()}
            | asked
            | {k: i.model for k, i in anchors.items()},
            None if link is None else choose("link", link, LINKS),
            anchors,
            earlier,
            [] if anchor_model or fixed is None else _fixed_values(names, fixed),
            _ties(names, equal),
            fixed,
            equal,
            start,
        )

    def take(self, kept: Sequence[int]) -> "Request":
        """For some of the items."""
        place = {old: new for new, old in enumerate(kept)}

        def moved(by_item: Mapping[int, T]) -> dict[int, T]:
            return {place[i]: own for i, own in by_item.items() if i in place}

        ties = [
            (name, own)
            for name, group in self.ties
            if len(own := [place[i] for i in group if i in place]) > 1
        ]
        values = [(name, moved(own), named) for name, own, named in self.values if moved(own)]
        return replace(
            self,
            names=[self.names[i] for i in kept],
            models=moved(self.models),
            anchors=moved(self.anchors),
            earlier=moved(self.earlier),
            values=values,
            ties=ties,
        )

    def by_code(
        self,
        responses: Responses,
        coded: Callable[..., tuple[Responses, list[int]]],
        priors: PriorSpec,
    ) -> "Request":
        """With numbered parameters, such as threshold3, kept with their codes where an unused
        category has been collapsed."""
        others = [(name, group) for name, group in self.ties if name] + [
            (name, list(Names(self.names, "priors").per_item(own)))
            for name, own in (priors.items() if isinstance(priors, Mapping) else ())
        ]
        if not any(_NUMBERED.fullmatch(str(name)) for name, *_ in [*self.values, *others]):
            return self
        with silenced():
            offered = coded(keep_unused=True)[0].codings

        def renumbered(name: str, i: int) -> str | None:
            codes, used = offered[i].codes, responses.codings[i].codes
            if (
                not (match := _NUMBERED.fullmatch(str(name)))
                or codes == used
                or not 0 < int(match[2]) < len(codes)
            ):
                return name
            return (
                f"{match[1]}{used.index(code)}"
                if (code := codes[int(match[2])]) in used[1:]
                else None
            )

        for name, i in [
            (name, i) for name, items in others for i in items if renumbered(name, i) != name
        ] + [(name, i) for name, own, _ in self.values for i in own if renumbered(name, i) is None]:
            unused = listing(
                repr(code) for code in offered[i].codes if code not in responses.codings[i].codes
            )
            raise InputError(
                f"Nobody gave {unused} to {self.names[i]!r}, so its {name} is not what it was. "
                "Give levels= with only the codes in use, and number the parameters by those."
            )
        values = [
            (new, {i: value for i, value in own.items() if renumbered(name, i) == new}, named)
            for name, own, named in self.values
            for new in dict.fromkeys(renumbered(name, i) or "" for i in own)
        ]
        return replace(self, values=values)

    def for_testlets(self, table: Columns) -> "Request":
        """A sum of binary items gets their model's counterpart for several categories."""
        sums = {
            k
            for k, name in enumerate(table.names)
            if name in table.origins and table.origins[name].parts[1:]
        }
        longer = {
            k: "pcm" if own == "rasch" else "grm"
            for k, own in self.models.items()
            if k in sums and own in BINARY
        }
        return replace(self, models=self.models | longer)

    def code(
        self,
        table: Columns,
        keywords: Keywords,
        order: str | None,
        descending: bool,
        keep_start: bool,
        keep_unused: bool = False,
    ) -> tuple[Responses, list[int]]:
        """The responses and each item's block. Given items bring their own codes."""
        levels, reverse = keywords.levels, keywords.reverse
        known = (self.earlier if keep_start else {}) | self.anchors
        inherited = {k: item.coding for k, item in self.earlier.items() if k not in known}
        if reverse is None and not descending:
            reverse = [self.names[k] for k, coding in inherited.items() if coding.reverse]
        if levels is None and order is None:
            levels = {
                self.names[k]: coding.original_order
                for k, coding in inherited.items()
                if not _rising_numbers(coding.original_order)
                and table.columns[k].used.keys() <= set(coding.codes)
            }
        sorting = {k: "value" for k, model in self.models.items() if model == "nominal"}
        if order is not None:
            sorting = dict.fromkeys(range(len(self.names)), choose("order", order, ORDERS))
        scales = [[k for k in sorted(self.models) if self.models[k] == m] for m in RATING_SCALE]
        in_scale = {k for scale in scales for k in scale}
        steps = (None, "threshold", "intercept")
        tied = [g for parameter, g in self.ties if parameter in steps and in_scale.isdisjoint(g)]
        rules = Rules(
            [*scales, *tied], {k: item.coding for k, item in known.items()}, sorting, keep_unused
        )
        keywords = replace(keywords, levels=levels, reverse=reverse)
        return encode(table, keywords, descending=descending, rules=rules)

    def bank(self, responses: Responses, factors: Factors) -> Bank:
        """The items, without parameters yet."""
        items = []
        for k, (name, coding) in enumerate(zip(self.names, responses.codings, strict=True)):
            binary = len(coding.codes) == 2
            model = self.models.get(k, "2pl" if binary else "grm")
            if model in BINARY and not binary:
                raise InputError(
                    f"Item {name!r} has {len(coding.codes)} categories, and {model} is for binary "
                    "items. Use grm, gpcm or pcm for it: model= takes a dict from item to model."
                )
            inherited = k in self.earlier and model in WITH_PROBIT
            link = self.link or (self.earlier[k].link if inherited else "logit")
            link = self.anchors[k].link if k in self.anchors else link
            if link == "probit" and model not in WITH_PROBIT:
                raise InputError(
                    f"link='probit' is for binary and graded items, and {name!r} is {model}. Use "
                    "link='logit', or model='grm'."
                )
            if len(factors.names) > 1 and model not in (
                _EXPLORATORY if factors.exploratory else MODELS[:-1]
            ):
                kind = "Exploratory factors" if factors.exploratory else "Several factors"
                raise InputError(
                    f"{kind} do not apply to the {model} item {name!r}. "
                    "Use 2pl, 3pl, 4pl, grm or gpcm."
                )
            slopes, label = (0.0,) * len(factors.names), responses.labels.get(name, "")
            within = self.anchors[k].within if k in self.anchors else ()
            items.append(Item(name, model, coding, slopes, link=link, label=label, within=within))
        return Bank(tuple(items))

    def constrain(
        self, structure: Structure, blocks: Sequence[int], priors: PriorSpec, all_by_threshold: bool
    ) -> Constraints:
        """The models' own constraints and then the user's, in every group."""
        bank = structure.bank
        mentions = [(p, items) for p, items, _ in self.values + prior_settings(priors, bank)]
        by_threshold = {
            i
            for parameter, items in [*mentions, *self.ties]
            if parameter and kind_of(parameter) == "threshold"
            for i in items
        }
        by_threshold |= set(range(structure.n_items * all_by_threshold))
        constraints = Constraints(structure, by_threshold - set(self.anchors))
        _apply_models(constraints, bank, blocks, self.anchors)
        for i, anchor in self.anchors.items():
            fix_item(constraints, i, anchor)
        for parameter, values, named in self.values:
            holders = [i for i in values if named or constraints.matching(i, parameter)]
            for i in holders or values:
                for name in constraints.require("fixed", i, parameter):
                    constraints.fix_in_all_groups(i, name, values[i])
        for tied, group in self.ties:
            _apply_tie(constraints, bank, tied, group)
        return constraints


def _rising_numbers(codes: Sequence[Any]) -> bool:
    """Codes that need no levels to be read in this order."""
    return all(isinstance(code, int) for code in codes) and list(codes) == sorted(codes)


def _shared_items(names: Sequence[Hashable], bank: Bank | None, argument: str) -> dict[int, Item]:
    if bank is None:
        return {}
    finder = Names(names, argument)
    shared = {k: item for item in bank.items if (k := finder.find(item.name)) is not None}
    if not shared:
        raise InputError(
            f"{argument}: none of that model's items ({listing(bank.names, 6)}) is among "
            "the items here. Give the columns the model's names."
        )
    return shared


def _fixed_values(
    names: Sequence[Hashable], fixed: object
) -> list[tuple[str, dict[int, float], bool]]:
    if not isinstance(fixed, Mapping) or not all(map(is_parameter, fixed)):
        raise InputError(
            "fixed must be a Model of anchor items, or a dict from parameter to value such as "
            "{'guessing': 0.25} or {'slope': {'q1': 1.2}}."
        )
    settings = []
    for parameter, setting in fixed.items():
        setting = setting.to_dict() if hasattr(setting, "to_dict") else setting
        values = Names(names, "fixed").per_item(np.nan if setting is None else setting)
        low, high = {"guessing": (0, 0.999), "ceiling": (0.001, 1)}.get(parameter, (-1e6, 1e6))
        for k, value in values.items():
            if not (isinstance(value, Real) and low <= float(value) <= high):
                kind = (
                    "probability that leaves the item a curve"
                    if parameter in ASYMPTOTES
                    else "finite number"
                )
                raise InputError(
                    f"fixed: the {parameter} of {names[k]!r} must be a {kind}, not {value!r}."
                )
        settings.append((parameter, values, isinstance(setting, Mapping)))
    return settings


def _ties(names: Sequence[Hashable], equal: Equal) -> list[Tie]:
    if not (isinstance(equal, Mapping) and all(map(is_parameter, equal))) or all(
        k in names and np.isscalar(v) for k, v in equal.items()
    ):
        return [(None, group) for group in equal_groups(names, equal)]
    ties: list[Tie] = []
    for parameter, groups in equal.items():
        several = isinstance(groups, list | tuple) and all(
            len(Names(names, "equal").select(group)) > 1 for group in groups
        )
        ties += [(parameter, g) for g in equal_groups(names, groups if several else [groups])]
    return ties


def _apply_models(
    constraints: Constraints, bank: Bank, blocks: Sequence[int], anchors: Mapping[int, Item]
) -> None:
    scales: dict[int, list[int]] = {}
    for i, item in enumerate(bank.items):
        if item.model in UNIT_SLOPE and i not in anchors:
            for name in constraints.matching(i, "slope"):
                constraints.fix_in_all_groups(i, name, 1.0)
        if item.model in RATING_SCALE:
            scales.setdefault(blocks[i], []).append(i)
    one_slope = [i for i, item in enumerate(bank.items) if item.model == "1pl"]
    for name in constraints.structure.factors.named("slope"):
        constraints.tie_in_each_group(
            [(i, name) for i in one_slope if constraints.matching(i, name)]
        )
    for members in scales.values():
        # Anchors keep their own steps, and new items take those of the first anchor.
        sharing = [i for i in members if i in anchors][:1] + [
            i for i in members if i not in anchors
        ]
        for name in constraints.matching(members[0], "category"):
            constraints.tie_in_each_group([(i, name) for i in sharing])


def fix_item(constraints: Constraints, i: int, item: Item) -> None:
    """Hold all of an item's parameters."""
    values = [*item.slopes, *item.intercepts, *item.asymptotes]
    if item.model in RATING_SCALE:
        thresholds = -item.family.steps @ item.intercepts / sum(item.slopes)
        values = [*item.slopes, thresholds.mean(), *(thresholds.mean() - thresholds[:-1])]
    for name, value in zip(constraints.names[i], values, strict=True):
        constraints.fix_in_all_groups(i, name, float(value))


def _apply_tie(
    constraints: Constraints, bank: Bank, parameter: str | None, group: list[int]
) -> None:
    own = [
        constraints.require("equal", i, parameter)
        if parameter
        else [name for name in constraints.names[i] if constraints.matching(i, name)]
        for i in group
    ]
    # Items that have one slope each can share it, whichever factor it is on.
    simple = (constraints.structure.factors.loads[group].sum(axis=1) == 1).all()
    roles = [[name.partition("_")[0] if simple else name for name in names] for names in own]
    if any(names != roles[0] for names in roles):
        raise InputError(
            f"equal: {listing(bank.items[i].name for i in group)} do not have the same "
            "parameters. Give them the same model, factors and number of categories."
        )
    for names in zip(*own, strict=True):
        constraints.tie_in_each_group(list(zip(group, names, strict=True)))
