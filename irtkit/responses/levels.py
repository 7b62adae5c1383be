"""Each item's ordered codes: given or inferred, reversed, and without those that nobody uses."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from irtkit.responses.columns import MAX_CATEGORIES, Column, Columns, as_codes
from irtkit.responses.keywords import Code, Levels
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.origin import Origin, Part
from irtkit.responses.screening import screen
from irtkit.support.errors import InputError, listing, warn

Codes = tuple[Code, ...]

ORDERS = ("value", "appearance", "frequency")


@dataclass(frozen=True)
class Coding:
    """An item's codes from its lowest category to its highest, after any reversal."""

    codes: Codes
    reverse: bool = False
    # False for imported items with no min_code: the codes count from 0 until data settle them.
    settled: bool = True
    origin: Origin | None = None

    @property
    def original_order(self) -> Codes:
        """The codes in the order of the user's data."""
        return self.codes[::-1] if self.reverse else self.codes

    @property
    def lowest(self) -> int | None:
        """The first code, if the codes are known and count up from it in steps of one."""
        first = self.codes[0]
        counting = isinstance(first, int) and self.codes == self.starting_at(first).codes
        return int(first) if counting and self.settled else None

    def starting_at(self, lowest: int) -> "Coding":
        """As many codes, counting up from `lowest`."""
        return Coding(tuple(range(lowest, lowest + len(self.codes))))


