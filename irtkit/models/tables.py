"""One group of a Model, as the tables that users see."""

from collections.abc import Callable, Hashable, Sequence
from itertools import zip_longest
from typing import Any, cast

import numpy as np
import pandas as pd

from irtkit.models.bank import Bank, Item
from irtkit.models.loglinear import applied, cell_weights, contrasts_of, terms_of
from irtkit.models.record import Group, ModelRecord
from irtkit.responses.names import item_index
from irtkit.responses.repairs import Repairs
from irtkit.support.arrays import Floats
from irtkit.support.errors import InputError, listing

# The SD of an item's own error, on the scale of its slopes.
_ERROR_SD = {"logit": 1.702, "probit": 1.0}


def stack(tables: Sequence[pd.DataFrame], labels: Sequence[Hashable]) -> pd.DataFrame:
    """The groups' tables as one, with `group` as the first index level."""
    stacked = pd.concat(tables)
    group = pd.Index(labels, name="group", tupleize_cols=False).repeat([len(t) for t in tables])
    levels = [stacked.index.get_level_values(k) for k in range(stacked.index.nlevels)]
    return stacked.set_axis(pd.MultiIndex.from_arrays([group, *levels]))


def by_group(
    model: ModelRecord, table: Callable[[Group, ModelRecord], pd.DataFrame]
) -> pd.DataFrame:
    """One of the tables below, for all of a model's groups."""
    each = [table(group, model) for group in model.groups]
    return each[0] if len(each) == 1 else stack(each, model.labels)


def of_population(model: ModelRecord) -> dict[str, pd.DataFrame]:
    """For a summary, by caption."""
    if (table := by_group(model, population)).empty:
        return {}
    table = table.drop(columns=[end for end in ("floor", "ceiling") if not table[end].any()])
    if len(model.factors) == 1:
        return {"Population": table}
    both = pd.concat([table, by_group(model, correlations)], axis=1)
    return {"Population, with correlations": both}


def items(group: Group, model: ModelRecord) -> pd.DataFrame:
    """`Model.items`."""
    if group.bank.has_dependence:
        return _loglinear_items(group.bank)
    bank, index = group.bank, item_index(group.bank.names)
    columns: dict[str, Any] = {"model": [item.model for item in bank.items]}
    for f, name in enumerate(model.named("slope")):
        columns[name] = [np.nan if i.model == "nominal" else i.slopes[f] for i in bank.items]
    if len(model.factors) == 1:
        columns |= {f"threshold{k}": b for k, b in enumerate(bank.thresholds().T, 1)}
    else:
        steps = zip_longest(*(item.intercepts for item in bank.items), fillvalue=np.nan)
        columns |= {f"intercept{k}": d for k, d in enumerate(steps, 1)}
    columns["guessing"] = [(*item.asymptotes, 0.0)[0] for item in bank.items]
    columns["ceiling"] = [(*item.asymptotes[1:], 1.0)[0] for item in bank.items]
    nominal = pd.DataFrame([_nominal_columns(item) for item in bank.items], index)
    columns |= {name: nominal[name] for name in sorted(nominal, key=lambda n: n[0] != "s")}
    if group.placeholders:
        columns |= {name: group.known * own for name, own in columns.items() if name != "model"}
    columns["codes"] = [item.coding.codes if item.coding.settled else None for item in bank.items]
    columns["link"] = [item.link for item in bank.items]
    if bank.labels:
        columns["label"] = [item.label for item in bank.items]
    return pd.DataFrame(columns, index)


def _loglinear_items(bank: Bank) -> pd.DataFrame:
    weights, terms = cell_weights(bank), [term for term in terms_of(bank) if term.cells.ndim == 1]
    thresholds = [
        applied(contrasts_of(term, "threshold")[1], weights[term.cells]) for term in terms
    ]
    columns: dict[str, Any] = {
        "model": ["pcm" if len(own) > 1 else "rasch" for own in thresholds],
        "slope": 1.0,
    }
    columns |= {
        f"threshold{k}": own for k, own in enumerate(zip_longest(*thresholds, fillvalue=np.nan), 1)
    }
    columns |= {
        "guessing": 0.0,
        "ceiling": 1.0,
        "codes": [term.codes[0] for term in terms],
        "link": "logit",
    }
    return pd.DataFrame(columns, item_index(term.name for term in terms))


