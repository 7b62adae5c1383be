"""An estimator's arguments as JSON, so that a saved model can be fitted again in the same way."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

# In place of a value: the anchors of `fixed` are the model's own items, and some things can't be
# kept.
ANCHORS, LOST = "anchors", "lost"


def settings_text(
    function: str, options: Mapping[str, object], anchors: Sequence[Hashable] | None
) -> str:
    encoded = {}
    for name, value in options.items():
        try:
            is_anchors = name == "fixed" and anchors is not None
            encoded[name] = (
                {ANCHORS: _encoded(anchors)}
                if is_anchors
                else _encoded(
                    value.name
                    if name in ("group", "freq", "weights")
                    and isinstance(value, pd.Series)
                    and value.name is not None
                    else value,
                    name,
                )
            )
        except TypeError:
            encoded[name] = {LOST: None}
    return json.dumps({"function": function, "arguments": encoded}, ensure_ascii=False)


def _encoded(value: Any, argument: str = "") -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and np.isfinite(value))
    ):
        return value
    # A value for each row is data.
    if argument in ("group", "freq", "weights") and not isinstance(value, tuple):
        raise TypeError
    if isinstance(value, Mapping | pd.Series):
        return {"dict": [[_encoded(key), _encoded(own)] for key, own in value.items()]}
    if isinstance(value, list | range | set | frozenset | pd.Index | np.ndarray | tuple):
        items = [_encoded(own) for own in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if is_dataclass(value) and type(value).__name__ in ("Stopping", "Rotation"):
        return {type(value).__name__: _encoded(vars(value))}
    from scipy import stats

    name = getattr(getattr(value, "dist", None), "name", "")
    if name and type(getattr(stats, name, None)) is type(value.dist):
        return {"distribution": [name, _encoded(list(value.args)), _encoded(value.kwds)]}
    raise TypeError


def decoded(value: Any, classes: Mapping[str, Callable[..., object]]) -> Any:
    """Anchors and lost values stay as they were written."""
    if isinstance(value, list):
        return [decoded(own, classes) for own in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    content = decoded(content, classes)
    if kind == "distribution":
        from scipy import stats

        if not isinstance(family := getattr(stats, content[0]), stats.rv_continuous):
            raise TypeError
        return family(*content[1], **content[2])
    if kind in (ANCHORS, LOST):
        return Kept(kind, content)
    return (
        classes[kind](**content)
        if kind in classes
        else {"dict": dict, "tuple": tuple}[kind](content)
    )


@dataclass(frozen=True)
class Kept:
    kind: str
    content: Any