def given_levels(names: Sequence[Any], levels: Levels) -> dict[int, Codes]:
    """The `levels` argument, checked, by item position."""
    given = {}
    if isinstance(levels, Mapping) and levels and all(np.isscalar(v) for v in levels.values()):
        raise InputError(
            "levels maps codes to codes, and must list them in order. To merge or renumber codes, "
            f"use recode={{item: {dict(levels)}}}."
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
        given[k] = codes
    return given


def reversed_items(names: Sequence[Any], reverse: ItemSpec) -> set[int]:
    """The `reverse` argument as item positions."""
    return set() if reverse is None else set(Names(names, "reverse").select(reverse))


@dataclass(frozen=True)
class Rules:
    """What a model asks of the coding. Items are given by position."""

    # The items of a pool share parameters. Those of them that also have the same levels form a
    # block, and a block keeps a category that any of its items uses.
    pools: Sequence[Sequence[int]] = ()
    # Items whose parameters are given: they keep their codes and reversal, used or not.
    known: Mapping[int, Coding] = field(default_factory=dict)
    # Items whose codes are sorted by one of ORDERS, unless their levels are given.
    order: Mapping[int, str] = field(default_factory=dict)
    # For statistics that an unused category does no harm to.
    keep_unused: bool = False


def find_codings(
    table: Columns, levels: Levels, backwards: set[int], rules: Rules
) -> tuple[list[Coding], list[int], list[str]]:
    """Each item's coding and block, and notes on what was collapsed or assumed."""
    columns, pools, given = table.columns, rules.pools, given_levels(table.names, levels)
    declared = {k: column.order for k, column in enumerate(columns) if column.order is not None}
    declared |= given
    for k, coding in known_codings(table, rules.known, given, backwards).items():
        declared[k], backwards = (
            coding.original_order,
            backwards | ({k} if coding.reverse else set()),
        )
    for k, codes in declared.items():
        _refuse_unknown_codes(table, columns[k], codes, "levels", "Add it to levels=")
    undeclared = {k: column for k, column in enumerate(columns) if k not in declared}
    sortable = {k: column for k, column in undeclared.items() if k in rules.order}
    screen(table, list(undeclared.values()), list(sortable.values()))
    ladders = declared | _undeclared_ladders(
        undeclared, {k: declared[k] for k in rules.known}, rules
    )

    pool_of = {k: tuple(pool) for pool in pools for k in pool}
    blocks: dict[object, list[int]] = {}
    for k in range(len(columns)):
        blocks.setdefault((pool_of.get(k, k), ladders[k]), []).append(k)
    ladders = {k: codes[::-1] if k in backwards else codes for k, codes in ladders.items()}
    kept: dict[int, Codes] = {}
    for block in blocks.values():
        used = {h for k in block for h, code in enumerate(ladders[k]) if code in columns[k].used}
        if rules.keep_unused or any(k in rules.known for k in block):
            used = set(range(len(ladders[block[0]])))
        kept |= {k: tuple(ladders[k][h] for h in sorted(used)) for k in block}

    block_of = {k: number for number, block in enumerate(blocks.values()) for k in block}
    everyone, origins = range(len(columns)), [table.origins.get(name) for name in table.names]
    return (
        [Coding(kept[k], k in backwards, origin=origins[k]) for k in everyone],
        [block_of[k] for k in everyone],
        _report_unused(columns, ladders, kept, undeclared) if not rules.keep_unused else [],
    )


def _undeclared_ladders(
    columns: dict[int, Column], known: dict[int, Codes], rules: Rules
) -> dict[int, Codes]:
    """The codes that each item seems to offer, given the others and any known items."""
    pool_of, ladders = {k: pool for pool in rules.pools for k in pool}, {}
    for k, column in columns.items():
        pool, order = pool_of.get(k, [k]), rules.order.get(k)
        text = any(isinstance(code, str) for code in column.used)
        if fitting := [known[j] for j in pool if j in known and set(column.used) <= set(known[j])]:
            ladders[k] = fitting[0]
        elif order == "value" and text:
            shared = {code for j in pool if j in columns for code in columns[j].used}
            ladders[k] = tuple(sorted(shared, key=str))
        elif order == "appearance":
            ladders[k] = tuple(sorted(column.used, key=column.first_row))
        elif order == "frequency":
            ladders[k] = tuple(sorted(sorted(column.used), key=lambda code: -column.used[code]))
    numeric = [codes for codes in known.values() if all(isinstance(code, int) for code in codes)]
    rest = {k: column for k, column in columns.items() if k not in ladders}
    return ladders | _infer_ladders(rest, rules.pools, [(min(c), max(c)) for c in numeric])


def known_codings(
    table: Columns, known: Mapping[int, Coding], levels: Mapping[int, Codes], backwards: set[int]
) -> dict[int, Coding]:
    """How the columns at these positions code the categories of a model's items."""
    columns = table.columns
    open_codes = {k: coding for k, coding in known.items() if not coding.settled}
    ordered = {k: order for k in open_codes if (order := columns[k].order)}
    levels = ordered | dict(levels)
    inferred = {columns[k]: len(c.codes) for k, c in open_codes.items() if k not in levels}
    lowest = _infer_lowest_code(inferred)
    # Levels that suit one item by chance, while others show that they are new codes, are new codes.
    other_codes = {
        levels[k]
        for k, c in known.items()
        if k in levels and not (c.settled and {*c.codes} <= {*levels[k]})
    }
    codings = {}
    for k, coding in known.items():
        if not coding.settled and k not in levels:
            coding = coding.starting_at(lowest)
        codings[k] = _recode(
            columns[k].name, coding, levels.get(k), k in backwards, levels.get(k) not in other_codes
        )
        remedy = "Recode it to one of these, give the data's own codes with levels="
        _refuse_unknown_codes(
            table, columns[k], codings[k].original_order, "codes in the model", remedy
        )
    return codings


def _infer_lowest_code(choices: Mapping[Column, int]) -> int:
    """The one lowest code that puts every response within its item's categories.

    If none does, the one that suits most responses, so that the others can be named as errors.
    """
    suited: Counter[int] = Counter()
    for column, n in choices.items():
        for code, people in column.used.items():
            if isinstance(code, int):
                suited.update(dict.fromkeys(range(code - n + 1, code + 1), int(people)))
    best = sorted(lowest for lowest, people in suited.items() if people == max(suited.values()))
    everyone = sum(sum(column.used.values()) for column in choices)
    if len(best) > 1 and suited[best[0]] == everyone:
        raise InputError(
            f"The responses do not show whether the lowest category is coded {listing(best[:-1])} "
            f"or {best[-1]}. Pass min_code= to read_parameters."
        )
    return best[-1] if best else 0


def _recode(
    name: Hashable, known: Coding, levels: Codes | None, reverse: bool, same_codes: bool
) -> Coding:
    """The coding of new data for a known item. Repeating the fit's keywords changes nothing."""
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
    table: Columns, column: Column, codes: Codes, owner: str, remedy: str
) -> None:
    """Refuse a response that is not among `codes`."""
    if {*column.values} <= {*codes, None}:  # which spares counting them
        return
    for code in column.used:
        if code not in codes:
            raise InputError(
                f"Item {column.name!r} has the code {table.locate(column, code)}, which is not "
                f"among its {owner} ({listing(map(repr, codes))}). {remedy}, or pass "
                f"missing={code!r} if it means no response."
            )


