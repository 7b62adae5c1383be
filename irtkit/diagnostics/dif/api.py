"""`dif`: choosing the method and the anchors, and the result."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from irtkit.diagnostics.dif.conditional import ConditionalDif
from irtkit.diagnostics.dif.item_test import ItemTest, Method
from irtkit.diagnostics.dif.mantel_haenszel import MantelHaenszel
from irtkit.diagnostics.dif.marginal import MarginalDif
from irtkit.diagnostics.shared.cautions import routing_warning
from irtkit.diagnostics.shared.findings import LEVEL
from irtkit.diagnostics.shared.rasch_sample import conditional_fit_of, sample_of, with_groups
from irtkit.diagnostics.shared.results import Result, ResultRecord
from irtkit.estimation.marginal.estimator import MarginalEstimator
from irtkit.estimation.marginal.fit_mml import fit_mml
from irtkit.estimation.marginal.specification.request import ModelSpec
from irtkit.estimation.rasch.estimator import RaschEstimator
from irtkit.estimation.shared.existence import refuse_constant_items
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, Names, item_index
from irtkit.support.arrays import Flags, Floats, Texts
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, counted, listing, warn
from irtkit.support.faces import unwrap
from irtkit.support.p_values import chi_square_p, holm_p

# Each method's title, and what its effect is.
_METHODS = {
    "cml": ("conditional likelihood ratios", "the difference in the mean threshold, in logits"),
    "mml": ("likelihood ratios", "the mean difference in the expected item score, in points"),
    "mh": ("Mantel-Haenszel tests", "the log of the common odds ratio"),
}
# ETS's delta is -2.35 times the log odds ratio, and its classes begin at 1 and 1.5.
_DELTA, _MODERATE, _LARGE = 2.35, 1.0, 1.5
_FEW_PEOPLE = 30
_MANY_UNMATCHED = 0.25


@dataclass(frozen=True, repr=False, eq=False)
class Dif(Result):
    """The result of `dif`.

    Attributes
    ----------
    table : DataFrame
        By item: `n`, `statistic`, `df`, `p_value`, Holm's adjustment `p_holm`, and the `group`
        with the largest effect; that `effect`, which is positive if the group scores lower than
        reference people of the same level, with its `se` or, for "mml", `effect_unsigned`;
        `ets_class` for binary items under "mh"; whether the item is an `anchor`; and `note`.
    effects : DataFrame
        The effects of all groups, by `item` and `group`.
    curves : DataFrame
        By `item`, `group`, and `theta` or `score`: the item's `mean` category. `plot.dif` draws it.
    method : str
    reference
        The group that the others are compared with.
    """

    table: pd.DataFrame
    effects: pd.DataFrame
    curves: pd.DataFrame
    method: str
    reference: Hashable

    def summary(self) -> Summary:
        """The table in readable form."""
        title, effect = _METHODS[self.method]
        note = (
            f"The effect is {effect}. It is positive where the group scores lower than people of "
            f"the same level in group {self.reference}."
        )
        tables = {"A small p signals that the item differs between the groups": self.table}
        return Summary(f"DIF by {title}", self._record.facts, tables, [*self._record.notes, note])


@one_blas_thread
@with_shared_keywords
def dif(
    data: Data | Fit,
    group: ByRow,
    *,
    method: str | None = None,
    model: ModelSpec = None,
    anchors: ItemSpec = None,
    purify: bool = False,
    reference: Hashable = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> Dif:
    """Test each item for differential functioning between groups of people.

    Parameters
    ----------
    data : DataFrame, array, an object with ``to_pandas()``, or a Fit with one factor
        A Fit brings its responses and item models. A marginal one does not bring its `fixed`,
        `equal`, `free` or `priors`.
    group : column name or array
        Each row's group.
    method : {"cml", "mml", "mh"}, optional
        Conditional likelihood ratios for Rasch items; likelihood ratios of marginal fits; or
        Mantel-Haenszel. The default is "mml" for a marginal Fit or a `model` with slopes, and
        otherwise "cml".
    model : optional
        As in `fit_cml` or `fit_mml`.
    anchors : optional
        Items that are taken to be free of DIF, and put the groups on one scale. By default each
        item is tested against all the others.
    purify : bool
        Take the anchor with the clearest DIF out of the anchors and test again, until none is
        left with an adjusted p of 0.05 or less.
    reference : optional
        The group that the others are compared with; by default the first in sorted order.
    {items, levels, missing, reverse, freq}

    Returns
    -------
    Dif

    References
    ----------
    Kelderman (1989), Psychometrika 54, 681-697; Thissen, Steinberg and Wainer (1993) and Dorans and
    Holland (1993), in Differential Item Functioning.

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> result = irt.dif(verbal, "gender", items="S1WantCurse-S4DoShout", method="mh")
    >>> result.table.shape[0]
    24
    """
    if group is None:
        raise InputError("dif needs group=, a column name or each row's group.")
    sample, keywords = sample_of(data), Keywords(items, levels, missing, reverse, freq, group=group)
    method = choose("method", _usual_method(sample, model) if method is None else method, _METHODS)
    responses, test = _prepare(method, sample, model, reference, keywords)
    names, labels = responses.names, responses.group_labels
    chosen = np.isin(np.arange(len(names)), Names(names, "anchors").select(anchors))
    if not chosen.any() or len(names) < 2:
        raise InputError("dif needs at least one anchor and one other item. Check anchors=.")
    tests, notes = _test_all(test, chosen), list(responses.notes)
    notes += routing_warning(responses) if method != "mml" else []
    removed = []
    while purify and chosen.sum() > 2:
        flagged = chosen & (holm_p(p := _p_values(tests)) <= LEVEL)
        if not flagged.any():
            break
        # A p-value can round to zero, and then the statistic decides.
        worst = min(np.flatnonzero(flagged), key=lambda i: (p[i], -tests[i].statistic))
        chosen[worst] = False
        removed.append(names[worst])
        tests = _test_all(test, chosen)
    if purify:
        notes.append(f"Purification took out of the anchors: {listing(removed, 30) or 'none'}.")
    table, effects = _tables(responses, tests, chosen, method)
    if (chosen & (table["p_holm"] <= LEVEL).to_numpy()).any():
        notes.append(
            "Some anchors show DIF, which makes other items seem to differ the opposite way. "
            + ("Too few are left to purify further." if purify else "Add purify=True.")
        )
    if isinstance(test, MarginalDif) and _loses_settings(sample, test.invariant):
        notes.append(
            "The Fit's fixed, equal and free parameters and its priors do not carry over: the "
            "tests use the defaults of its item models."
        )
        warn(f"{notes[-1]} To test one item under them, compare fit_mml with and without free=.")
    if (unmatched := max(own.unmatched for own in tests)) > _MANY_UNMATCHED:
        notes.append(
            f"Up to {unmatched:.0%} of the people outside the largest group have no match in "
            "another group, with the same sum on the same items, and add nothing to the test."
        )
        warn(f"{notes[-1]} Use method='cml' or 'mml', which need no matches.")
    sizes = {label: own.n for label, (_, own) in zip(labels, responses.by_group(), strict=True)}
    if small := [
        f"{label} ({counted(n, 'person', 'people')})"
        for label, n in sizes.items()
        if n < _FEW_PEOPLE
    ]:
        notes.append(f"The p-values are rough, because some groups are small: {listing(small)}.")
        warn(f"{notes[-1]} Merge them with others.")
    facts = {"Groups": listing(f"{label} ({n:,})" for label, n in sizes.items())}
    record = ResultRecord(facts=facts, notes=tuple(notes))
    return Dif(table, effects, _curves(responses, tests), method, labels[0], _record=record)


def _usual_method(data: Data | FitRecord, model: ModelSpec) -> str:
    if isinstance(data, FitRecord):
        return "mml" if data.model.estimator == "mml" else "cml"
    return "cml" if model is None or str(model).lower() in ("rasch", "pcm", "rsm") else "mml"


def _prepare(
    method: str, data: Data | FitRecord, model: ModelSpec, reference: Hashable, keywords: Keywords
) -> tuple[Responses, Method]:
    if method == "cml":
        fit = conditional_fit_of(data, model, keywords)
        assert isinstance(fit.estimator, RaschEstimator)
        responses = fit.responses.with_reference(reference)
        return responses, ConditionalDif(
            responses, fit.estimator.design, fit.model.bank.rasch_eta()
        )
    options: dict[str, Any] = {"model": model, "reference": reference} | keywords.given()
    if isinstance(data, FitRecord):
        data.model.refuse_several_factors()
        responses = with_groups(data, keywords, model).with_reference(reference)
        if method == "mh":
            return responses, MantelHaenszel(responses)
        own = data.model.groups[0].bank.items
        options |= {"model": {item.name: item.model for item in own}, "link": own[0].link}
        options["population"] = data.model.population_kind
        data, reading = responses.as_data()
        options |= reading
    if method == "mml":
        refit = partial(fit_mml, data, **options)
        invariant = unwrap(refit())
        return invariant.responses, MarginalDif(invariant, refit)
    if model is not None:
        raise InputError("Mantel-Haenszel needs no model. Leave out model=.")
    responses = encode(read_columns(data, keywords), keywords)[0]
    refuse_constant_items(responses.take(np.flatnonzero(responses.top < 0).tolist()))
    return (responses := responses.with_reference(reference)), MantelHaenszel(responses)


def _loses_settings(data: Data | FitRecord, invariant: FitRecord) -> bool:
    """Whether a Fit differs from the model without DIF in more than the populations."""
    if not isinstance(data, FitRecord):
        return False
    if isinstance(data.estimator, RaschEstimator):
        return len(set(tie := data.estimator.design.tie)) < len(tie)

    def settings(fit: FitRecord) -> tuple[int, set[str]]:
        assert isinstance(fit.estimator, MarginalEstimator)
        priors = {prior.describe() for prior in fit.estimator.objective.priors.each}
        return fit.estimator.objective.free.n_unshaped - 2 * len(fit.model.groups), priors

    return settings(data) != settings(invariant)


def _test_all(test: Method, anchors: Flags) -> list[ItemTest]:
    others = anchors & ~np.eye(len(anchors), dtype=bool)
    return [
        test(i, own) if own.any() else ItemTest(note="the only anchor")
        for i, own in enumerate(others)
    ]


def _p_values(tests: list[ItemTest]) -> Floats:
    return chi_square_p([test.statistic for test in tests], [test.df for test in tests])


def _tables(
    responses: Responses, tests: list[ItemTest], anchors: Flags, method: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    names, focal = item_index(responses.names), responses.group_labels[1:]
    groups, absent = pd.Index(focal, tupleize_cols=False), np.full(len(focal), np.nan)
    values = {
        name: np.array([test.effects.get(name, absent) for test in tests])
        for name in ("effect", "effect_unsigned" if method == "mml" else "se")
    }
    keys = {
        "item": names.repeat(len(focal)),
        "group": groups.take([*range(len(focal))] * len(names)),
    }
    effects = pd.DataFrame(keys | {name: v.ravel() for name, v in values.items()})
    if method == "mh":
        binary = (responses.top == 1).repeat(len(focal))
        effects["ets_class"] = np.where(binary, _ets_class(effects["effect"], effects["se"]), "")
    largest = np.nan_to_num(np.abs(values.get("effect_unsigned", values["effect"])), nan=-1)
    rows = effects.iloc[np.arange(len(names)) * len(focal) + largest.argmax(axis=1)]
    columns = {
        "n": ((responses.categories >= 0) @ responses.freq).astype(np.int64),
        "statistic": [test.statistic for test in tests],
        "df": [float(test.df) for test in tests],
        "p_value": (p := _p_values(tests)),
        "p_holm": holm_p(p),
        **{name: rows[name].to_numpy() for name in rows.columns[1:]},
        "anchor": anchors,
        "note": [test.note for test in tests],
    }
    return pd.DataFrame(columns, names), effects


def _ets_class(effect: pd.Series, se: pd.Series) -> Texts:
    """B is moderate and differs from 0; C is large and exceeds moderate (Zieky 1993)."""
    size, error = _DELTA * effect.abs(), _DELTA * se
    large = (size >= _LARGE) & (size - _MODERATE > 1.645 * error)
    moderate = (size >= _MODERATE) & (size > 1.96 * error)
    return np.select([se.isna(), large, moderate], ["", "C", "B"], "A")


def _curves(responses: Responses, tests: list[ItemTest]) -> pd.DataFrame:
    drawn = [not test.curves.empty for test in tests]
    if not any(drawn):
        return pd.DataFrame(columns=["item", "group", "mean"])
    parts = [test.curves for test in compress(tests, drawn)]
    table = pd.concat(parts, ignore_index=True)
    table["group"] = pd.Index(responses.group_labels, tupleize_cols=False).take(table["group"])
    table.insert(0, "item", item_index(compress(responses.names, drawn)).repeat([*map(len, parts)]))
    if responses.labels:
        table["label"] = [responses.labels.get(name, "") for name in table["item"]]
    return table
