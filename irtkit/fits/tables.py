"""The tables that a `Fit` shows: its items, its parameters with standard errors, and its summary.

The estimates and their covariance come from `forms`. An item that was "set aside" could not be
estimated and is not in the model. It still gets a row, with the reason in the `note` column.
"""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from statistics import NormalDist

import numpy as np
import pandas as pd

from irtkit.fits.forms import FORMS, Parameters, in_form
from irtkit.fits.gammas import gammas_of, without_large_testlets
from irtkit.fits.record import FitRecord
from irtkit.models.storage import ERROR_COLUMNS, Errors
from irtkit.models.tables import by_group, items, loadings, population_summary, repair_facts, stack
from irtkit.responses.derive import parts_of
from irtkit.responses.names import item_index
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary, format_p, group_names, with_group_names
from irtkit.support.errors import InputError, choose, listing
from irtkit.support.limits import ERRORS

# With more categories than this in an item, the summary advises binning its responses.
_MAX_USEFUL_CATEGORIES = 25


def item_table(fit: FitRecord) -> pd.DataFrame:
    """Return `Fit.items`: the model's table of items, with notes and the items set aside."""
    table = by_group(fit.model, items)
    if fit.model.groups[0].bank.has_dependence:
        n_finite_thresholds = table.filter(like="threshold").abs().lt(np.inf).sum(axis=1)
        lacks_threshold = n_finite_thresholds < table["codes"].map(len) - 1
        table = table.assign(
            note=np.where(
                lacks_threshold,
                "a threshold has no estimate: a combination of responses was not observed",
                "",
            )
        )
        return with_all_items(table, dict.fromkeys(table.index, "") | _items_set_aside(fit))
    notes = [
        fit.item_flags.get((group.label, name), "")
        for group in fit.model.groups
        for name in group.bank.names
    ]
    return with_all_items(table.assign(note=notes), fit.item_notes)


def covariance_table(fit: FitRecord, form: str | None) -> pd.DataFrame:
    """Return `Fit.covariance`: the covariance of the estimates, with labelled rows and columns."""
    parameters = _parameters_in_form(fit, form)
    labels = pd.MultiIndex.from_tuples(parameters.labels, names=["group", "item", "parameter"])
    if not fit.model.has_groups:
        labels = labels.droplevel("group")
    return pd.DataFrame(parameters.covariance, index=labels, columns=labels, copy=True)


def parameter_table(fit: FitRecord, form: str | None = None, level: float = 0.95) -> pd.DataFrame:
    """Return `Fit.parameters`: the estimates, their errors, and Wald limits of coverage `level`."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    parameters = _parameters_in_form(fit, form)
    has_error = [not note for note in parameters.notes]
    errors = np.sqrt(np.where(has_error, parameters.covariance.diagonal(), np.nan))
    rows = list(
        zip(
            parameters.labels,
            parameters.estimates.tolist(),
            errors.tolist(),
            parameters.notes,
            strict=True,
        )
    )

    set_aside = _items_set_aside(fit)
    if set_aside:
        first_parameter = FORMS[_checked_form(fit, form)]
        groups = fit.model.labels
        for group in groups:
            for item, note in set_aside.items():
                rows.append(((group, item, first_parameter), np.nan, np.nan, note))
        position = {item: k for k, item in enumerate(fit.item_notes)}

        def order(label: tuple[Hashable, Hashable, str]) -> tuple[bool, int, int]:
            """Sort the items by group and in the user's order, and other rows after them all."""
            group, item, _ = label
            return item not in position, groups.index(group), position.get(item, 0)

        rows.sort(key=lambda row: order(row[0]))

    z = NormalDist().inv_cdf((1 + level) / 2)
    if fit.responses.sampling:
        from scipy.special import stdtrit

        z = float(stdtrit(fit.responses.sampling.df, (1 + level) / 2))
    columns = ["group", "item", "parameter", "estimate", "se", "lower", "upper", "note"]
    first_column = 0 if fit.model.has_groups else 1
    records = []
    for (group, item, parameter), estimate, se, note in rows:
        lower, upper = _wald_limits(parameter, estimate, z * se)
        record = (group, item, parameter, estimate, se, lower, upper, note)
        records.append(record[first_column:])
    return pd.DataFrame(records, columns=columns[first_column:])


def saved_errors(fit: FitRecord) -> Errors:
    """Return the rows of `parameter_table` as a Model keeps them, or none for a very large fit."""
    if _too_large_for_errors(fit):
        return ()
    table = parameter_table(fit)
    if not fit.model.has_groups:
        table = table.assign(group=None)
    return tuple(table[ERROR_COLUMNS].itertuples(index=False, name=None))


def fit_summary(fit: FitRecord) -> Summary:
    """Return `Fit.summary`: the main figures, the tables of estimates, and all notes."""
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
    if fit.effects:
        part = fit.effects.summary(fit)
        notes = [*part.notes, *fit.notes, *fit.responses.notes]
        return Summary(fit.title, facts | dict(part.facts), part.tables, notes)
    if fit.pattern_fit is not None:
        facts["Pattern fit"] = _pattern_fit_text(fit.pattern_fit)
    if _too_large_for_errors(fit):
        notes = [
            "There are too many parameters to compute standard errors.",
            *fit.notes,
            *fit.responses.notes,
        ]
        return Summary(fit.title, facts, {"Estimates": item_table(fit)}, notes)

    tables = {"Estimates (standard errors)": wide_table(fit)}
    if len(fit.model.factors) > 1:
        tables["Standardised loadings"] = by_group(fit.model, loadings)
    tables |= population_summary(fit.model)
    gammas = without_large_testlets(gammas_of(fit, (), everything=False), fit)
    if not (gammas.empty or fit.responses.has_design):
        by_kind = gammas.drop(columns="in_model").set_index("kind")
        tables["Strength of each repair, as a partial gamma"] = by_kind

    notes = [*fit.booklet_notes]
    if fit.population_misfit:
        notes.append(fit.population_misfit.note)
    notes += [*fit.covariance.notes, *fit.notes, *fit.responses.notes, *_advice_to_bin(fit)]
    names = group_names(fit.responses.covariate, fit.model.labels)
    tables = {caption: with_group_names(table, names) for caption, table in tables.items()}
    return Summary(fit.title, facts, tables, notes)


