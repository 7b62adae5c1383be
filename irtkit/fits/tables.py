"""A fit as the tables that users see."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from statistics import NormalDist

import numpy as np
import pandas as pd

from irtkit.fits.forms import FORMS, Parameters, in_form
from irtkit.fits.gammas import gammas_of
from irtkit.fits.record import FitRecord
from irtkit.models.storage import ERROR_COLUMNS, Errors
from irtkit.models.tables import by_group, items, loadings, of_population, repair_facts, stack
from irtkit.responses.derive import parts_of
from irtkit.responses.names import item_index
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p
from irtkit.support.errors import InputError, choose, listing
from irtkit.support.limits import ERRORS

_MOST_USEFUL_CATEGORIES = 25


def item_table(fit: FitRecord) -> pd.DataFrame:
    """`Fit.items`."""
    table = by_group(fit.model, items)
    if fit.model.groups[0].bank.has_dependence:
        steps = table.filter(like="threshold").abs().lt(np.inf).sum(axis=1)
        unknown = steps < table["codes"].map(len) - 1
        table = table.assign(
            note=np.where(unknown, "a threshold rests on a cell that nobody has", "")
        )
        aside = {name: note for name, note in fit.item_notes.items() if note}
        return with_all_items(table, dict.fromkeys(table.index, "") | aside)
    notes = [
        fit.item_flags.get((g.label, name), "") for g in fit.model.groups for name in g.bank.names
    ]
    return with_all_items(table.assign(note=notes), fit.item_notes)


def covariance_table(fit: FitRecord, form: str | None) -> pd.DataFrame:
    """`Fit.covariance`."""
    parameters = _in_form(fit, form)
    labels = pd.MultiIndex.from_tuples(parameters.labels, names=["group", "item", "parameter"])
    labels = labels if fit.model.has_groups else labels.droplevel("group")
    return pd.DataFrame(parameters.covariance, index=labels, columns=labels, copy=True)


def parameter_table(fit: FitRecord, form: str | None = None, level: float = 0.95) -> pd.DataFrame:
    """`Fit.parameters`."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    parameters = _in_form(fit, form)
    known = [not note for note in parameters.notes]
    errors = np.sqrt(np.where(known, parameters.covariance.diagonal(), np.nan))
    columns = (
        parameters.labels,
        parameters.estimates.tolist(),
        errors.tolist(),
        parameters.notes,
    )
    rows = [(*label, *rest) for label, *rest in zip(*columns, strict=True)]
    if aside := {item: note for item, note in fit.item_notes.items() if note}:
        name, place = (
            FORMS[_form(fit, form)],
            {item: k for k, item in enumerate(fit.item_notes)},
        )
        labels = fit.model.labels
        rows += [
            (g, item, name, np.nan, np.nan, note) for g in labels for item, note in aside.items()
        ]
        rows.sort(key=lambda row: (row[1] not in place, labels.index(row[0]), place.get(row[1], 0)))
    z, first = NormalDist().inv_cdf((1 + level) / 2), 0 if fit.model.has_groups else 1
    names = ["group", "item", "parameter", "estimate", "se", "lower", "upper", "note"]
    return pd.DataFrame(
        [
            (*keys[first:], x, se, *_limits(str(keys[2]), x, z * se), note)
            for *keys, x, se, note in rows
        ],
        columns=names[first:],
    )


def saved_errors(fit: FitRecord) -> Errors:
    """What a Model keeps of `parameter_table`."""
    if sum(len(group.bank.vector) for group in fit.model.groups) > ERRORS.most:
        return ()
    table = parameter_table(fit)
    table = table if fit.model.has_groups else table.assign(group=None)
    return tuple(table[ERROR_COLUMNS].itertuples(index=False, name=None))


