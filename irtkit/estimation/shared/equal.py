"""Reading the `equal` argument, which names groups of items that share parameters."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from irtkit.responses.names import ItemSpec, Names
from irtkit.support.errors import InputError

Equal = Iterable[ItemSpec] | Mapping[Any, Any] | None


def equal_groups(names: Sequence[Hashable], equal: Equal) -> list[list[int]]:
    """Return the groups of two or more items, as positions in `names`.

    `equal` is a list of groups, or a dict or Series from each item to the label of its group.
    """
    finder = Names(names, "equal")
    if equal is None:
        return []
    if isinstance(equal, Mapping) or hasattr(equal, "to_dict"):
        by_label: dict[Hashable, list[int]] = {}
        for k, label in finder.per_item(dict(equal)).items():  # type: ignore[arg-type]
            # Only NaN differs from itself.
            if label is None or label != label or not isinstance(label, Hashable):
                raise InputError(
                    f"equal gives {names[k]!r} the group {label!r}. Map each item to a number or "
                    "a name, or pass a list of groups such as [['a', 'b']]."
                )
            by_label.setdefault(label, []).append(k)
        return [group for group in by_label.values() if len(group) > 1]
    is_list = isinstance(equal, Iterable) and not isinstance(equal, str)
    specs: Any = equal if is_list else [equal]
    groups = [finder.select(spec) for spec in specs]
    if any(len(group) < 2 for group in groups):
        raise InputError(
            "equal takes a list of groups with two or more items each, such as "
            "equal=[['a', 'b'], ['c', 'd']], or a dict from item to group."
        )
    finder.refuse_repeats([k for group in groups for k in group])
    return groups
