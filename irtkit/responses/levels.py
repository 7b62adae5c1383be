"""Deciding which response code is which category of each item.

"Levels" here are the user's `levels` argument: an item's codes from lowest to highest. For a new
model, `find_codings` takes three steps:

1. It finds the codes that the item offers, used or not. They come from `levels`, from an ordered
   categorical, or by inference from the numbers in this column and in the others.
2. It reverses them, if the user asks for that.
3. It drops the codes that nobody uses, whose categories could not be estimated.

For the items of an existing model, `known_codings` matches the data to the model's codes. In this
file's dicts, the key k is an item's position in the table.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from irtkit.responses.codes import as_codes
from irtkit.responses.columns import MAX_CATEGORIES, Column, Columns
from irtkit.responses.end_codes import question_end_codes
from irtkit.responses.keywords import Code, Levels
from irtkit.responses.missing_codes import looks_like_no_response, looks_like_quantity
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.origin import Origin, Part
from irtkit.responses.screening import screen
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.notes import Collapsed

Codes = tuple[Code, ...]

# The ways to sort an item's codes: by value, by first appearance, or from commonest to rarest.
ORDERS = ("value", "appearance", "frequency")
# A column with more unknown codes than this, besides the customary ones for no response, is coded
# in another way or is no item.
_MAX_UNUSUAL_MISSING_CODES = 2


@dataclass(frozen=True)
class Coding:
    """An item's codes from its lowest category to its highest, after any reversal.

    Category h has the code `codes[h]`.
    """

    codes: Codes
    reverse: bool = False
    # False for imported items with no min_code: the codes count from 0 until data settle them.
    settled: bool = True
    # How a recoded, summed or split item is made from the user's columns.
    origin: Origin | None = None

    @property
    def original_order(self) -> Codes:
        """The codes in the order of the user's data, before any reversal."""
        return self.codes[::-1] if self.reverse else self.codes

    @property
    def lowest(self) -> int | None:
        """The first code, if the codes are known and count up from it in steps of one."""
        first = self.codes[0]
        counting = isinstance(first, int) and self.codes == self.starting_at(first).codes
        return int(first) if counting and self.settled else None

    def starting_at(self, lowest: int) -> "Coding":
        """Return a coding with as many codes, counting up from `lowest`."""
        return Coding(tuple(range(lowest, lowest + len(self.codes))))


def given_levels(names: Sequence[Any], levels: Levels) -> dict[int, Codes]:
    """Check the user's `levels` argument, and return its codes by item position."""
    codes_by_item = {}
    if isinstance(levels, Mapping) and levels and all(np.isscalar(v) for v in levels.values()):
        raise InputError(
            "levels maps codes to codes here, but it must be a list of the codes in order. To "
            f"merge or renumber codes, use recode={{item: {dict(levels)}}}."
        )
    for k, values in Names(names, "levels").per_item(levels).items():
        if isinstance(values, Mapping):
            raise InputError(
                f"levels for item {names[k]!r} is a mapping, and must list its codes in order. To "
                f"merge or renumber codes, use recode={{{names[k]!r}: {dict(values)}}}."
            )
        ordered = isinstance(values, Iterable) and not isinstance(values, str | set | frozenset)
        codes = tuple(as_codes(values)) if ordered else ()
        hashable = not any(isinstance(code, list | tuple) for code in codes)
        if not (hashable and 2 <= len(set(codes) - {None}) == len(codes) <= MAX_CATEGORIES):
            raise InputError(
                f"levels for item {names[k]!r} must list 2 to {MAX_CATEGORIES} different codes "
                f"from lowest to highest, such as [0, 1, 2, 3], not {values!r}."
            )
        codes_by_item[k] = codes
    return codes_by_item


def reversed_items(names: Sequence[Any], reverse: ItemSpec) -> set[int]:
    """Return the positions of the items that the user's `reverse` argument names."""
    return set() if reverse is None else set(Names(names, "reverse").select(reverse))


@dataclass(frozen=True)
class CodingRules:
    """What a model requires of the coding of its items, which are identified by position."""

    # A pool is a list of items that share parameters, as in a rating scale. Those of them that also
    # offer the same codes form a block, and a block keeps a category that any of its items uses.
    # An item in no pool is a block by itself.
    pools: Sequence[Sequence[int]] = ()
    # Items whose parameters are given: they keep their codes and reversal, used or not.
    known: Mapping[int, Coding] = field(default_factory=dict)
    # Items whose codes are sorted by one of ORDERS, unless their levels are given.
    order: Mapping[int, str] = field(default_factory=dict)
    # Whether to keep the codes that nobody uses, for statistics to which they do no harm.
    keep_unused: bool = False
    # Whether an item that everybody answered alike keeps its codes, since priors can place it.
    keep_constant: bool = False


