"""Finding items by name, by range and in any letter case."""

import difflib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from irtkit.support.errors import InputError, listing

# A name, a string of names and ranges such as "IT1-IT12 IT15", or a list of those.
ItemSpec = Hashable | Iterable[Hashable]

_NUMBERED = re.compile(r"(.*?)(\d+)")


def item_index(names: Iterable[Hashable]) -> pd.Index:
    """The index of a table by item. A tuple stays one name."""
    return pd.Index(list(names), name="item", tupleize_cols=False)


class DerivedName(str):
    """Of a sum of columns or a copy of one. It can be picked by their names too."""

    members: tuple[Hashable, ...]

    def __new__(cls, text: str, members: tuple[Hashable, ...] = ()) -> "DerivedName":
        name = super().__new__(cls, text)
        name.members = members
        return name


class Names:
    """The names on offer, and the argument that picks from them."""

    def __init__(self, names: Sequence[Hashable], argument: str, among: str = "items") -> None:
        self._names, self._argument, self._among = names, argument, among
        self._exact = {name: position for position, name in enumerate(names)}

    def find(self, name: object) -> int | None:
        """The position of one name, or None. Case counts only where it must."""
        if not pd.api.types.is_hashable(name):
            return None
        if name in self._exact:
            return self._exact[name]
        wanted = str(name).casefold()
        matches = [k for k, other in enumerate(self._names) if str(other).casefold() == wanted]
        if len(matches) > 1:
            raise InputError(
                f"{self._argument}: {name!r} could be any of "
                f"{listing(self._names[k] for k in matches)}. Use the exact letter case."
            )
        return matches[0] if matches else None

    def one(self, name: object) -> int:
        """The position of a name that must be there."""
        position = self.find(name)
        if position is None:
            close = difflib.get_close_matches(str(name), [str(n) for n in self._names], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(
                f"{self._argument}: {name!r} is not among the {self._among} "
                f"({listing(self._names)}).{hint}"
            )
        return position

    def select(self, spec: ItemSpec) -> list[int]:
        """The positions that `spec` names, in its order. None names them all."""
        if spec is None:
            return list(range(len(self._names)))
        try:
            positions = self._expand(spec := list(spec) if isinstance(spec, Iterator) else spec)
        except InputError:
            if not any(isinstance(name, DerivedName) for name in self._names):
                raise
            return self._by_members(spec)
        self.refuse_repeats(positions)
        return positions

    def _by_members(self, spec: ItemSpec) -> list[int]:
        holders: dict[Hashable, list[int]] = {}
        for k, name in enumerate(self._names):
            for own in (str(name), *name.members) if isinstance(name, DerivedName) else (name,):
                holders.setdefault(own, []).append(k)
        names = list(holders)
        chosen = Names(names, self._argument, self._among).select(spec)
        return list(dict.fromkeys(k for j in chosen for k in holders[names[j]]))

    def refuse_repeats(self, positions: Sequence[int]) -> None:
        """Refuse a selection that holds an item twice."""
        if len(set(positions)) < len(positions):
            repeated = dict.fromkeys(self._names[k] for k in positions if positions.count(k) > 1)
            raise InputError(
                f"{self._argument} names {listing(repeated)} more than once. Name each only once."
            )

    def per_item(self, setting: object) -> dict[int, Any]:
        """A setting by position, from one for all items or from {items: setting}."""
        if setting is None:
            return {}
        if not isinstance(setting, Mapping):
            return dict.fromkeys(range(len(self._names)), setting)
        pairs = [(k, value) for spec, value in setting.items() for k in self.select(spec)]
        self.refuse_repeats([k for k, _ in pairs])
        return dict(pairs)

    def _expand(self, spec: object) -> list[int]:
        if isinstance(spec, bool):
            raise InputError(f"{self._argument} takes item names, not {spec}.")
        if isinstance(spec, Iterable) and not isinstance(spec, str):
            if isinstance(spec, tuple) and pd.api.types.is_hashable(spec) and spec in self._exact:
                return [self._exact[spec]]
            parts = sorted(spec, key=self.one) if isinstance(spec, set | frozenset) else spec
            return [position for part in parts for position in self._expand(part)]
        position = self.find(spec)
        if position is not None:
            return [position]
        if isinstance(spec, str):
            if (positions := self._range(spec)) is not None:
                return positions
            words = spec.split(",") if "," in spec else re.sub(r"\s*-\s*", "-", spec).split()
            if words != [spec] and words:
                return self._expand([word.strip() for word in words if word.strip()])
        return [self.one(spec)]

    def _range(self, spec: str) -> list[int] | None:
        for dash in re.finditer(r"\s*-\s*", spec):
            first, last = self.find(spec[: dash.start()]), self.find(spec[dash.end() :])
            if first is not None and last is not None:
                positions = self._between(first, last)
                if not positions:
                    raise InputError(f"{self._argument}: the range {spec!r} runs backwards.")
                return positions
        return None

    def _between(self, first: int, last: int) -> list[int]:
        """By number where the ends share a stem, as in SAS; else by position."""
        start, end = (_NUMBERED.fullmatch(str(self._names[k])) for k in (first, last))
        if not (start and end and start[1].casefold() == end[1].casefold()):
            return list(range(first, last + 1))
        numbers = range(int(start[2]), int(end[2]) + 1)
        return [self.one(f"{start[1]}{number:0{len(start[2])}d}") for number in numbers]
