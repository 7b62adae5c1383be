"""The rule of a multistage test, read from the data once the user has named what decides.

A *module* is a set of items that people get together, and a *path* is the modules that one person
took. After each routing module a sum decides the next one: either the sum on that module, or the
sum on everything so far. A path therefore allows only some combinations of the modules' sums.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from irtkit.kernels.given_score import draw_responses, score_steps
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Categories, Flags, Floats, Ints
from irtkit.support.errors import InputError, listing

# One module, or a list of modules.
RoutingSpec = ItemSpec | Sequence[ItemSpec]
# The positions of a module's items.
Module = tuple[int, ...]
_MAX_COMBINATIONS = 2_000_000


@dataclass(frozen=True, eq=False)
class Path:
    modules: tuple[Module, ...]
    # [combination, module]: the modules' sums with which the rule sends a person along this path.
    sums: Ints

    def log_weights(self, eta: Floats, max_scores: Ints) -> Floats:
        """Return for each combination the sum of the logs of the modules' gamma polynomials."""
        by_module = [
            score_steps(eta, max_scores, np.array(module))[1][sums]
            for module, sums in zip(self.modules, self.sums.T, strict=True)
        ]
        return np.sum(by_module, axis=0)


@dataclass(frozen=True, eq=False)
class RoutingRule:
    """The paths that people took, by the positions of all their items."""

    paths: dict[Module, Path]

    @classmethod
    def infer(
        cls,
        deciding: Sequence[Flags],
        categories: Categories,
        max_scores: Ints,
        names: Sequence[Hashable],
        index: pd.Index,
    ) -> "RoutingRule":
        """Find which sums lead where, in categories[item, row], and refuse data that disagree.

        Each of `deciding` marks the items whose sum decides a next module. A sum that nobody has
        is taken to lead where the nearest one does.
        """
        answered = categories >= 0
        examples, booklet_of_row = _booklets(answered)
        stages = [_stages(answered[:, row], deciding, names) for row in examples]
        # By the modules so far: for each sum that somebody has, the next module and a row.
        decisions: dict[tuple[Module, ...], dict[int, tuple[Module, int]]] = {}
        for booklet, (modules, summed) in enumerate(stages):
            rows = np.flatnonzero(booklet_of_row == booklet)
            for k, items in enumerate(summed):
                following = modules[k + 1] if k + 1 < len(modules) else ()
                known = decisions.setdefault(modules[: k + 1], {})
                sums, first = np.unique(categories[list(items)][:, rows].sum(0), return_index=True)
                for total, row in zip(sums.tolist(), rows[first].tolist(), strict=True):
                    other, other_row = known.setdefault(total, (following, row))
                    if other != following:
                        rows_named = index[other_row], index[row]
                        raise _broken(rows_named, total, items, other, following, names)
        _refuse_overlapping_modules(stages, index[examples], names)
        paths = {
            tuple(np.flatnonzero(answered[:, row]).tolist()): Path(
                modules, _allowed_sums(modules, summed, decisions, max_scores)
            )
            for row, (modules, summed) in zip(examples, stages, strict=True)
        }
        return cls(paths)

    def path_of(self, answered: Flags) -> Path:
        return self.paths[tuple(np.flatnonzero(answered).tolist())]

    def draw(
        self, eta: Floats, max_scores: Ints, answered: Flags, totals: Ints, rng: np.random.Generator
    ) -> Categories:
        """Draw Rasch responses [item, person] that keep each person's path and total."""
        categories = np.full(answered.shape, -1, np.int8)
        examples, booklet_of_person = _booklets(answered)
        for booklet, example in enumerate(examples):
            if not answered[:, example].any():
                continue
            path = self.path_of(answered[:, example])
            people = np.flatnonzero(booklet_of_person == booklet)
            log_weights, path_totals = path.log_weights(eta, max_scores), path.sums.sum(axis=1)
            combination = np.empty(len(people), np.int64)
            for total in np.unique(totals[people]):
                options, has_total = np.flatnonzero(path_totals == total), totals[people] == total
                weights = np.exp(log_weights[options] - log_weights[options].max())
                combination[has_total] = rng.choice(
                    options, has_total.sum(), p=weights / weights.sum()
                )
            for module, sums in zip(path.modules, path.sums[combination].T, strict=True):
                items = np.isin(np.arange(len(eta)), module)
                stream = rng.integers(2**64, size=1, dtype=np.uint64)
                bounds = np.array([0, len(people)])
                drawn = draw_responses(eta, max_scores, items[None], bounds, sums.copy(), stream)
                categories[np.ix_(items, people)] = drawn[0, items]
        return categories

    def applied_to(self, complete: Categories, rng: np.random.Generator) -> Categories:
        """Blank the answers [item, person] that the rule would not have asked for.

        If people began with different modules, each gets one of those at random.
        """
        starts = list(dict.fromkeys(path.modules[0] for path in self.paths.values()))
        start_of_person = rng.integers(len(starts), size=complete.shape[1])
        routed = np.full(complete.shape, -1, np.int8)
        for items, path in self.paths.items():
            sums = np.array([complete[list(module)].sum(axis=0) for module in path.modules])
            shape = np.maximum(sums.max(axis=1), path.sums.max(axis=0)) + 1
            allowed = np.ravel_multi_index(tuple(path.sums.T), shape)
            follows = np.isin(np.ravel_multi_index(tuple(sums), shape), allowed)
            cells = np.ix_(items, follows & (start_of_person == starts.index(path.modules[0])))
            routed[cells] = complete[cells]
        return routed


