"""Saved models: versioned JSON. docs/parameters.md describes the format."""

import json
from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import BINARY, MODELS, WITH_PROBIT, family_of
from irtkit.models.links import LINKS
from irtkit.models.population import Population
from irtkit.models.record import Group, ModelRecord
from irtkit.models.shape import CENTRES, Shape
from irtkit.models.stored_origin import origin_record, with_origin
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.responses.levels import Coding
from irtkit.support.errors import InputError
from irtkit.support.files import FilePath, as_path, write_for_user

_FORMAT, _VERSION = "irtkit model", 2
ERROR_COLUMNS = ["group", "item", "parameter", "estimate", "se", "note"]
# A row of those for each parameter.
Errors = tuple[tuple[Any, ...], ...]
_ESTIMATORS = ("cml", "jml", "mml", "imported")


def write(path: FilePath, model: ModelRecord, errors: Errors) -> None:
    """Save a model, with a line for each item."""
    head = {
        "format": _FORMAT,
        "version": _VERSION,
        "estimator": model.estimator,
        "factors": model.factors,
        "group_column": model.group_column,
    }
    lines = [f'  "{key}": {_dump(value, f"The {key}")},' for key, value in head.items()]
    groups = ",\n".join(map(_group_lines, model.groups))
    lines += [f'  "fitted_by": {model.settings},'] * bool(model.settings)
    if errors:
        rows = (
            _dump([*keys, *(v if np.isfinite(v) else str(v) for v in (x, se)), note], "A parameter")
            for *keys, x, se, note in errors
        )
        lines += ['  "errors": [', ",\n".join(f"    {row}" for row in rows), "  ],"]
    write_for_user(path, "\n".join(["{", *lines, '  "groups": [', groups, "  ]", "}\n"]).encode())


def _group_lines(group: Group) -> str:
    population = group.population and _population_record(group.population)
    owner = f"Group {group.label!r}"
    head = f'{{"label": {_dump(group.label, owner)}, "population": {_dump(population, owner)}'
    if group.placeholders:
        head += f', "placeholders": {_dump(group.placeholders, owner)}'
    items = ",\n".join(f"      {_item_line(item)}" for item in group.bank.items)
    return f'    {head}, "items": [\n{items}\n    ]}}'


def _population_record(population: Population) -> dict[str, object]:
    shape = {name: value for name, value in vars(population.shape).items() if value}
    return {"means": population.means, "covariance": population.covariances, **shape}


def _item_line(item: Item) -> str:
    record: dict[str, object] = {
        "name": item.name,
        "model": item.model,
        "link": item.link,
        "codes": item.coding.codes if item.coding.settled else None,
        "reversed": item.coding.reverse,
        "slopes": item.slopes,
        "intercepts": item.intercepts,
    } | dict(zip(item.family.asymptotes, item.asymptotes, strict=True))
    record |= {"label": item.label} if item.label else {}
    record |= {"origin": origin_record(item)} if item.coding.origin else {}
    return _dump(record, f"Item {item.name!r}")


def _dump(value: object, owner: str) -> str:
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=_plain_number)
    except (TypeError, ValueError):
        raise InputError(
            f"{owner} cannot be saved: names, labels and codes must be text or finite numbers. "
            "Rename or recode it, and fit again."
        ) from None


def _plain_number(value: object) -> object:
    if isinstance(value, np.number | np.bool_):
        return value.item()
    raise TypeError


def read(path: FilePath) -> tuple[ModelRecord, Errors]:
    """A saved model."""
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
    if isinstance(version := document.get("version"), int) and version > _VERSION:
        raise InputError(
            f"{path} has format version {version}, and this irtkit reads up to version "
            f"{_VERSION}. Install a newer irtkit."
        )
    try:
        settings, errors = (
            document.pop("fitted_by", None),
            _parse_errors(document.pop("errors", [])),
        )
        model = _parse(document)
        if settings is not None:
            _require_keys(settings, {"function", "arguments"}, "fitted_by")
            _require(isinstance(settings["arguments"], dict), "its arguments are not an object")
            model = replace(model, settings=json.dumps(settings, ensure_ascii=False))
        return model, errors
    except _Damaged as damage:
        raise InputError(f"{path} is damaged: {damage}. Restore it or save it again.") from None


class _Damaged(Exception):
    pass


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise _Damaged(problem)


def _require_keys(record: Any, keys: set[str], owner: str) -> None:
    _require(isinstance(record, dict), f"{owner} is not an object")
    _require(keys <= set(record), f"{owner} lacks {sorted(keys - set(record))}")
    _require(set(record) <= keys, f"{owner} has the unknown {sorted(set(record) - keys)}")


def _numbers(values: Any, n: int, what: str) -> tuple[float, ...]:
    _require(isinstance(values, list) and len(values) == n, f"{what} should be {n} in number")
    numeric = all(type(v) in (int, float) and abs(v) < 1e100 for v in values)
    _require(numeric, f"{what} should be finite numbers")
    return tuple(map(float, values))