def repair_facts(model: ModelRecord) -> dict[str, str]:
    """For a summary."""
    own = Repairs.of(model.groups[0].bank.codings.values())
    recoded = (
        f"{name} ({', '.join(f'{old!r} to {new!r}' for old, new in codes.items())})"
        for name, codes in (own.recode or {}).items()
    )
    facts = {
        "Recoded": listing(recoded),
        "Testlets": listing(
            f"{name} = {' + '.join(map(str, cast(list[str], items)))}"
            for name, items in (own.testlets or {}).items()
        ),
        "Dependence": listing(f"{a} with {b}" for a, b in own.dependence or ()),
        "Split": listing(f"{name} by {column}" for name, column in (own.split or {}).items()),
    }
    return {name: text for name, text in facts.items() if text}


def _nominal_columns(item: Item) -> dict[str, float]:
    if item.model != "nominal":
        return {}
    slopes = {f"slope{k}": a for k, a in enumerate(item.slopes, 1)}
    return slopes | {f"intercept{k}": c for k, c in enumerate(item.intercepts, 1)}


def _factor_index(group: Group, model: ModelRecord) -> pd.Index:
    return pd.Index(model.factors if group.population else [], name="factor")


def population(group: Group, model: ModelRecord) -> pd.DataFrame:
    """`Model.population`."""
    own = group.population
    rows = (
        [[*pair, *own.shape.off_scale] for pair in zip(own.means, own.sds, strict=True)]
        if own
        else []
    )
    return pd.DataFrame(
        rows, _factor_index(group, model), ["mean", "sd", "floor", "ceiling"], float
    )


def density(group: Group, theta: pd.Index) -> pd.DataFrame:
    """`Model.density`."""
    if (own := group.population) is None:
        raise InputError(
            "A Model from conditional or joint ML has no population. Add one with "
            "fit_mml(data, fixed=model, population='auto')."
        )
    values = own.shape.density((theta.to_numpy() - own.mean) / own.sd) / own.sd
    return pd.DataFrame({"density": values}, theta)


def correlations(group: Group, model: ModelRecord) -> pd.DataFrame:
    """`Model.correlations`."""
    index = _factor_index(group, model)
    return pd.DataFrame(group.population and group.population.correlations, index, list(index))


def standardised_loadings(group: Group) -> tuple[Floats, Floats]:
    """The loadings [item, factor] and the communalities, as in factor analysis."""
    if group.population is None or any(item.model == "nominal" for item in group.bank.items):
        raise InputError(
            "Loadings need a population and ordered items. Fit by fit_mml, not nominal."
        )
    slopes = np.array([item.slopes for item in group.bank.items])
    common = ((slopes @ group.population.covariance) * slopes).sum(axis=1)
    total = common + np.array([_ERROR_SD[item.link] for item in group.bank.items]) ** 2
    total *= group.known
    return slopes * group.population.sds / np.sqrt(total)[:, None], common / total


def loadings(group: Group, model: ModelRecord) -> pd.DataFrame:
    """`Model.loadings`."""
    values = np.column_stack(standardised_loadings(group))
    return pd.DataFrame(values, item_index(group.bank.names), [*model.factors, "communality"])


def probabilities(group: Group, model: ModelRecord, theta: Floats) -> pd.DataFrame:
    """`Model.probabilities`."""
    bank = group.bank
    p = np.exp(bank.log_probabilities(theta)) * group.known[:, None, None]
    labels = [(item.name, code) for item in bank.items for code in item.coding.codes]
    several = theta.ndim > 1
    return pd.DataFrame(
        p[np.arange(p.shape[1]) <= bank.max_score[:, None]].T,
        pd.MultiIndex.from_arrays(theta, names=model.factors)
        if several
        else pd.Index(theta, name="theta"),
        pd.MultiIndex.from_tuples(labels, names=["item", "code"]),
    )