def read_routing(routing: RoutingSpec, names: Sequence[Hashable]) -> list[list[Hashable]]:
    """Return the items of each sum that decides. A list of single items is one module."""
    finder = Names(names, "routing", "items")
    is_list = isinstance(routing, list | tuple)
    parts = [finder.select(part) for part in routing] if is_list else []  # type: ignore[union-attr]
    if not any(len(part) > 1 for part in parts):
        parts = [finder.select(routing)]
    if not all(parts):
        raise InputError(
            "routing names no item. Name the items of the module whose sum decides the route, such "
            "as 'i1-i6'."
        )
    return [[names[k] for k in part] for part in parts]


def _booklets(answered: Flags) -> tuple[Ints, Ints]:
    """Return a row for each distinct set of answered items, and the number of each row's set."""
    packed = np.ascontiguousarray(np.packbits(answered, axis=0).T)
    as_bytes = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, examples, booklet_of_row = np.unique(as_bytes, return_index=True, return_inverse=True)
    return examples, booklet_of_row


def _stages(
    answered: Flags, deciding: Sequence[Flags], names: Sequence[Hashable]
) -> tuple[tuple[Module, ...], list[Module]]:
    """Return a path's modules, and for each routing module the items whose sum then decides."""
    modules, summed = [], []
    earlier = np.zeros(len(answered), bool)
    for items in deciding:
        given = answered & items
        if not (given & ~earlier).any():
            continue
        if (given & earlier).any() and (earlier & ~given).any():
            raise InputError(
                f"routing: the sum of {listing(np.array(names, object)[given], 6)} includes only a "
                "part of the earlier modules. Name either one module, or all the modules so far."
            )
        modules.append(tuple(np.flatnonzero(given & ~earlier).tolist()))
        summed.append(tuple(np.flatnonzero(given).tolist()))
        earlier |= given
    last = tuple(np.flatnonzero(answered & ~earlier).tolist())
    return (*modules, last) if last else tuple(modules), summed


def _allowed_sums(
    modules: tuple[Module, ...],
    summed: Sequence[Module],
    decisions: dict[tuple[Module, ...], dict[int, tuple[Module, int]]],
    max_scores: Ints,
) -> Ints:
    """Return `Path.sums`."""
    sums = np.zeros((1, 0), np.int64)
    for k, module in enumerate(modules):
        possible = np.arange(max_scores[list(module)].sum() + 1)
        if len(sums) * len(possible) > _MAX_COMBINATIONS:
            raise InputError(
                f"A path has over {_MAX_COMBINATIONS:,} combinations of its modules' sums, which "
                "is too many for routing=. Use fit_mml, which needs no rule."
            )
        sums = np.c_[sums.repeat(len(possible), axis=0), np.tile(possible, len(sums))]
        if k < len(summed):
            following = modules[k + 1] if k + 1 < len(modules) else ()
            known = decisions[modules[: k + 1]]
            seen = np.array(sorted(known))
            leads_here = np.array([known[total][0] == following for total in seen.tolist()])
            deciding = sums[:, k] if summed[k] == module else sums.sum(axis=1)
            nearest = np.abs(np.arange(deciding.max() + 1)[:, None] - seen).argmin(axis=1)
            sums = sums[leads_here[nearest[deciding]]]
    return sums


def _refuse_overlapping_modules(
    stages: Sequence[tuple[tuple[Module, ...], list[Module]]],
    rows: pd.Index,
    names: Sequence[Hashable],
) -> None:
    """Refuse a person who has only a part of a routing module, whose sum is then unknown."""
    firsts = {
        (modules[0], bool(summed)): row for (modules, summed), row in zip(stages, rows, strict=True)
    }
    for (_, routes), row in firsts.items():
        if not routes:
            raise InputError(
                f"Row {row} answered none of the items that routing names. Drop that row, or name "
                "the first module."
            )
    for ((part, _), row), (whole, _) in product(firsts.items(), firsts):
        if set(part) < set(whole):
            lacking = listing((names[i] for i in whole if i not in part), 4)
            raise InputError(f"Row {row} lacks {lacking} of the routing module. {_ON_GAPS}")


_ON_GAPS = (
    "routing= needs whole modules: score omitted answers as 0, or drop such rows. Or use fit_mml, "
    "which needs no rule."
)


def _broken(
    rows: tuple[Hashable, Hashable],
    total: int,
    items: Module,
    first: Module,
    second: Module,
    names: Sequence[Hashable],
) -> InputError:
    """Return the error for two people with the same sum who went on to different modules."""

    def named(module: Module) -> str:
        return listing((names[i] for i in module), 4) or "no further item"

    has_gaps = set(first) <= set(second) or set(second) <= set(first)
    remedy = (
        _ON_GAPS
        if has_gaps
        else (
            "Check those rows. With more than two stages, list the items of each sum that decides "
            "the route, as in routing=['i1-i6', 'i7-i18']. If the route depends on the sum of all "
            "items so far, include the earlier items."
        )
    )
    return InputError(
        f"The data break the routing rule. Rows {rows[0]} and {rows[1]} both have a sum of {total} "
        f"on {named(items)}, but one went on to {named(first)} and the other to {named(second)}. "
        f"{remedy}"
    )