def fit_summary(fit: FitRecord) -> Summary:
    """`Fit.summary`."""
    facts = {
        "People": f"{fit.n:,}",
        "Items": f"{len(parts_of(fit.responses.coding_by_name)):,}",
        "Parameters": f"{fit.n_parameters:,}",
        "Log-likelihood": f"{fit.loglik:.3f}",
        "AIC, BIC": "-" if math.isnan(fit.aic) else f"{fit.aic:.1f}, {fit.bic:.1f}",
        "Converged": "yes" if fit.converged else "NO",
        **fit.facts,
        **repair_facts(fit.model),
    }
    if (test := fit.pattern_fit) is not None:
        facts["Pattern fit"] = (
            f"withheld: {test['note']}"
            if test["note"]
            else f"G2 {test['G2']:.2f} (p {format_p(test['p_G2'])}), "
            f"X2 {test['X2']:.2f} (p {format_p(test['p_X2'])}) on {test['df']} df"
        )
    if sum(len(group.bank.vector) for group in fit.model.groups) > ERRORS.most:
        notes = [
            "Too many parameters for standard errors.",
            *fit.notes,
            *fit.responses.notes,
        ]
        return Summary(fit.title, facts, {"Estimates": item_table(fit)}, notes)
    tables = {"Estimates (standard errors)": wide_table(fit)}
    if len(fit.model.factors) > 1:
        tables["Standardised loadings"] = by_group(fit.model, loadings)
    tables |= of_population(fit.model)
    if not (gammas := gammas_of(fit, (), everything=False)).empty:
        tables["Strength of each repair, as a partial gamma"] = gammas.drop(
            columns="in_model"
        ).set_index("kind")
    checks = fit.booklet_notes + ([fit.population_misfit.note] if fit.population_misfit else [])
    notes = [*checks, *fit.covariance.notes, *fit.notes, *fit.responses.notes]
    return Summary(fit.title, facts, tables, [*notes, *_advice_to_bin(fit)])


def _advice_to_bin(fit: FitRecord) -> list[str]:
    parts = parts_of(fit.responses.coding_by_name)
    if not (sliders := [own.name for own in parts if len(own.codes) > _MOST_USEFUL_CATEGORIES]):
        return []
    return [
        f"With so many categories, each threshold of {listing(sliders, 5)} rests on few people, "
        "and tests are slow. Bin the responses into about ten, as with data // 10."
    ]


def _form(fit: FitRecord, form: str | None) -> str:
    several = len(fit.model.factors) > 1
    form = choose(
        "form", ("intercept" if several else "threshold") if form is None else form, FORMS
    )
    if several and form != "intercept":
        raise InputError(f"Items of several factors have no {form}s. Use form='intercept'.")
    return form


@one_blas_thread
def _in_form(fit: FitRecord, form: str | None) -> Parameters:
    return in_form(fit.model, fit.covariance, _form(fit, form))


def wide_table(fit: FitRecord, digits: int = 3) -> pd.DataFrame:
    model, parameters = fit.model, _in_form(fit, None)
    names = item_table(fit).index if model.groups[0].bank.has_dependence else fit.item_notes
    cells: dict[Hashable, dict[Hashable, dict[str, str]]] = {
        label: {item: {} for item in names} for label in model.labels
    }
    for k, (label, item, name) in enumerate(parameters.labels):
        note, value = parameters.notes[k], parameters.estimates[k]
        se = (
            "fixed"
            if note == "fixed"
            else "-"
            if note
            else f"{parameters.covariance[k, k] ** 0.5:.{digits}f}"
        )
        if item in cells[label] and not np.isnan(value):
            cells[label][item][name] = f"{value:z.{digits}f} ({se})"
    each = [pd.DataFrame(list(own.values()), item_index(own)) for own in cells.values()]
    table, by_item = (
        (stack(each, model.labels) if model.has_groups else each[0]).fillna(""),
        item_table(fit),
    )
    table = table[[name for name in by_item if name in table]]
    if by_item["model"].nunique() > 1:
        table.insert(0, "model", by_item["model"].fillna("").to_numpy())
    codes = [" ".join(map(str, c)) if isinstance(c, tuple) else "" for c in by_item["codes"]]
    return table.assign(codes=codes, note=by_item["note"].to_numpy())


def _limits(parameter: str, estimate: float, margin: float) -> tuple[float, float]:
    """Wald limits, cut to the values that a probability or a variance can have."""
    probability = parameter in ("guessing", "floor", "ceiling")
    lowest = 0.0 if probability or parameter.startswith("variance") else -math.inf
    return max(estimate - margin, lowest), min(estimate + margin, 1.0 if probability else math.inf)


def with_all_items(table: pd.DataFrame, item_notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """A table by item with a row, and the reason in `note`, for each item that was set aside."""
    if not any(item_notes.values()):
        return table
    if table.index.names[0] == "group":
        labels = table.index.unique("group").tolist()
        return stack([with_all_items(table.xs(label), item_notes) for label in labels], labels)
    whole_numbers = dict.fromkeys(table.select_dtypes("integer"), "Int64")
    table = table.astype(whole_numbers).reindex(item_index(item_notes))
    notes = [aside or note for aside, note in zip(item_notes.values(), table["note"], strict=True)]
    return table.assign(note=notes)
