"""The tables that a Model shows to users: items, population, loadings and probabilities.

Most functions make the table of one group. `by_group` calls one of them for each of a model's
groups, and joins the results. The docstrings of `Model` describe the columns.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import zip_longest
from typing import Any, cast

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import apply_contrasts, cell_weights, contrasts_of, terms_of
from irtkit.models.record import Group, ModelRecord
from irtkit.responses.names import item_index
from irtkit.responses.repairs import Repairs
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing

# The SD of the residual in an item's latent response a'θ + error, on the scale of its slopes.
_ERROR_SD = {"logit": 1.702, "probit": 1.0}


def stack(tables: Sequence[pd.DataFrame], labels: Sequence[Hashable]) -> pd.DataFrame:
    """Return the groups' tables as one, with `group` as the first index level."""
    stacked = pd.concat(tables)
    lengths = [len(table) for table in tables]
    group = pd.Index(labels, name="group", tupleize_cols=False).repeat(lengths)
    index_levels = [stacked.index.get_level_values(k) for k in range(stacked.index.nlevels)]
    return stacked.set_axis(pd.MultiIndex.from_arrays([group, *index_levels]))


def by_group(
    model: ModelRecord, table: Callable[[Group, ModelRecord], pd.DataFrame]
) -> pd.DataFrame:
    """Return `table(group, model)` for the only group, or stacked for several."""
    tables = [table(group, model) for group in model.groups]
    return tables[0] if len(tables) == 1 else stack(tables, model.labels)


def population_summary(model: ModelRecord) -> dict[str, pd.DataFrame]:
    """Return the population's table under its caption for a summary, or {} if there is none."""
    table = by_group(model, population)
    if table.empty:
        return {}
    table = table.drop(columns=[end for end in ("floor", "ceiling") if not table[end].any()])
    if len(model.factors) == 1:
        return {"Population": table}
    both = pd.concat([table, by_group(model, correlations)], axis=1)
    return {"Population, with correlations": both}


def items(group: Group, model: ModelRecord) -> pd.DataFrame:
    """Return one group's part of `Model.items`: a row of parameters for each item."""
    bank = group.bank
    if bank.has_dependence:
        return _loglinear_items(bank)
    index = item_index(bank.names)
    columns: dict[str, Any] = {"model": [item.model for item in bank.items]}
    for factor, name in enumerate(model.named("slope")):
        columns[name] = [
            np.nan if item.model == "nominal" else item.slopes[factor] for item in bank.items
        ]
    if len(model.factors) == 1:
        for k, thresholds in enumerate(bank.thresholds().T, 1):
            columns[f"threshold{k}"] = thresholds
    else:
        by_step = zip_longest(*(item.intercepts for item in bank.items), fillvalue=np.nan)
        for k, intercepts in enumerate(by_step, 1):
            columns[f"intercept{k}"] = intercepts
    columns["guessing"] = [item.asymptotes[0] if item.asymptotes else 0.0 for item in bank.items]
    columns["ceiling"] = [
        item.asymptotes[1] if len(item.asymptotes) > 1 else 1.0 for item in bank.items
    ]
    nominal = pd.DataFrame([_nominal_columns(item) for item in bank.items], index)
    slopes_first = sorted(nominal, key=lambda name: not name.startswith("slope"))
    columns |= {name: nominal[name] for name in slopes_first}
    if group.placeholders:
        # Items that have no parameters on this group's scale get NaN.
        columns |= {
            name: group.known * values for name, values in columns.items() if name != "model"
        }
    columns["codes"] = [item.coding.codes if item.coding.settled else None for item in bank.items]
    columns["link"] = [item.link for item in bank.items]
    if bank.labels:
        columns["label"] = [item.label for item in bank.items]
    return pd.DataFrame(columns, index)


def _loglinear_items(bank: Bank) -> pd.DataFrame:
    """Return the item table of a log-linear model: the main effects, as thresholds."""
    weights = cell_weights(bank)
    main_effects = [term for term in terms_of(bank) if term.cells.ndim == 1]
    thresholds_by_item = []
    for term in main_effects:
        _, contrasts = contrasts_of(term, "threshold")
        thresholds_by_item.append(apply_contrasts(contrasts, weights[term.cells]))
    columns: dict[str, Any] = {
        "model": ["pcm" if len(thresholds) > 1 else "rasch" for thresholds in thresholds_by_item],
        "slope": 1.0,
    }
    for k, thresholds in enumerate(zip_longest(*thresholds_by_item, fillvalue=np.nan), 1):
        columns[f"threshold{k}"] = thresholds
    columns |= {
        "guessing": 0.0,
        "ceiling": 1.0,
        "codes": [term.codes[0] for term in main_effects],
        "link": "logit",
    }
    return pd.DataFrame(columns, item_index(term.name for term in main_effects))