def find_codings(
    table: Columns, levels: Levels, to_reverse: set[int], rules: CodingRules
) -> tuple[list[Coding], list[int], list[str]]:
    """Return each item's coding, the number of its block, and notes on unused or odd codes."""
    columns = table.columns
    items = range(len(columns))

    # Codes are declared by an ordered categorical, by `levels` or by a known item; the last wins.
    user_levels = given_levels(table.names, levels)
    declared = {k: column.order for k, column in enumerate(columns) if column.order is not None}
    declared |= user_levels
    for k, coding in known_codings(table, rules.known, user_levels, to_reverse).items():
        declared[k] = coding.original_order
        if coding.reverse:
            to_reverse = to_reverse | {k}
    _refuse_unknown_codes(table, declared, "levels", "Add it to levels=")

    # The other items' codes are inferred, once the columns have been checked.
    undeclared = {k: column for k, column in enumerate(columns) if k not in declared}
    may_be_text = [column for k, column in undeclared.items() if k in rules.order]
    screen(table, list(undeclared.values()), may_be_text)
    known_codes = {k: declared[k] for k in rules.known}
    offered = declared | _offered_codes(undeclared, known_codes, rules)
    doubts = []
    if not table.end_codes_checked:
        # Codes that are merely sorted, such as a nominal item's, have no ends.
        scales = {k: offered[k] for k in items if k not in rules.order}
        doubts = question_end_codes(table, scales, trusted=user_levels | known_codes)

    pool_of = {k: tuple(pool) for pool in rules.pools for k in pool}
    blocks: dict[object, list[int]] = {}
    for k in items:
        blocks.setdefault((pool_of.get(k, k), offered[k]), []).append(k)
    offered = {k: codes[::-1] if k in to_reverse else codes for k, codes in offered.items()}
    kept: dict[int, Codes] = {}
    block_of = {}
    for number, block in enumerate(blocks.values()):
        categories = _categories_to_keep(block, columns, offered, rules)
        for k in block:
            kept[k] = tuple(offered[k][h] for h in categories)
            block_of[k] = number

    codings = [
        Coding(kept[k], k in to_reverse, origin=table.origins.get(name))
        for k, name in enumerate(table.names)
    ]
    notes = [] if rules.keep_unused else _report_unused(columns, offered, kept, undeclared)
    return codings, [block_of[k] for k in items], [*doubts, *notes]


def with_end_codes_checked(
    table: Columns, levels: Mapping[int, Codes], recodings: Mapping[int, Mapping[Code, Code]]
) -> Columns:
    """Question the end codes of a table that is about to be repaired, and add the notes to it.

    `find_codings` would come too late, when the user's codes have been recoded or added up. A code
    that `levels` or `recodings` names is trusted.
    """
    scales = {}
    for k, column in enumerate(table.columns):
        if k in levels or column.order:
            scales[k] = levels.get(k) or column.order or ()
        elif all(isinstance(code, int) for code in column.used):
            scales[k] = tuple(sorted(column.used))
    notes = question_end_codes(table, scales, trusted={**recodings, **levels})
    return replace(table, notes=(*table.notes, *notes), end_codes_checked=True)


def _categories_to_keep(
    block: list[int], columns: Sequence[Column], offered: dict[int, Codes], rules: CodingRules
) -> list[int]:
    """Return the positions among the offered codes that the items of a block keep, in order."""
    if rules.keep_unused or any(k in rules.known for k in block):
        return list(range(len(offered[block[0]])))
    used = set()
    for k in block:
        used |= {h for h, code in enumerate(offered[k]) if code in columns[k].used}
    if rules.keep_constant and len(used) == 1:
        return list(range(len(offered[block[0]])))
    return sorted(used)


def _offered_codes(
    columns: dict[int, Column], known: dict[int, Codes], rules: CodingRules
) -> dict[int, Codes]:
    """Return the codes that each of these columns seems to offer, in order.

    An item takes the codes of a `known` item in its pool, if they cover its responses. Failing
    that, it is sorted as `rules.order` says. The rest, which are whole numbers to be sorted by
    value, go to `_infer_integer_codes`.
    """
    pool_of = {k: pool for pool in rules.pools for k in pool}
    offered = {}
    for k, column in columns.items():
        pool = pool_of.get(k, [k])
        order = rules.order.get(k)
        has_text = any(isinstance(code, str) for code in column.used)
        covering = [known[j] for j in pool if j in known and set(column.used) <= set(known[j])]
        if covering:
            offered[k] = covering[0]
        elif order == "value" and has_text:
            used_in_pool = {code for j in pool if j in columns for code in columns[j].used}
            offered[k] = tuple(sorted(used_in_pool, key=str))
        elif order == "appearance":
            offered[k] = tuple(sorted(column.used, key=column.first_row))
        elif order == "frequency":
            by_value = sorted(column.used)  # which breaks ties
            offered[k] = tuple(sorted(by_value, key=lambda code: -column.used[code]))
    numeric = [codes for codes in known.values() if all(isinstance(code, int) for code in codes)]
    known_ranges = [(min(codes), max(codes)) for codes in numeric]
    rest = {k: column for k, column in columns.items() if k not in offered}
    return offered | _infer_integer_codes(rest, rules, known_ranges)


