"""`fit_lltm`: the linear logistic test model, in which features of the items explain difficulty.

`models/item_design.py` gives the model, and `lltm_effects.py` what is reported of it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from irtkit.estimation.effects.estimator import ESTIMATORS, as_fit, estimate
from irtkit.estimation.effects.linear_model import LinearModel
from irtkit.estimation.effects.lltm_effects import LltmEffects
from irtkit.estimation.effects.residuals import add_residuals
from irtkit.estimation.rasch.specification import (
    rasch_model,
    refuse_polytomous,
    routing_notes,
)
from irtkit.fits.call import recorded_call
from irtkit.fits.fit import Fit
from irtkit.models.item_design import INTERCEPT, Feature, design_columns
from irtkit.responses.columns import as_frame, read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import CodingRules
from irtkit.responses.names import ItemSpec, Names
from irtkit.responses.suspects import suspect_items
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import EstimationError, InputError, choose, counted, listing
from irtkit.support.limits import THRESHOLDS


@one_blas_thread
@with_shared_keywords
def fit_lltm(
    data: Data,
    design: pd.DataFrame,
    *,
    model: str = "rsm",
    estimator: str = "cml",
    residual: bool = False,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> Fit:
    """Explain the difficulties of Rasch items by their features: the linear logistic test model.

    A positive effect makes an item harder. The summary tests the design against free difficulties.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
        One row per person and one column per item.
    design : DataFrame
        A row for each item, named by the index or by a column "item", and a column for each
        feature. Text becomes an indicator for each value but the first in alphabetical order, or
        the first of a Categorical. Give no intercept.
    model : {"rsm", "pcm"}
        With more than two categories: whether a feature has one effect, or one on each step.
    estimator : {"cml", "mml"}
        Marginal ML takes theta as normal with mean 0, and adds an intercept.
    residual : bool
        Give each item a random residual. Without it the standard errors hold only if the features
        explain the difficulties entirely, which they seldom do.
    items : str or list, optional
        By default the design's.
    {levels, missing, reverse, freq}

    Returns
    -------
    Fit
        With `.effects` by term.

    References
    ----------
    Fischer (1973), Acta Psychologica 37, 359-374; De Boeck (2008), Psychometrika 73, 533-559.

    Examples
    --------
    >>> import irtkit as irt, pandas as pd
    >>> data = irt.datasets.verbal_aggression()
    >>> items = data.columns[:24]
    >>> design = pd.DataFrame({"do": 1 * items.str.contains("Do")}, items)
    >>> irt.fit_lltm(data, design).effects["estimate"].round(1).to_dict()
    {'do': 0.4, 'step2': 0.1}
    """
    arguments = dict(locals())
    requested, estimator = rasch_model(model), choose("estimator", estimator, ESTIMATORS)
    model = "pcm" if requested == "pcm" else "rsm"
    if not isinstance(residual, bool | np.bool_):
        raise InputError(f"residual must be True or False, not {residual!r}.")
    keywords = Keywords(items, levels, missing, reverse, freq)
    responses, design = _responses_and_design(as_frame(data), design, keywords)
    refuse_polytomous(requested, responses)
    notes = routing_notes(responses, "conditional") if estimator == "cml" else []

    features = tuple(Feature.of(name, column) for name, column in design.items())
    max_scores = responses.max_score
    columns = design_columns(features, design, max_scores, model, max_scores.tolist())
    linear = _linear_model(responses, columns, model, estimator)
    plain = estimate(linear, responses, estimator)
    with_residuals = None
    if residual:
        if len(design) <= 1 + sum(feature.n_columns for feature in features):
            raise InputError(
                "residual=True needs more items than terms in the design. Leave out some features."
            )
        with_residuals = add_residuals(plain)
    effects = LltmEffects(responses, features, tuple(columns), plain, with_residuals)

    fit = as_fit(effects.solution, responses, effects.title)
    if with_residuals:
        fit = replace(
            fit,
            loglik=with_residuals.loglik,
            n_parameters=len(plain.maximum.x) + 1,
            n_unshared_parameters=dict.fromkeys(responses.names, 1),
        )
    return Fit(
        replace(
            fit,
            model=replace(fit.model, effects=effects.item_design()),
            effects=effects,
            notes=(*notes, *suspect_items(responses), *fit.notes),
            call=recorded_call(fit_lltm, arguments, responses.coding_by_name),
        )
    )


def design_by_item(design: object) -> pd.DataFrame:
    """Check the user's `design`, and make any column "item" its index."""
    if isinstance(design, pd.Series):
        design = design.to_frame(design.name or "feature")
    if not isinstance(design, pd.DataFrame) or design.empty:
        raise InputError(
            "design must be a DataFrame with a row for each item and a column for each feature."
        )
    if not design.columns.is_unique:
        raise InputError("design has several columns of the same name. Rename them.")
    table: pd.DataFrame = design
    if "item" in table and isinstance(table.index, pd.RangeIndex):
        table = table.set_index("item")
    if table.index.has_duplicates:
        repeated = listing(table.index[table.index.duplicated()].unique())
        raise InputError(f"design has several rows for {repeated}. Keep one for each item.")
    return table


