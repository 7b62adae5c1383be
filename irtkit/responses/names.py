"""Finding the items or columns that a user names: singly, in lists or in ranges such as "Q1-Q8".

A name that matches exactly wins. Failing that, letter case is ignored.
"""

import difflib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from irtkit.support.errors import InputError, listing

# A name, a string of names and ranges such as "IT1-IT12 IT15", or a list of those.
ItemSpec = Hashable | Iterable[Hashable]

# A name that ends in a number, as its stem and that number.
_NUMBERED = re.compile(r"(.*?)(\d+)")


def item_index(names: Iterable[Hashable]) -> pd.Index:
    """Return the index for a table with a row per item. A tuple stays one name."""
    return pd.Index(list(names), name="item", tupleize_cols=False)


class DerivedName(str):
    """The name of a summed item, or of one copy of a split item.

    A user can also select the item by any name in `members`: its name before splitting, and those
    of the columns that it is made from.
    """

    members: tuple[Hashable, ...]

    def __new__(cls, text: str, members: tuple[Hashable, ...] = ()) -> "DerivedName":
        name = super().__new__(cls, text)
        name.members = members
        return name


def _words(spec: str) -> list[str]:
    """Cut a string of names and ranges at its commas or, if it has none, at its spaces."""
    words = spec.split(",") if "," in spec else re.sub(r"\s*-\s*", "-", spec).split()
    return [word.strip() for word in words if word.strip()]


class Names:
    """A list of names from which a user's argument selects.

    `argument` and `among` are words for error messages, as in "reverse: 'q9' is not among the
    items".
    """

    def __init__(self, names: Sequence[Hashable], argument: str, among: str = "items") -> None:
        self._names = names
        self._argument = argument
        self._among = among
        self._exact = {name: position for position, name in enumerate(names)}

    def find(self, name: object) -> int | None:
        """Return the position of one name, or None. Case is ignored if nothing matches exactly."""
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
        """Return the position of one name, or refuse it and suggest a similar one."""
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
        """Return the positions that `spec` names, in its order. None names them all."""
        if spec is None:
            return list(range(len(self._names)))
        try:
            if isinstance(spec, Iterator):
                spec = list(spec)  # it may be read a second time below
            positions = self._expand(spec)
        except InputError:
            if not any(isinstance(name, DerivedName) for name in self._names):
                raise
            return self._select_by_members(spec)
        self.refuse_repeats(positions)
        return positions

    def select_present(self, spec: ItemSpec) -> list[int]:
        """Return the positions that `spec` names, passing over any name or range that is absent."""
        try:
            return self.select(spec)
        except InputError:
            if isinstance(spec, str):
                parts: list[Hashable] = [word for word in _words(spec) if word != spec]
            else:
                parts = list(spec) if isinstance(spec, Iterable) else []
        return [position for part in parts for position in self.select_present(part)]

    def _select_by_members(self, spec: ItemSpec) -> list[int]:
        """Return the positions that `spec` names, where a `DerivedName` answers to its members."""
        positions_by_alias: dict[Hashable, list[int]] = {}
        for position, name in enumerate(self._names):
            aliases = [str(name), *name.members] if isinstance(name, DerivedName) else [name]
            for alias in aliases:
                positions_by_alias.setdefault(alias, []).append(position)
        all_aliases = list(positions_by_alias)
        positions = []
        for k in Names(all_aliases, self._argument, self._among).select(spec):
            positions += positions_by_alias[all_aliases[k]]
        return list(dict.fromkeys(positions))  # each only once

    def refuse_repeats(self, positions: Sequence[int]) -> None:
        """Refuse a selection that holds an item twice."""
        if len(set(positions)) < len(positions):
            repeated = dict.fromkeys(self._names[k] for k in positions if positions.count(k) > 1)
            raise InputError(
                f"{self._argument} names {listing(repeated)} more than once. Name each only once."
            )

    def per_item(self, setting: object) -> dict[int, Any]:
        """Return {position: setting}, from one setting for all items or from {items: setting}."""
        if setting is None:
            return {}
        if not isinstance(setting, Mapping):
            return dict.fromkeys(range(len(self._names)), setting)
        pairs = [(k, value) for spec, value in setting.items() for k in self.select(spec)]
        self.refuse_repeats([k for k, _ in pairs])
        return dict(pairs)

    def _expand(self, spec: object) -> list[int]:
        """Return the positions for a name, a range, a string of several, or a collection of those.

        A string is tried as one name, then as one range, and only then cut at its commas or, if it
        has none, at its spaces. So names may themselves hold dashes and spaces.
        """
        if isinstance(spec, bool):
            raise InputError(f"{self._argument} takes item names, not {spec}.")
        if isinstance(spec, Iterable) and not isinstance(spec, str):
            if isinstance(spec, tuple) and pd.api.types.is_hashable(spec) and spec in self._exact:
                return [self._exact[spec]]
            # A set has no order, so it takes that of the names.
            parts = sorted(spec, key=self.one) if isinstance(spec, set | frozenset) else spec
            return [position for part in parts for position in self._expand(part)]
        position = self.find(spec)
        if position is not None:
            return [position]
        if isinstance(spec, str):
            positions = self._range(spec)
            if positions is not None:
                return positions
            words = _words(spec)
            if words != [spec] and spec.strip():
                return self._expand(words)
        return [self.one(spec)]

    def _range(self, spec: str) -> list[int] | None:
        """Return the positions in a range "first-last", or None if no dash stands between names."""
        for dash in re.finditer(r"\s*-\s*", spec):
            first, last = self.find(spec[: dash.start()]), self.find(spec[dash.end() :])
            if first is not None and last is not None:
                positions = self._between(first, last)
                if not positions:
                    raise InputError(f"{self._argument}: the range {spec!r} runs backwards.")
                return positions
        return None

    def _between(self, first: int, last: int) -> list[int]:
        """Return the positions in the range between the names at `first` and `last`, inclusive.

        Where the two share a stem, as Q1 and Q8 do, the range goes by their numbers, as in SAS.
        Otherwise it goes by position.
        """
        start, end = (_NUMBERED.fullmatch(str(self._names[k])) for k in (first, last))
        if not (start and end and start[1].casefold() == end[1].casefold()):
            return list(range(first, last + 1))
        numbers = range(int(start[2]), int(end[2]) + 1)
        stem = start[1]
        n_digits = len(start[2])  # Q01-Q12 keeps its leading zeros
        return [self.one(f"{stem}{number:0{n_digits}d}") for number in numbers]
