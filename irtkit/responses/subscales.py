"""The `scales` argument: named sets of items."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from irtkit.responses.names import DerivedName, ItemSpec, Names
from irtkit.support.errors import InputError

# As a user gives them, and with each item named.
Scales = Mapping[Any, ItemSpec] | Iterable[ItemSpec]
Subscales = dict[Hashable, list[Hashable]]

_EXAMPLE = "such as {'first': ['a', 'b'], 'second': ['c', 'd']}"


def read_subscales(
    scales: Scales | None,
    on_offer: Sequence[Hashable],
    argument: str = "scales",
    among: str = "columns",
) -> Subscales:
    """Each subscale's items, from a dict or from a list of unnamed subscales."""
    if isinstance(scales, Iterable) and not isinstance(scales, Mapping | str):
        scales = {f"scale{g}": scale for g, scale in enumerate(scales, 1)}
    if not isinstance(scales, Mapping):
        raise InputError(f"{argument} must give two or more subscales, {_EXAMPLE}.")
    names = Names(on_offer, argument, among)
    return {label: [on_offer[k] for k in names.select(spec)] for label, spec in scales.items()}


def refuse_incomparable(scales: Subscales, argument: str = "scales") -> None:
    """A test between subscales needs two or more, with two or more items of their own."""
    if len(scales) < 2:
        raise InputError(f"{argument} must give two or more subscales, {_EXAMPLE}.")
    for label, members in scales.items():
        if len(members) < 2:
            raise InputError(f"Subscale {label!r} needs two or more items, {_EXAMPLE}.")
    items = [name for members in scales.values() for name in members]
    if torn := [
        name for name, n in Counter(items).items() if n > 1 and isinstance(name, DerivedName)
    ]:
        raise InputError(
            f"{argument}: the items of {torn[0]} belong together. Put them in one subscale."
        )
    Names(items, argument).refuse_repeats([items.index(name) for name in items])