def _infer_ladders(
    columns: dict[int, Column], pools: Sequence[Sequence[int]], known: list[tuple[int, int]]
) -> dict[int, Codes]:
    """Every whole number that each item seems to offer, used or not."""
    seen = {k: (min(c.used), max(c.used)) for k, c in columns.items() if c.used}
    tally = Counter([*seen.values(), *known])
    usual = next((span for span, n in tally.items() if n > tally.total() / 2), None)
    spans = {}
    for k, (low, high) in seen.items():
        if usual and len(columns[k].used) > 2 and usual[0] <= low and high <= usual[1]:
            spans[k] = usual
        else:
            spans[k] = (min(start for start, end in tally if end == high), high)
    for pool in pools:
        if ends := [end for k in pool for end in seen.get(k, ())]:
            spans |= {k: (min(ends), max(ends)) for k in pool if k in columns}
    ladders: dict[int, Codes] = dict.fromkeys(columns, ())
    for k, (low, high) in spans.items():
        if high - low >= MAX_CATEGORIES:
            raise InputError(
                f"The codes of item {columns[k].name!r} would run from {low} to {high}. Give "
                "its codes with levels=, or those that mean no response with missing=."
            )
        # The column's own spelling comes first, so that True and False stay flags.
        spelling = {code: code for code in columns[k].used}
        ladders[k] = tuple(spelling.get(code, code) for code in range(low, high + 1))
    return ladders


def _report_unused(
    columns: Sequence[Column],
    ladders: dict[int, Codes],
    kept: dict[int, Codes],
    undeclared: dict[int, Column],
) -> list[str]:
    # An item with a single response is the estimator's to refuse or set aside.
    varied = [k for k in range(len(columns)) if len(kept[k]) > 1]
    collapsed = {k: [code for code in ladders[k] if code not in kept[k]] for k in varied}
    assumed = {
        k: [code for code in kept[k] if code not in column.used]
        for k, column in undeclared.items()
        if len(column.used) > 1
    }
    notes = []
    if described := _describe(columns, collapsed):
        notes.append(
            f"Unused categories were collapsed: {described}. The other codes of such an item "
            "are scored 0, 1, 2 and so on. If it never offered them, give its codes with levels=."
        )
    if described := _describe(columns, assumed):
        notes.append(
            f"Unused categories were kept, because the items share parameters: {described}. To "
            "confirm this, or if an item never offered them, give its codes with levels=."
        )
    for note in notes:
        warn(note)
    return notes


def _describe(columns: Sequence[Column], unused: dict[int, list[Code]]) -> str:
    items_by_codes: dict[str, list[object]] = {}
    for k, codes in unused.items():
        if codes:
            items_by_codes.setdefault(listing(map(repr, codes)), []).append(columns[k].name)
    return "; ".join(f"{codes} of {listing(names)}" for codes, names in items_by_codes.items())


def trimmed(name: Hashable, coding: Coding, lowest: int, highest: int) -> Coding:
    """With only these categories. The others stay known, and count as the nearest."""
    if highest - lowest == len(coding.codes) - 1:
        return coding
    origin = coding.origin or Origin(name, (Part(name, coding.codes, coding.reverse),))
    return Coding(coding.codes[lowest : highest + 1], origin=origin)