def _parse(document: dict[str, Any]) -> ModelRecord:
    keys = {"format", "version", "estimator", "factors", "group_column", "groups"}
    _require_keys(document, keys, "it")
    # Each version only adds keys to the one before.
    _require(document["version"] in range(1, _VERSION + 1), "its version is unknown")
    _require(document["estimator"] in _ESTIMATORS, "its estimator is unknown")
    factors, records = document["factors"], document["groups"]
    named = isinstance(factors, list) and factors and all(isinstance(f, str) for f in factors)
    _require(named and len(set(factors)) == len(factors), "its factors are not different names")
    _require(isinstance(records, list) and records, "it has no groups")
    groups = tuple(_parse_group(record, len(factors)) for record in records)
    _require(
        len({group.label for group in groups}) == len(groups), "two groups have the same label"
    )
    shapes = {tuple((i.name, i.family, i.coding) for i in group.bank.items) for group in groups}
    _require(len(shapes) == 1, "its groups have different items")
    simple = len(groups) == 1 and groups[0].bank.is_rasch
    _require(simple or all(group.population for group in groups), "it lacks a population")
    return ModelRecord(
        groups, document["estimator"], tuple(factors), _parse_name(document["group_column"])
    )


def _parse_errors(rows: Any) -> Errors:
    try:
        return tuple(
            (*map(_parse_name, (g, item, name)), float(x), float(se), str(note))
            for g, item, name, x, se, note in rows
        )
    except (TypeError, ValueError):
        raise _Damaged("its errors are not rows of estimates") from None


def _parse_group(record: Any, n_factors: int) -> Group:
    names = record.pop("placeholders", []) if isinstance(record, dict) else []
    _require_keys(record, {"label", "population", "items"}, "a group")
    _require(isinstance(record["items"], list) and record["items"], "it has no items")
    bank = Bank(tuple(_parse_item(k, item, n_factors) for k, item in enumerate(record["items"], 1)))
    _require(len(set(bank.names)) == len(bank.items), "two items have the same name")
    known = isinstance(names, list) and all(_parse_name(name) in bank.names for name in names)
    _require(known, "the placeholders are not among its items")
    label, placeholders = _parse_name(record["label"]), tuple(map(_parse_name, names))
    given = record["population"]
    population = None if given is None else _parse_population(given, n_factors)
    return Group(label, bank, population, placeholders)


def _parse_population(record: Any, n_factors: int) -> Population:
    _require(isinstance(record, dict), "the population is not an object")
    spline = (
        _numbers(record.pop("spline"), len(CENTRES), "the spline's coefficients")
        if "spline" in record
        else ()
    )
    shares = _numbers(
        [record.pop(end, 0) for end in ("floor", "ceiling")], 2, "the floor and the ceiling"
    )
    _require(min(shares) >= 0 and sum(shares) < 1, "the floor and the ceiling are not shares")
    shape = Shape(spline, *shares)
    _require(shape.is_normal or n_factors == 1, "a population of several factors is not normal")
    _require(not spline or shape.is_standardised, "the spline does not have mean 0 and SD 1")
    _require_keys(record, {"means", "covariance"}, "the population")
    means, rows = _numbers(record["means"], n_factors, "the means"), record["covariance"]
    _require(isinstance(rows, list) and len(rows) == n_factors, "the covariance is not square")
    covariances = tuple(_numbers(row, n_factors, "the covariances") for row in rows)
    matrix = np.array(covariances)
    definite = (matrix == matrix.T).all() and np.linalg.eigvalsh(matrix)[0] > 0
    _require(definite, "the covariance is not positive definite")
    return Population(means, covariances, shape)


def _parse_name(name: Any) -> Hashable:
    _require(not isinstance(name, dict), f"{name} is not a name")
    return tuple(map(_parse_name, name)) if isinstance(name, list) else name


def _parse_item(number: int, record: Any, n_factors: int) -> Item:
    _require(isinstance(record, dict), f"item {number} is not an object")
    owner = f"item {record.get('name', number)!r}"
    model, link, codes = record.get("model"), record.get("link"), record.get("codes")
    _require(model in MODELS, f"the model of {owner} is unknown")
    _require(link in (LINKS if model in WITH_PROBIT else LINKS[:1]), f"{owner} has a wrong link")
    if codes is None and isinstance(record.get("intercepts"), list):
        codes = list(range(len(record["intercepts"]) + 1))
    plain = isinstance(codes, list) and all(isinstance(c, str | int | float) for c in codes)
    most = 2 if model in BINARY else MAX_CATEGORIES
    _require(plain and 2 <= len(set(codes)) == len(codes) <= most, f"{owner} has wrong codes")
    family = family_of(model, len(codes) - 1, link)
    keys = {"name", "model", "link", "codes", "reversed", "slopes", "intercepts"}
    label, origin = record.pop("label", ""), record.pop("origin", None)
    _require(isinstance(label, str), f"the label of {owner} is not text")
    _require_keys(record, keys | set(family.asymptotes), owner)
    _require(isinstance(record["reversed"], bool), f"'reversed' of {owner} is not true or false")
    _require(n_factors == 1 or model != "nominal", f"nominal {owner} has several factors")
    n_slopes = n_factors * len(family.slope_names)
    slopes = _numbers(record["slopes"], n_slopes, f"the slopes of {owner}")
    intercepts = _numbers(record["intercepts"], family.max_score, f"the intercepts of {owner}")
    limits = [record[name] for name in family.asymptotes]
    asymptotes = _numbers(limits, len(limits), f"the asymptotes of {owner}")
    _require(all(0 <= p <= 1 for p in asymptotes), f"an asymptote of {owner} is no probability")
    falling = all(high > low for high, low in pairwise(intercepts))
    _require(falling or model != "grm", f"the intercepts of graded {owner} do not fall")
    coding = Coding(tuple(codes), record["reversed"], settled=record["codes"] is not None)
    name = _parse_name(record["name"])
    item = Item(name, model, coding, slopes, intercepts, asymptotes, link, label)
    try:
        return item if origin is None else with_origin(item, origin)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        raise _Damaged(f"the origin of {owner} does not make that item") from None
