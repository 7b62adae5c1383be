"""The strength of dependence and of DIF, in the user's own items."""

from collections.abc import Hashable, Iterable
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd

from irtkit.fits.record import FitRecord
from irtkit.responses.derive import class_labels, covariate_codes, parts_of
from irtkit.responses.encoded import Responses, encode_for_model
from irtkit.responses.keywords import Keywords
from irtkit.responses.levels import Coding
from irtkit.responses.names import Names
from irtkit.responses.partial_gamma import partial_gamma_of
from irtkit.responses.repairs import Repairs
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Ints
from irtkit.support.p_values import chi_square_p

_COLUMNS = ["kind", "item", "other", "gamma", "se", "p_value", "in_model", "note"]


def own_items(fit: FitRecord) -> tuple[Responses, dict[Hashable, Ints]]:
    """The responses to the user's columns once recoded, and each row's class of any covariate."""
    if fit.call is None or fit.call.data is None:
        return fit.responses, {}
    parts, frame, options = parts_of(fit.responses.coding_by_name), fit.call.data, fit.call.options
    names = [name for name in frame if name not in class_labels(fit.responses.codings)]
    absent = Names(names, "missing").per_item(options.get("missing"))
    keywords = Keywords(
        missing={names[k]: own for k, own in absent.items() if names[k] in {p.name for p in parts}}
        or None,
        freq=fit.responses.freq,
    )
    parts.sort(key=lambda part: names.index(part.name))
    codings = {part.name: Coding(part.codes, part.reverse) for part in parts}
    responses = encode_for_model(
        frame, codings, keywords, {part.name: dict(part.recode) for part in parts if part.recode}
    )
    return responses, {
        column: covariate_codes(frame, column)[0] for column in class_labels(fit.responses.codings)
    }


def gammas_of(
    fit: FitRecord, covariates: Iterable[tuple[Hashable, Ints]], everything: bool
) -> pd.DataFrame:
    """Of what the fit allows for; or of `everything`, with DIF by more `covariates` too."""
    repairs = Repairs.of(fit.responses.codings)
    testlets = {name: cast(list[Hashable], own) for name, own in (repairs.testlets or {}).items()}
    paired = {frozenset(pair) for pair in repairs.dependence or ()}
    paired |= {frozenset(pair) for own in testlets.values() for pair in combinations(own, 2)}
    split = {
        item: column
        for name, column in (repairs.split or {}).items()
        for item in testlets.get(name, [name])
    }
    if not (everything or ((paired or split) and fit.call)):
        return pd.DataFrame(columns=_COLUMNS)
    (responses, classes), rows = own_items(fit), list[tuple[object, ...]]()
    names, x, groups = (
        responses.names,
        responses.categories.astype(np.int64),
        score_groups(responses),
    )
    total, booklet = groups.score[groups.of_row], groups.booklet[groups.of_row]
    rasch = fit.model.groups[0].bank.is_rasch

    def row(
        kind: str, item: int, other: Hashable, y: Ints, ways: list[list[Ints]], modelled: bool
    ) -> None:
        used = (x[item] >= 0) & (y >= 0) & (responses.freq > 0)
        strata = [
            np.unique(np.array([booklet, *way])[:, used], axis=1, return_inverse=True)[1].ravel()
            for way in ways
        ]
        gamma, se, z = partial_gamma_of(x[item, used], y[used], strata, responses.freq[used])
        note = (
            "no two people with the same score differ on both"
            if np.isnan(gamma)
            else ""
            if rasch
            else "no test: that needs Rasch items"
        )
        rows.append(
            (
                kind,
                names[item],
                other,
                gamma,
                se,
                float(chi_square_p(z**2, 1)) if rasch else np.nan,
                modelled,
                note,
            )
        )

    def given_the_rest(a: int, b: int) -> list[Ints]:
        partners = [
            x[k] for k in range(len(x)) if k != a and frozenset([names[b], names[k]]) in paired
        ]
        return [total - x[b], *partners, *classes.values()]

    for a, b in combinations(range(len(x)), 2):
        if (modelled := frozenset([names[a], names[b]]) in paired) or everything:
            row("pair", a, names[b], x[b], [given_the_rest(a, b), given_the_rest(b, a)], modelled)
    for column, y in {**dict(covariates), **classes}.items():
        others = [own for name, own in classes.items() if name != column]
        for a, name in enumerate(names):
            if (modelled := split.get(name) == column) or everything:
                row("dif", a, column, y, [[total, *others]], modelled)
    return pd.DataFrame(rows, columns=_COLUMNS)
