"""Saving a model as versioned JSON, and loading it. docs/parameters.md describes the format.

The text is put together by hand, so that each item and each standard error has a line to itself.
Loading checks every key and value, so a damaged file gives a message and not wrong scores. A
"record" here is a JSON object, and `owner` is the words for it in such a message.
"""

import json
from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import BINARY, MODELS, WITH_PROBIT, family_of
from irtkit.models.links import LINKS
from irtkit.models.population import Population
from irtkit.models.record import Group, ModelRecord
from irtkit.models.shape import CENTRES, Shape
from irtkit.models.stored_effects import effects_record, parse_effects
from irtkit.models.stored_link_errors import link_errors_lines, parse_link_errors
from irtkit.models.stored_origin import is_code, origin_record, with_origin
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.responses.levels import Coding
from irtkit.support.errors import InputError
from irtkit.support.files import FilePath, as_path, write_for_user

_FORMAT = "irtkit model"
_VERSION = 3
ERROR_COLUMNS = ["group", "item", "parameter", "estimate", "se", "note"]
# The estimates with their standard errors: a row of ERROR_COLUMNS for each parameter.
Errors = tuple[tuple[Any, ...], ...]
_ESTIMATORS = ("cml", "jml", "mml", "imported")


def write(path: FilePath, model: ModelRecord, errors: Errors) -> None:
    """Save a model, with any standard errors, to `path`."""
    head = {
        "format": _FORMAT,
        "version": _VERSION,
        "estimator": model.estimator,
        "factors": model.factors,
        "group_column": model.group_column,
    }
    lines = [f'  "{key}": {_dump(value, f"The {key}")},' for key, value in head.items()]
    groups = ",\n".join(map(_group_lines, model.groups))
    if model.settings:
        lines.append(f'  "fitted_by": {model.settings},')
    if errors:
        lines += ['  "errors": [', _error_lines(errors), "  ],"]
    lines += link_errors_lines(model)
    if model.effects:
        lines.append(f'  "effects": {_dump(effects_record(model.effects), "An effect")},')
    text = "\n".join(["{", *lines, '  "groups": [', groups, "  ]", "}\n"])
    write_for_user(path, text.encode())


def _error_lines(errors: Errors) -> str:
    """Return a line of JSON for each parameter. A number that is not finite is written as text."""
    lines = []
    for *keys, estimate, se, note in errors:
        numbers = [number if np.isfinite(number) else str(number) for number in (estimate, se)]
        row = _dump([*keys, *numbers, note], "A parameter")
        lines.append(f"    {row}")
    return ",\n".join(lines)


def _group_lines(group: Group) -> str:
    """Return a group as JSON: a line with its label and population, and one for each item."""
    population = _population_record(group.population) if group.population else None
    owner = f"Group {group.label!r}"
    head = f'{{"label": {_dump(group.label, owner)}, "population": {_dump(population, owner)}'
    if group.placeholders:
        head += f', "placeholders": {_dump(group.placeholders, owner)}'
    items = ",\n".join(f"      {_item_line(item)}" for item in group.bank.items)
    return f'    {head}, "items": [\n{items}\n    ]}}'


def _population_record(population: Population) -> dict[str, object]:
    """Return a population's record, with those fields of its `Shape` that are not zero or empty."""
    shape = {name: value for name, value in vars(population.shape).items() if value}
    return {"means": population.means, "covariance": population.covariances, **shape}


def _item_line(item: Item) -> str:
    """Return an item as one line of JSON."""
    record: dict[str, object] = {
        "name": item.name,
        "model": item.model,
        "link": item.link,
        "codes": item.coding.codes if item.coding.settled else None,
        "reversed": item.coding.reverse,
        "slopes": item.slopes,
        "intercepts": item.intercepts,
    } | dict(zip(item.family.asymptotes, item.asymptotes, strict=True))
    if item.label:
        record["label"] = item.label
    if item.coding.origin:
        record["origin"] = origin_record(item)
    return _dump(record, f"Item {item.name!r}")


def _dump(value: object, owner: str) -> str:
    """Return a value as JSON text, or tell the user that its `owner` cannot be saved."""
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=_plain_number)
    except (TypeError, ValueError):
        raise InputError(
            f"{owner} cannot be saved: names, labels and codes must be text or finite numbers. "
            "Rename or recode it, and fit again."
        ) from None


def _plain_number(value: object) -> object:
    """Convert a NumPy scalar to a Python one for `json.dumps`, and refuse anything else."""
    if isinstance(value, np.number | np.bool_):
        return value.item()
    raise TypeError


