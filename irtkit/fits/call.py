"""The call that made a fit: to show it, and to make it again with other repairs."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from irtkit.models.record import ModelRecord
from irtkit.models.settings import settings_text
from irtkit.responses.columns import as_frame
from irtkit.responses.derive import class_labels, parts_of
from irtkit.responses.encoded import ALREADY_REPAIRED, Responses
from irtkit.responses.levels import Coding
from irtkit.support.faces import unwrap

# Arguments that describe the user's table, and not the model.
_READING = ("items", "levels", "missing", "reverse", "order", "descending")
_BY_ROW = ("freq", "weights", "group")


@dataclass(frozen=True, eq=False)
class Call:
    """Any repair makes items that no longer hold the user's columns, so `data` then keeps those."""

    function: Callable[..., Any]
    options: Mapping[str, Any]
    data: pd.DataFrame | None = None

    def text(self) -> str:
        words = (
            f"{name}={shown(value)}" for name, value in self.options.items() if value is not None
        )
        return f"irt.{self.function.__name__}({', '.join(['data', *words])})"

    def settings(self, model: ModelRecord, item_notes: Mapping[Hashable, str]) -> str:
        """For the saved model."""
        codings, fixed = model.groups[0].bank.codings, self.options.get("fixed")
        aside = [name for name, note in item_notes.items() if note]
        anchors = (
            None
            if fixed is None or isinstance(fixed, Mapping)
            else [name for name in _model_of(fixed).groups[0].bank.names if name in codings]
        )
        names = [*(part.name for part in parts_of(codings)), *aside]
        if self.data is not None:
            names = sorted(names, key=[*self.data.columns, *aside].index)
        elif aside:
            names = list(item_notes)
        options = {name: own for name, own in self.options.items() if name != "start"} | {
            "items": names
        }
        return settings_text(self.function.__name__, options, anchors)

    def table(self, responses: Responses) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The user's items with any covariates, and all the arguments that fit them again."""
        options = {
            name: value for name, value in self.options.items() if name not in (*_BY_ROW, "start")
        }
        if self.data is None:
            frame, reading = responses.as_data()
            frame.attrs.pop(ALREADY_REPAIRED)
            options = {
                name: value for name, value in options.items() if name not in _READING
            } | reading
        else:
            frame = self.data.copy()
        options["items"] = [name for name in frame if name not in class_labels(responses.codings)]
        options["freq"] = responses.freq
        if responses.weights is not None:
            options["weights"] = responses.weights
        if grouping := responses.grouping:
            labels = pd.Index(grouping.labels, tupleize_cols=False).take(grouping.of_row)
            options |= {"group": labels, "reference": grouping.labels[0]}
            if grouping.column is not None:
                frame[grouping.column], options["group"] = labels, grouping.column
        return frame, options


def called(
    function: Callable[..., Any], arguments: Mapping[str, Any], items: Mapping[Hashable, Coding]
) -> Call:
    """From the estimator's `locals()` at its start, and all its items."""
    options = changed(function, arguments, ("data",))
    if not any(coding.origin for coding in items.values()):
        return Call(function, options)
    frame = as_frame(arguments["data"])
    wanted = {*(part.name for part in parts_of(items)), *class_labels(items.values())}
    return Call(function, options, frame[[name for name in frame if name in wanted]].copy())


def changed(
    function: Callable[..., Any], arguments: Mapping[str, Any], without: Sequence[str]
) -> dict[str, Any]:
    """The arguments that are not at their defaults."""
    parameters = inspect.signature(function).parameters
    return {
        name: value
        for name, value in arguments.items()
        if name not in without
        and not (type(value) is type(usual := parameters[name].default) and value == usual)
    }


def _model_of(fixed: Any) -> ModelRecord:
    record = unwrap(fixed)
    return getattr(record, "model", record)


def shown(value: object) -> str:
    if isinstance(value, pd.Series) and value.name is not None:
        return f"data[{value.name!r}]"
    if isinstance(value, pd.Index):
        return repr(value.tolist())
    plain = isinstance(value, str | int | float | dict | list | tuple | range)
    return text if plain and len(text := repr(value)) < 2000 and " at 0x" not in text else "..."