def known_codings(
    table: Columns, known: Mapping[int, Coding], levels: Mapping[int, Codes], to_reverse: set[int]
) -> dict[int, Coding]:
    """Return how the columns at the positions in `known` code the categories of a model's items.

    Without `levels`, the data must be in the model's codes. Imported items may have none yet (see
    `Coding.settled`). These take the order of an ordered categorical, or else count up from one
    lowest code, which is inferred from the data.
    """
    columns = table.columns
    unsettled = {k: coding for k, coding in known.items() if not coding.settled}
    categorical_orders = {}
    for k in unsettled:
        order = columns[k].order
        if order:
            categorical_orders[k] = order
    levels = categorical_orders | dict(levels)
    lowest = _infer_lowest_code(
        {columns[k]: len(coding.codes) for k, coding in unsettled.items() if k not in levels}
    )
    # A list of levels either repeats the model's codes, or gives new codes for its categories. If
    # it lacks a code of any item that it applies to, it is new for them all, even for an item whose
    # codes it happens to contain.
    new_levels = {
        levels[k]
        for k, coding in known.items()
        if k in levels and not (coding.settled and set(coding.codes) <= set(levels[k]))
    }
    codings = {}
    for k, coding in known.items():
        if not coding.settled and k not in levels:
            coding = coding.starting_at(lowest)
        same_codes = levels.get(k) not in new_levels
        codings[k] = _coding_for_new_data(
            columns[k].name, coding, levels.get(k), k in to_reverse, same_codes
        )
    remedy = "Recode it to one of these, give the data's own codes with levels="
    model_codes = {k: coding.original_order for k, coding in codings.items()}
    _refuse_unknown_codes(table, model_codes, "codes in the model", remedy)
    return codings


def _infer_lowest_code(n_categories: Mapping[Column, int]) -> int:
    """Return the one lowest code that puts every response within its item's categories.

    If several do, the user is asked. If none does, the one that covers most responses is returned,
    so that the others can be named as errors.
    """
    n_covered: Counter[int] = Counter()  # the responses that each possible lowest code covers
    for column, n in n_categories.items():
        for code, people in column.used.items():
            if isinstance(code, int):
                n_covered.update(dict.fromkeys(range(code - n + 1, code + 1), int(people)))
    best = sorted(
        lowest for lowest, people in n_covered.items() if people == max(n_covered.values())
    )
    n_responses = sum(sum(column.used.values()) for column in n_categories)
    if len(best) > 1 and n_covered[best[0]] == n_responses:
        raise InputError(
            f"The responses do not show whether the lowest category is coded {listing(best[:-1])} "
            f"or {best[-1]}. Pass min_code= to read_parameters."
        )
    return best[-1] if best else 0


def _coding_for_new_data(
    name: Hashable, known: Coding, levels: Codes | None, reverse: bool, same_codes: bool
) -> Coding:
    """Return the coding of new data for an item whose coding in the model is `known`.

    Repeating the fit's keywords changes nothing: an item is not reversed twice, and with
    `same_codes` the levels that the fit dropped as unused are dropped again. Otherwise `levels`
    must give one code for each of the model's categories.
    """
    codes = known.original_order
    if levels is not None:
        if same_codes:
            levels = tuple(code for code in levels if code in codes)
        if len(levels) != len(codes):
            raise InputError(
                f"levels gives item {name!r} {len(levels)} codes, but it has {len(codes)} "
                f"categories in the model. Give one code for each."
            )
        codes = levels
    reverse = reverse or known.reverse
    return Coding(codes[::-1] if reverse else codes, reverse)


def _refuse_unknown_codes(
    table: Columns, codes_by_item: Mapping[int, Codes], owner: str, remedy: str
) -> None:
    """Refuse a response that is not among its item's codes.

    The message offers the code for `missing`, unless it is plainly a real value. It does so for
    this item alone if the code is a response to another.
    """
    for k, codes in codes_by_item.items():
        column = table.columns[k]
        # This quick check usually spares counting which of the values are used.
        if set(column.values) <= {*codes, None}:
            continue
        unknown = [code for code in column.used if code not in codes]
        if not unknown:
            continue
        code = unknown[0]
        n_unusual = sum(not looks_like_no_response(value) for value in unknown)
        if n_unusual > _MAX_UNUSUAL_MISSING_CODES or looks_like_quantity(code):
            alternative = "leave the column out with items="
        else:
            elsewhere = any(code in others for others in codes_by_item.values())
            missing = {column.name: code} if elsewhere else code
            alternative = f"pass missing={missing!r} if it means no response"
        raise InputError(
            f"Item {column.name!r} has the code {table.locate(column, code)}, which is not "
            f"among its {owner} ({listing(map(repr, codes))}). {remedy}, or {alternative}."
        )