def repair_facts(model: ModelRecord) -> dict[str, str]:
    """Return a line of text for each kind of repair that the model has, for a summary."""
    repairs = Repairs.of(model.groups[0].bank.codings.values())
    recoded = []
    for name, new_codes in (repairs.recode or {}).items():
        changes = ", ".join(f"{old!r} to {new!r}" for old, new in new_codes.items())
        recoded.append(f"{name} ({changes})")
    testlets = []
    for name, parts in (repairs.testlets or {}).items():
        total = " + ".join(map(str, cast(list[str], parts)))
        testlets.append(f"{name} = {total}")
    facts = {
        "Recoded": listing(recoded),
        "Testlets": listing(testlets),
        "Dependence": listing(f"{a} with {b}" for a, b in repairs.dependence or ()),
        "Split": listing(f"{name} by {column}" for name, column in (repairs.split or {}).items()),
    }
    return {name: text for name, text in facts.items() if text}


def _nominal_columns(item: Item) -> dict[str, float]:
    """Return a nominal item's slopes and intercepts by column name, and {} for any other item."""
    if item.model != "nominal":
        return {}
    slopes = {f"slope{k}": a for k, a in enumerate(item.slopes, 1)}
    return slopes | {f"intercept{k}": c for k, c in enumerate(item.intercepts, 1)}


def _factor_index(group: Group, model: ModelRecord) -> pd.Index:
    """Return the index of a table by factor, which is empty if the group has no population."""
    return pd.Index(model.factors if group.population else [], name="factor")


def population(group: Group, model: ModelRecord) -> pd.DataFrame:
    """Return one group's part of `Model.population`: a row for each factor."""
    rows = []
    if group.population:
        floor, ceiling = group.population.shape.off_scale
        for mean, sd in zip(group.population.means, group.population.sds, strict=True):
            rows.append([mean, sd, floor, ceiling])
    columns = ["mean", "sd", "floor", "ceiling"]
    return pd.DataFrame(rows, _factor_index(group, model), columns, float)


def density(group: Group, theta: pd.Index) -> pd.DataFrame:
    """Return one group's part of `Model.density`: the density of theta at these points."""
    if group.population is None:
        raise InputError(
            "A Model from conditional or joint ML has no population. Add one with "
            "fit_mml(data, fixed=model, population='auto')."
        )
    mean, sd = group.population.mean, group.population.sd
    values = group.population.shape.density((theta.to_numpy() - mean) / sd) / sd
    return pd.DataFrame({"density": values}, theta)


def correlations(group: Group, model: ModelRecord) -> pd.DataFrame:
    """Return one group's part of `Model.correlations`: the correlations of the factors."""
    index = _factor_index(group, model)
    values = group.population.correlations if group.population else None
    return pd.DataFrame(values, index, list(index))


def standardised_loadings(group: Group) -> tuple[Floats, Floats]:
    """Return the loadings [item, factor] and the communalities, as in factor analysis.

    With an item's slopes a, the factors' covariance Σ and the residual SD s, the loading on factor
    f is a_f SD_f / √(a'Σa + s²), and the communality is a'Σa / (a'Σa + s²).
    """
    if group.population is None or any(item.model == "nominal" for item in group.bank.items):
        raise InputError(
            "Loadings need a population distribution and items with ordered categories. Fit by "
            "fit_mml, with a model other than 'nominal'."
        )
    slopes = np.array([item.slopes for item in group.bank.items])
    common = ((slopes @ group.population.covariance) * slopes).sum(axis=1)
    total = common + np.array([_ERROR_SD[item.link] for item in group.bank.items]) ** 2
    total *= group.known  # NaN for an item that has no parameters on this group's scale
    return slopes * group.population.sds / np.sqrt(total)[:, None], common / total


def loadings(group: Group, model: ModelRecord) -> pd.DataFrame:
    """Return one group's part of `Model.loadings`: the loadings and the communalities."""
    values = np.column_stack(standardised_loadings(group))
    return pd.DataFrame(values, item_index(group.bank.names), [*model.factors, "communality"])


def probabilities(group: Group, model: ModelRecord, theta: Floats) -> pd.DataFrame:
    """Return one group's part of `Model.probabilities`: points by (item, code)."""
    bank = group.bank
    p = np.exp(bank.log_probabilities(theta)) * group.known[:, None, None]
    has_category = np.arange(p.shape[1]) <= bank.max_score[:, None]
    if theta.ndim > 1:
        index = pd.MultiIndex.from_arrays(theta, names=model.factors)
    else:
        index = pd.Index(theta, name="theta")
    labels = [(item.name, code) for item in bank.items for code in item.coding.codes]
    columns = pd.MultiIndex.from_tuples(labels, names=["item", "code"])
    return pd.DataFrame(p[has_category].T, index, columns)
