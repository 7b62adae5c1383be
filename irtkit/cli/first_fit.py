"""The first fit of ``irtkit analyze``: its items, its subscales, its model and its repairs."""

from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import pandas as pd

import irtkit as irt
from irtkit.cli.inputs import (
    EXAMPLES,
    covariate_columns,
    flag_values,
    refuse_flags,
)
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.verdict.recipe import design_arguments, estimator_for
from irtkit.fits.record import FitRecord
from irtkit.responses.names import Names
from irtkit.responses.subscales import check_subscales, read_subscales
from irtkit.support.errors import InputError, listing

# The flags that only marginal maximum likelihood takes.
MARGINAL_FLAGS = ("link", "population", "factors")
# Each flag that repairs the model, with the estimators' keyword for it.
REPAIR_FLAGS = {
    "recode": "recode",
    "testlet": "testlets",
    "split": "split",
    "dependence": "dependence",
}


def subscales(options: Namespace, data: pd.DataFrame) -> dict[Hashable, list[Hashable]]:
    """Return the items of each subscale, of which there may be none.

    They come from --scale. Without that or --items, an example data set has its usual subscales.
    """
    if not options.scale:
        if not options.example or options.items:
            return {}
        _, patterns = EXAMPLES[options.example]
        return {name: list(data.filter(regex=regex).columns) for name, regex in patterns.items()}
    columns = list(data.columns)
    scales = read_subscales(dict(options.scale), columns, "--scale")
    # There are fewer scales than flags if a name was used twice.
    if len(scales) < max(2, len(options.scale)) or min(map(len, scales.values())) < 2:
        raise InputError(
            "Give --scale twice or more, each with its own name and two or more items."
        )
    check_subscales(scales, "--scale")
    items = {columns[k] for k in Names(columns, "--items", "columns").select(options.items)}
    outside = [name for scale in scales.values() for name in scale if name not in items]
    if outside:
        raise InputError(f"--scale names {listing(outside)}: add them to --items.")
    return scales


def _default_items(
    options: Namespace, data: pd.DataFrame, scales: dict[Hashable, list[Hashable]]
) -> list[Hashable]:
    """Return the items to fit without --items: the subscales', or all but the covariates."""
    items = list(data.columns)
    if scales:
        in_scales = {name for scale in scales.values() for name in scale}
        items = [name for name in items if name in in_scales]
    covariates = covariate_columns(options, data)
    return [name for name in items if name not in covariates]


def fit_model(
    options: Namespace,
    data: pd.DataFrame,
    keywords: dict[str, Any],
    scales: dict[Hashable, list[Hashable]],
) -> irt.Fit:
    """Fit the model that the flags describe. `keywords` say how to read the responses.

    Without --estimator, a Rasch model is fitted by conditional ML, unless a flag needs marginal ML.
    Any other model is fitted by marginal ML.
    """
    keywords = dict(keywords)
    if options.items is None:
        keywords["items"] = _default_items(options, data, scales)
    marginal_keywords = flag_values(options, *MARGINAL_FLAGS)
    # --weights has always chosen marginal ML.
    estimator = options.estimator or ("mml" if marginal_keywords or options.weights else None)
    function, model_keywords = estimator_for(options.model, estimator)
    if function is not irt.fit_cml:
        refuse_flags(
            options,
            ("empty_scores", "dependence", "routing"),
            "only for --estimator cml. Use that estimator, or leave this out.",
        )

    # A repair flag may be repeated, so its value is a list: of pairs of items for --dependence, and
    # of (name, setting) for the others.
    for flag, values in flag_values(options, *REPAIR_FLAGS).items():
        if flag == "dependence":
            keywords[REPAIR_FLAGS[flag]] = values
            continue
        by_name = dict(values)
        if len(by_name) < len(values):
            raise InputError(f"--{flag} is given twice for the same name. Give it once.")
        keywords[REPAIR_FLAGS[flag]] = by_name

    if function is not irt.fit_mml:
        refuse_flags(
            options,
            MARGINAL_FLAGS,
            "only for --estimator mml. Use that estimator, or leave this out.",
        )
    keywords |= marginal_keywords | flag_values(options, "empty_scores", "routing")
    keywords |= design_arguments(
        function, options.weights, options.cluster, options.strata, options.person
    )
    return function(data, **model_keywords, **keywords)


def halves_as_subscales(options: Namespace, fit: FitRecord) -> dict[Hashable, list[Hashable]]:
    """Return the first and second half of the items, as default subscales for Martin-Löf's test.

    There are none unless the scale has at least four items, and either it was fitted by conditional
    ML or --tests names that test.
    """
    # The copies of a split item share the name of their origin, so they count as one item.
    names = [
        coding.origin.name if coding.origin else name
        for name, coding in fit.responses.coding_by_name.items()
    ]
    names = list(dict.fromkeys(names))
    is_requested = any(TESTS[name].needs == "scales" for name in options.tests or ())
    if len(names) < 4 or not (is_requested or fit.model.estimator == "cml"):
        return {}
    middle = len(names) // 2
    return {"first half": names[:middle], "second half": names[middle:]}