def _infer_integer_codes(
    columns: dict[int, Column], rules: CodingRules, known_ranges: list[tuple[int, int]]
) -> dict[int, Codes]:
    """Return every whole number that each item seems to offer, used or not.

    An item's observed range may miss a code at either end, so the other items are consulted:

    - An item in a pool gets the range of the whole pool.
    - If over half of the items have one range, that goes to any item that lies within it and uses
      more than two codes, or just one if constant items are kept.
    - Any other item ends at its own highest code, and starts as low as any item that ends there.
    """
    observed = {
        k: (min(column.used), max(column.used)) for k, column in columns.items() if column.used
    }
    tally = Counter([*observed.values(), *known_ranges])
    usual = next((code_range for code_range, n in tally.items() if n > tally.total() / 2), None)
    ranges = {}
    for k, (low, high) in observed.items():
        may_widen = len(columns[k].used) > 2 or (rules.keep_constant and low == high)
        if usual and may_widen and usual[0] <= low and high <= usual[1]:
            ranges[k] = usual
        else:
            ranges[k] = (min(start for start, end in tally if end == high), high)
    for pool in rules.pools:
        ends = [end for k in pool for end in observed.get(k, ())]
        if ends:
            ranges |= {k: (min(ends), max(ends)) for k in pool if k in columns}
    offered: dict[int, Codes] = dict.fromkeys(columns, ())
    for k, (low, high) in ranges.items():
        if high - low >= MAX_CATEGORIES:
            raise InputError(
                f"The codes of item {columns[k].name!r} would run from {low} to {high}. Give "
                "its codes with levels=, or those that mean no response with missing=."
            )
        # True equals 1 as a key, so this look-up keeps the column's True and False as booleans.
        spelling = {code: code for code in columns[k].used}
        offered[k] = tuple(spelling.get(code, code) for code in range(low, high + 1))
    return offered


def _report_unused(
    columns: Sequence[Column],
    offered: dict[int, Codes],
    kept: dict[int, Codes],
    undeclared: dict[int, Column],
) -> list[str]:
    """Warn of unused codes that were dropped, or were inferred and kept, and return the notes."""
    # An item with a single response is the estimator's to refuse or set aside.
    varied = [k for k in range(len(columns)) if len(kept[k]) > 1]
    collapsed = {k: [code for code in offered[k] if code not in kept[k]] for k in varied}
    assumed = {
        k: [code for code in kept[k] if code not in column.used]
        for k, column in undeclared.items()
        if len(column.used) > 1
    }
    notes: list[str] = []
    described = _describe_unused(columns, collapsed)
    if described:
        record = Collapsed(
            f"Unused categories were collapsed: {described}. The other codes of such an item are "
            "scored 0, 1, 2 and so on. If the item never offered the unused categories, give its "
            "codes with levels=."
        )
        record.codes = {columns[k].name: codes for k, codes in collapsed.items() if codes}
        notes.append(record)
    described = _describe_unused(columns, assumed)
    if described:
        notes.append(
            f"Unused categories were kept, because the items share parameters: {described}. To "
            "confirm this, or if an item never offered them, give its codes with levels=."
        )
    for note in notes:
        warn(note)
    return notes


def _describe_unused(columns: Sequence[Column], unused: dict[int, list[Code]]) -> str:
    """Return text such as "0 of q1, q4; 2, 3 of q7", or "" if no item has an unused code."""
    items_by_codes: dict[str, list[object]] = {}
    for k, codes in unused.items():
        if codes:
            items_by_codes.setdefault(listing(map(repr, codes)), []).append(columns[k].name)
    return "; ".join(f"{codes} of {listing(names)}" for codes, names in items_by_codes.items())


def trimmed(name: Hashable, coding: Coding, lowest: int, highest: int) -> Coding:
    """Return the coding with only the categories from `lowest` to `highest`.

    Its origin remembers all the codes, so that in new data the others count as the nearest
    category.
    """
    if highest - lowest == len(coding.codes) - 1:
        return coding
    origin = coding.origin or Origin(name, (Part(name, coding.codes, coding.reverse),))
    return Coding(coding.codes[lowest : highest + 1], origin=origin)
