"""The strength of local dependence and of DIF in the user's own items, as partial gammas.

A partial gamma is Goodman and Kruskal's gamma, pooled over strata of people. Under the Rasch model
an item is independent of a covariate given the total score, and independent of another item given
the total without that other item. So in those strata gamma is zero (Kreiner and Christensen 2011).

This file chooses the strata and builds the table, for `partial_gamma`, a fit's summary and
`locate_misfit`. The arithmetic is in `responses/partial_gamma.py`.
"""

from collections.abc import Hashable, Iterable
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd

from irtkit.fits.record import FitRecord
from irtkit.responses.covariates import missing_codes_among
from irtkit.responses.derive import class_shares, covariate_codes, parts_of
from irtkit.responses.encoded import Responses, encode_for_model
from irtkit.responses.keywords import Keywords
from irtkit.responses.levels import Coding
from irtkit.responses.partial_gamma import partial_gamma_of
from irtkit.responses.repairs import Repairs
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Ints
from irtkit.support.p_values import chi_square_p

_COLUMNS = ["kind", "item", "other", "gamma", "se", "p_value", "in_model", "note"]


def gammas_of(
    fit: FitRecord, covariates: Iterable[tuple[Hashable, Ints]], everything: bool
) -> pd.DataFrame:
    """Return a table of partial gammas, with a row for each pair of items and for each DIF.

    With `everything` it has all pairs, and every item by every covariate. Otherwise it has only
    those that the fit's repairs allow for. `covariates` gives names, each with the class of every
    row or -1. The covariates that the fit splits items by are always included.

    The people of a stratum answered the same items, and are in the same class of each covariate
    that the fit splits by, apart from one that is being tested.
    """
    modelled_pairs, split_by = _modelled_effects(fit)
    has_repairs_to_show = (modelled_pairs or split_by) and fit.call
    if not (everything or has_repairs_to_show):
        return pd.DataFrame(columns=_COLUMNS)
    responses, split_classes = _original_columns(fit)
    names = responses.names
    x = responses.categories.astype(np.int64)
    groups = score_groups(responses)
    total = groups.score[groups.of_row]
    booklet = groups.booklet[groups.of_row]
    is_rasch = fit.model.groups[0].bank.is_rasch
    rows: list[tuple[object, ...]] = []

    def add_row(
        kind: str, item: int, other: Hashable, y: Ints, held_fixed: list[list[Ints]], in_model: bool
    ) -> None:
        """Add the gamma of an item with y. Each list in `held_fixed` is one way to stratify."""
        used = (x[item] >= 0) & (y >= 0) & (responses.freq > 0)
        strata = []
        for variables in held_fixed:
            values = np.array([booklet, *variables])[:, used]
            strata.append(np.unique(values, axis=1, return_inverse=True)[1].ravel())
        gamma, se, z = partial_gamma_of(x[item, used], y[used], strata, responses.freq[used])
        p_value = float(chi_square_p(z**2, 1)) if is_rasch else np.nan
        note = ""
        if np.isnan(gamma):
            note = "no two people with the same score differ on both variables"
        elif not is_rasch:
            note = "no test: that needs Rasch items"
        rows.append((kind, names[item], other, gamma, se, p_value, in_model, note))

    def rest_score_strata(a: int, b: int) -> list[Ints]:
        """Return what to hold fixed for a pair: the total without b, and b's other partners."""
        partners = [
            x[k]
            for k in range(len(x))
            if k != a and frozenset([names[b], names[k]]) in modelled_pairs
        ]
        return [total - x[b], *partners, *split_classes.values()]

    for a, b in combinations(range(len(x)), 2):
        in_model = frozenset([names[a], names[b]]) in modelled_pairs
        if in_model or everything:
            both_ways = [rest_score_strata(a, b), rest_score_strata(b, a)]
            add_row("pair", a, names[b], x[b], both_ways, in_model)
    for covariate, class_of_row in {**dict(covariates), **split_classes}.items():
        other_classes = [classes for name, classes in split_classes.items() if name != covariate]
        for a, name in enumerate(names):
            in_model = split_by.get(name) == covariate
            if in_model or everything:
                add_row("dif", a, covariate, class_of_row, [[total, *other_classes]], in_model)
    return pd.DataFrame(rows, columns=_COLUMNS)


def without_large_testlets(gammas: pd.DataFrame, fit: FitRecord) -> pd.DataFrame:
    """Leave out the pairs within testlets of over three items.

    Their strata hold all the testlet's other items fixed, which leaves too few people in each.
    """
    origins = [coding.origin for coding in fit.responses.codings if coding.origin]
    large = [origin for origin in origins if len(origin.parts) > 3 and not origin.pairs]
    columns = [part.name for origin in large for part in origin.parts]
    return gammas[~((gammas["kind"] == "pair") & gammas["item"].isin(columns))]


def _modelled_effects(
    fit: FitRecord,
) -> tuple[set[frozenset[Hashable]], dict[Hashable, Hashable]]:
    """Return the pairs of columns whose dependence a fit allows for, and {column: its covariate}.

    A testlet allows for every pair within it, and splitting a testlet splits all its columns.
    """
    repairs = Repairs.of(fit.responses.codings)
    testlets = cast(dict[Hashable, list[Hashable]], repairs.testlets)
    pairs = {frozenset(pair) for pair in repairs.dependence or ()}
    for columns in testlets.values():
        pairs.update(frozenset(pair) for pair in combinations(columns, 2))
    split_by = {
        column: covariate
        for name, covariate in (repairs.split or {}).items()
        for column in testlets.get(name, [name])
    }
    return pairs, split_by


def _original_columns(fit: FitRecord) -> tuple[Responses, dict[Hashable, Ints]]:
    """Return the responses to the user's columns, recoded but neither added up nor split.

    With them comes each row's class of every covariate that the fit splits items by.
    """
    if fit.call is None or fit.call.data is None:
        return fit.responses, {}
    frame = fit.call.data
    covariates = class_shares(fit.responses.codings)
    names = [name for name in frame if name not in covariates]
    parts = sorted(parts_of(fit.responses.coding_by_name), key=lambda part: names.index(part.name))
    codings = {part.name: Coding(part.codes, part.reverse) for part in parts}
    recode = {part.name: dict(part.recode) for part in parts if part.recode}
    keywords = Keywords(
        missing=missing_codes_among(fit.missing_codes, frame.columns), freq=fit.responses.freq
    )
    responses = encode_for_model(frame, codings, keywords, recode)
    return responses, {name: covariate_codes(frame, name)[0] for name in covariates}