def read(path: FilePath) -> tuple[ModelRecord, Errors]:
    """Return the model that is saved at `path`, and its standard errors if it has any."""
    try:
        document = json.loads(as_path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged or is not a saved model ({error}). Use a file from Model.save."
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f"{path} is not an irtkit model. Use a file from Model.save.")
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise InputError(
            f"{path} has format version {version}, and this irtkit reads up to version "
            f"{_VERSION}. Install a newer irtkit."
        )
    try:
        # Here and below, optional keys are popped first, and then exactly the others are required.
        settings = document.pop("fitted_by", None)
        errors = _parse_errors(document.pop("errors", []))
        is_linked = "link_errors" in document
        link_errors = document.pop("link_errors", None)
        has_effects = "effects" in document
        effects = document.pop("effects", None)
        model = _parse_model(document)
        if has_effects:
            model = _with_effects(model, effects)
        if is_linked:
            model = _with_link_errors(model, link_errors)
        if settings is not None:
            _require_keys(settings, {"function", "arguments"}, "fitted_by")
            _require(isinstance(settings["arguments"], dict), "its arguments are not an object")
            model = replace(
                model, settings=json.dumps(settings, ensure_ascii=False), from_file=True
            )
        return model, errors
    except _Damaged as damage:
        raise InputError(f"{path} is damaged: {damage}. Restore it or save it again.") from None


class _Damaged(Exception):
    """A defect in a saved model. `read` adds the path and the remedy to its text."""


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise _Damaged(problem)


def _require_keys(record: Any, keys: set[str], owner: str) -> None:
    """Require a JSON object with exactly these keys."""
    _require(isinstance(record, dict), f"{owner} is not an object")
    _require(keys <= set(record), f"{owner} lacks {sorted(keys - set(record))}")
    _require(set(record) <= keys, f"{owner} has the unknown {sorted(set(record) - keys)}")


def _parse_numbers(values: Any, n: int, what: str) -> tuple[float, ...]:
    """Return a JSON list that must hold n finite numbers, as floats."""
    _require(
        isinstance(values, list) and len(values) == n, f"{what} should be a list of length {n}"
    )
    numeric = all(type(v) in (int, float) and abs(v) < 1e100 for v in values)
    _require(numeric, f"{what} should be finite numbers")
    return tuple(map(float, values))


def _parse_model(document: dict[str, Any]) -> ModelRecord:
    """Return the model in a document, whose groups must all have the same items."""
    keys = {"format", "version", "estimator", "factors", "group_column", "groups"}
    _require_keys(document, keys, "it")
    # Each version only adds keys to the one before.
    _require(document["version"] in range(1, _VERSION + 1), "its version is unknown")
    _require(document["estimator"] in _ESTIMATORS, "its estimator is unknown")
    factors, records = document["factors"], document["groups"]
    are_names = isinstance(factors, list) and all(isinstance(name, str) for name in factors)
    _require(
        are_names and 0 < len(set(factors)) == len(factors), "its factors are not different names"
    )
    _require(isinstance(records, list) and records, "it has no groups")
    groups = tuple(_parse_group(record, len(factors)) for record in records)
    _require(
        len({group.label for group in groups}) == len(groups), "two groups have the same label"
    )
    _require(len(groups) == 1 or all(g.label is not None for g in groups), "a group has no label")
    item_lists = {
        tuple((item.name, item.family, item.coding) for item in group.bank.items)
        for group in groups
    }
    _require(len(item_lists) == 1, "its groups have different items")
    # Only Rasch items in one group, as from conditional or joint ML, can do without a population.
    is_single_rasch = len(groups) == 1 and groups[0].bank.is_rasch
    _require(is_single_rasch or all(group.population for group in groups), "it lacks a population")
    return ModelRecord(
        groups, document["estimator"], tuple(factors), _parse_name(document["group_column"])
    )


def _with_link_errors(model: ModelRecord, record: object) -> ModelRecord:
    try:
        return replace(model, link_errors=parse_link_errors(record, model))
    except ValueError:
        raise _Damaged("its link_errors are not those of its items") from None


def _with_effects(model: ModelRecord, record: object) -> ModelRecord:
    try:
        return replace(model, effects=parse_effects(record, model.group.bank))
    except ValueError:
        raise _Damaged("its effects are not those of its items") from None


def _parse_errors(rows: Any) -> Errors:
    """Return the rows that `_error_lines` wrote."""
    _require(isinstance(rows, list), "its errors are not a list")
    try:
        return tuple(
            (*map(_parse_name, (group, item, name)), float(estimate), float(se), str(note))
            for group, item, name, estimate, se, note in rows
        )
    except (TypeError, ValueError, OverflowError):
        raise _Damaged("its errors are not rows of estimates") from None


