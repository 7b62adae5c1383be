"""Reading and checking the `scales` argument, which divides the items into named subscales."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from irtkit.responses.names import DerivedName, ItemSpec, Names
from irtkit.support.errors import InputError

# The subscales as a user gives them, which may use ranges such as "Q1-Q8".
Scales = Mapping[Any, ItemSpec] | Iterable[ItemSpec]
# The names of each subscale's items, spelled out.
Subscales = dict[Hashable, list[Hashable]]

_EXAMPLE = "such as {'first': ['a', 'b'], 'second': ['c', 'd']}"


def read_subscales(
    scales: Scales | None,
    available: Sequence[Hashable],
    argument: str = "scales",
    among: str = "columns",
) -> Subscales:
    """Return the names of each subscale's items, chosen from those `available`.

    `scales` is a dict, or a list of subscales, which are then called scale1, scale2 and so on.
    `argument` and `among` are words for error messages; see `Names`.
    """
    if isinstance(scales, Iterable) and not isinstance(scales, Mapping | str):
        scales = {f"scale{number}": scale for number, scale in enumerate(scales, 1)}
    if not isinstance(scales, Mapping):
        raise InputError(f"{argument} must give two or more subscales, {_EXAMPLE}.")
    names = Names(available, argument, among)
    return {label: [available[k] for k in names.select(spec)] for label, spec in scales.items()}


def check_subscales(scales: Subscales, argument: str = "scales") -> None:
    """Refuse subscales that a test cannot compare.

    There must be two or more, each with two or more items, and no item may be in two of them.
    """
    if len(scales) < 2:
        raise InputError(f"{argument} must give two or more subscales, {_EXAMPLE}.")
    for label, members in scales.items():
        if len(members) < 2:
            raise InputError(f"Subscale {label!r} needs two or more items, {_EXAMPLE}.")
    items = [name for members in scales.values() for name in members]
    # A summed item appears twice if the user put its parts in different subscales.
    divided = [
        name for name, n in Counter(items).items() if n > 1 and isinstance(name, DerivedName)
    ]
    if divided:
        raise InputError(
            f"{argument}: the items of {divided[0]} belong together, because the model treats them "
            "as one item. Put them in one subscale."
        )
    Names(items, argument).refuse_repeats([items.index(name) for name in items])