def _responses_and_design(
    frame: pd.DataFrame, given_design: object, keywords: Keywords
) -> tuple[Responses, pd.DataFrame]:
    """Return the coded responses, and the design with a row for each of their items, in order."""
    design = design_by_item(given_design)
    # Rows that are merely numbered go with the items by position.
    is_numbered = isinstance(design.index, pd.RangeIndex) and not design.index.isin(frame).all()
    if keywords.items is None and not is_numbered:
        finder = Names(list(frame.columns), "design", "columns of the data")
        keywords = replace(keywords, items=[frame.columns[finder.one(n)] for n in design.index])
    table = read_columns(frame, keywords)
    names = table.names
    if is_numbered and len(design) != len(names):
        raise InputError(
            f"design has {counted(len(design), 'row')} for {counted(len(names), 'item')}. Give it "
            "the items' names as its index."
        )
    if not is_numbered:
        finder = Names(list(design.index), "items", "rows of design")
        design = design.iloc[[finder.one(name) for name in names]]
    if len(names) < 2 or design.shape[1] == 0:
        raise InputError(
            "An LLTM needs two or more items, and at least one feature. Give design a row for each "
            "item and a column for each feature."
        )
    # An item that everybody answered alike is placed by its features.
    rules = CodingRules([list(range(len(names)))], keep_constant=True)
    responses, _ = encode(table, keywords, rules=rules)
    unusable = ~responses.answered_by_anyone() | (responses.max_score < 1)
    if unusable.any():
        raise EstimationError(
            "There are no responses, or fewer than two codes, for "
            f"{listing(np.array(names, object)[unusable])}. Leave such items out of design, or "
            "give their response codes with levels=."
        )
    THRESHOLDS.check(responses.max_score.sum())
    return responses, design.set_axis(pd.Index(names, tupleize_cols=False))


def _linear_model(
    responses: Responses, columns: dict[str, Floats], model: str, estimator: str
) -> LinearModel:
    """Return the model, or refuse a design that cannot tell its terms apart."""
    from scipy.sparse import csr_array

    matrix = np.column_stack(list(columns.values()))
    # A free parameter moves the thresholds by at most 1 a unit, whatever its feature's unit.
    sizes = np.abs(matrix).max(axis=0)
    sizes[sizes == 0] = 1
    describe = partial(_terms_moved, list(columns), sizes)
    layout = LinearModel.layout_of(responses, model)
    linear = LinearModel(layout, csr_array(matrix), np.diag(1 / sizes), describe)
    direction = linear.undetermined(responses, within_people=False)
    if direction is not None:
        raise EstimationError(
            f"The design is rank deficient: it cannot tell apart {describe(direction)}. A feature "
            "is constant, or a combination of others. Leave one of them out; irtkit adds the "
            f"{INTERCEPT} and the step parameters itself."
        )
    if estimator == "mml":
        return linear
    linear = replace(linear, contrasts=linear.contrasts[:, 1:], is_centred=True)
    direction = linear.undetermined(responses, within_people=True)
    if direction is not None:
        raise EstimationError(
            f"Conditional ML cannot estimate {describe(direction)}, since nobody answered items "
            "that differ in it. Leave it out or, if the booklets were given at random, use "
            "estimator='mml'."
        )
    return linear


def _terms_moved(names: Sequence[Hashable], sizes: Floats, direction: Floats) -> str:
    moves = np.abs(direction[: len(names)] * sizes)
    return listing(np.array(names)[moves > 0.01 * moves.max()])