def _items_set_aside(fit: FitRecord) -> dict[Hashable, str]:
    """Return the items that were left out of the fit, each with the reason."""
    return {item: note for item, note in fit.item_notes.items() if note}


def _too_large_for_errors(fit: FitRecord) -> bool:
    return sum(len(group.bank.vector) for group in fit.model.groups) > ERRORS.most


def _pattern_fit_text(test: pd.Series) -> str:
    if test["note"]:
        return f"withheld: {test['note']}"
    return (
        f"G2 {test['G2']:.2f} (p {format_p(test['p_G2'])}), "
        f"X2 {test['X2']:.2f} (p {format_p(test['p_X2'])}) on {test['df']} df"
    )


def _advice_to_bin(fit: FitRecord) -> list[str]:
    """Return a note if any column has very many categories, as a 0 to 100 slider does."""
    parts = parts_of(fit.responses.coding_by_name)
    sliders = [part.name for part in parts if len(part.codes) > _MAX_USEFUL_CATEGORIES]
    if not sliders:
        return []
    return [
        f"With so many categories, each threshold of {listing(sliders, 5)} rests on few people, "
        "and tests of fit are slow. Bin the responses into about ten categories, as with data // "
        "10."
    ]


def _checked_form(fit: FitRecord, form: str | None) -> str:
    """Check the user's `form`. The default is thresholds, or with several factors intercepts."""
    several_factors = len(fit.model.factors) > 1
    if form is None:
        form = "intercept" if several_factors else "threshold"
    form = choose("form", form, FORMS)
    if several_factors and form != "intercept":
        raise InputError(f"Items of several factors have no {form}s. Use form='intercept'.")
    return form


@one_blas_thread
def _parameters_in_form(fit: FitRecord, form: str | None) -> Parameters:
    return in_form(fit.model, fit.covariance, _checked_form(fit, form))


def wide_table(fit: FitRecord, digits: int = 3) -> pd.DataFrame:
    """Return a table with a row per item and a column per parameter, of "estimate (se)" texts."""
    model = fit.model
    parameters = _parameters_in_form(fit, None)
    by_item = item_table(fit)
    item_names = by_item.index if model.groups[0].bank.has_dependence else fit.item_notes

    # The texts, by group, item and parameter.
    cells: dict[Hashable, dict[Hashable, dict[str, str]]] = {}
    for group in model.labels:
        cells[group] = {item: {} for item in item_names}
    for k, (group, item, parameter) in enumerate(parameters.labels):
        estimate = parameters.estimates[k]
        if parameters.notes[k] == "fixed":
            se = "fixed"
        elif parameters.notes[k]:
            se = "-"
        else:
            se = f"{parameters.covariance[k, k] ** 0.5:.{digits}f}"
        if item in cells[group] and np.isinf(estimate):
            cells[group][item][parameter] = "-"  # the item's note says why
        elif item in cells[group] and not np.isnan(estimate):
            cells[group][item][parameter] = f"{estimate:z.{digits}f} ({se})"

    group_tables = [pd.DataFrame(list(rows.values()), item_index(rows)) for rows in cells.values()]
    table = stack(group_tables, model.labels) if model.has_groups else group_tables[0]
    table = table.fillna("")
    # Put the columns in the order of `Fit.items`.
    table = table[[column for column in by_item if column in table]]
    if by_item["model"].nunique() > 1:
        table.insert(0, "model", by_item["model"].fillna("").to_numpy())
    code_texts = [
        " ".join(map(str, codes)) if isinstance(codes, tuple) else "" for codes in by_item["codes"]
    ]
    return table.assign(codes=code_texts, note=by_item["note"].to_numpy())


def _wald_limits(parameter: str, estimate: float, margin: float) -> tuple[float, float]:
    """Return estimate ± margin, cut to the values that a probability or a variance can have."""
    is_probability = parameter in ("guessing", "floor", "ceiling")
    lowest = 0.0 if is_probability or parameter.startswith("variance") else -math.inf
    highest = 1.0 if is_probability else math.inf
    return max(estimate - margin, lowest), min(estimate + margin, highest)


def with_all_items(table: pd.DataFrame, item_notes: Mapping[Hashable, str]) -> pd.DataFrame:
    """Add to a table by item a row for each item that was set aside, with the reason in `note`."""
    if not any(item_notes.values()):
        return table
    if table.index.names[0] == "group":
        labels = table.index.unique("group").tolist()
        return stack([with_all_items(table.xs(label), item_notes) for label in labels], labels)
    # Nullable integers stay whole numbers when the new rows bring in missing values.
    nullable = dict.fromkeys(table.select_dtypes("integer"), "Int64")
    table = table.astype(nullable).reindex(item_index(item_notes))
    notes = [
        reason or note for reason, note in zip(item_notes.values(), table["note"], strict=True)
    ]
    return table.assign(note=notes)