def _parse_group(record: Any, n_factors: int) -> Group:
    """Return the group that `_group_lines` wrote."""
    names = record.pop("placeholders", []) if isinstance(record, dict) else []
    _require_keys(record, {"label", "population", "items"}, "a group")
    _require(isinstance(record["items"], list) and record["items"], "it has no items")
    bank = Bank(tuple(_parse_item(k, item, n_factors) for k, item in enumerate(record["items"], 1)))
    _require(len(set(bank.names)) == len(bank.items), "two items have the same name")
    are_items = isinstance(names, list) and all(_parse_name(name) in bank.names for name in names)
    _require(are_items, "the placeholders are not among its items")
    label = _parse_name(record["label"])
    placeholders = tuple(map(_parse_name, names))
    population = None
    if record["population"] is not None:
        population = _parse_population(record["population"], n_factors)
    return Group(label, bank, population, placeholders)


def _parse_population(record: Any, n_factors: int) -> Population:
    """Return the population that `_population_record` wrote."""
    _require(isinstance(record, dict), "the population is not an object")
    spline: tuple[float, ...] = ()
    if "spline" in record:
        spline = _parse_numbers(record.pop("spline"), len(CENTRES), "the spline's coefficients")
    shares = _parse_numbers(
        [record.pop(end, 0) for end in ("floor", "ceiling")], 2, "the floor and the ceiling"
    )
    _require(min(shares) >= 0 and sum(shares) < 1, "the floor and the ceiling are not shares")
    shape = Shape(spline, *shares)
    _require(shape.is_normal or n_factors == 1, "a population of several factors is not normal")
    _require(not spline or shape.is_standardised, "the spline does not have mean 0 and SD 1")
    _require_keys(record, {"means", "covariance"}, "the population")
    means = _parse_numbers(record["means"], n_factors, "the means")
    rows = record["covariance"]
    _require(isinstance(rows, list) and len(rows) == n_factors, "the covariance is not square")
    covariances = tuple(_parse_numbers(row, n_factors, "the covariances") for row in rows)
    matrix = np.array(covariances)
    positive_definite = (matrix == matrix.T).all() and np.linalg.eigvalsh(matrix)[0] > 0
    _require(positive_definite, "the covariance is not positive definite")
    return Population(means, covariances, shape)


def _parse_name(name: Any) -> Hashable:
    """Return the name of an item, a group or a column. A JSON list stands for a tuple."""
    if isinstance(name, list):
        return tuple(map(_parse_name, name))
    _require(name is None or is_code(name), f"{name} is not a name")
    return cast(Hashable, name)


def _parse_item(number: int, record: Any, n_factors: int) -> Item:
    """Return the item that `_item_line` wrote. Messages use `number` if it has no name."""
    _require(isinstance(record, dict), f"item {number} is not an object")
    owner = f"item {record.get('name', number)!r}"
    model, link, codes = record.get("model"), record.get("link"), record.get("codes")
    _require(model in MODELS, f"the model of {owner} is unknown")
    allowed_links = LINKS if model in WITH_PROBIT else ("logit",)
    _require(link in allowed_links, f"{owner} has a wrong link")
    if codes is None and isinstance(record.get("intercepts"), list):
        # An imported item whose codes are not yet known counts them from 0.
        codes = list(range(len(record["intercepts"]) + 1))
    are_scalars = isinstance(codes, list) and all(map(is_code, codes))
    max_codes = 2 if model in BINARY else MAX_CATEGORIES
    _require(
        are_scalars and 2 <= len(set(codes)) == len(codes) <= max_codes, f"{owner} has wrong codes"
    )
    family = family_of(model, len(codes) - 1, link)
    keys = {"name", "model", "link", "codes", "reversed", "slopes", "intercepts"}
    label = record.pop("label", "")
    is_repaired = "origin" in record
    origin = record.pop("origin", None)
    _require(isinstance(label, str), f"the label of {owner} is not text")
    _require_keys(record, keys | set(family.asymptotes), owner)
    _require(isinstance(record["reversed"], bool), f"'reversed' of {owner} is not true or false")
    _require(n_factors == 1 or model != "nominal", f"nominal {owner} has several factors")
    n_slopes = n_factors * len(family.slope_names)
    slopes = _parse_numbers(record["slopes"], n_slopes, f"the slopes of {owner}")
    intercepts = _parse_numbers(
        record["intercepts"], family.max_score, f"the intercepts of {owner}"
    )
    saved_asymptotes = [record[name] for name in family.asymptotes]
    asymptotes = _parse_numbers(
        saved_asymptotes, len(saved_asymptotes), f"the asymptotes of {owner}"
    )
    _require(all(0 <= p <= 1 for p in asymptotes), f"an asymptote of {owner} is not a probability")
    decreasing = all(high > low for high, low in pairwise(intercepts))
    _require(decreasing or model != "grm", f"the intercepts of graded {owner} do not fall")
    coding = Coding(tuple(codes), record["reversed"], settled=record["codes"] is not None)
    name = _parse_name(record["name"])
    _require(name is not None, f"item {number} has no name")
    item = Item(name, model, coding, slopes, intercepts, asymptotes, link, label)
    try:
        return with_origin(item, origin) if is_repaired else item
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError):
        raise _Damaged(f"the origin of {owner} does not make that item") from None
