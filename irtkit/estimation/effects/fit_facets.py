"""`fit_facets`: the many-facet Rasch model (Linacre 1989), for ratings.

    log P(X = k) / P(X = k − 1) = theta − item − rater − ... − step_k

Every facet sums to zero, and so does each set of steps. Under marginal ML the mean of theta is 0
instead, and the items are free. `facet_effects.py` has what is reported.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from irtkit.estimation.effects.estimator import ESTIMATORS, Solution, as_fit, estimate
from irtkit.estimation.effects.facet_effects import STEP, FacetEffects
from irtkit.estimation.effects.linear_model import LinearModel
from irtkit.estimation.rasch.specification import rasch_model, refuse_polytomous
from irtkit.fits.call import recorded_call
from irtkit.fits.fit import Fit
from irtkit.models.facets import Facet, Facets
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import Data, Keywords, Levels, MissingCodes
from irtkit.responses.levels import CodingRules
from irtkit.responses.names import ItemSpec
from irtkit.responses.ratings import Ratings, levels_of_cell
from irtkit.support.arrays import Floats, Ints
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import EstimationError, InputError, choose, listing


@one_blas_thread
@with_shared_keywords
def fit_facets(
    data: Data,
    *,
    person: Hashable,
    response: Hashable,
    facets: Sequence[Hashable],
    model: str = "rsm",
    estimator: str = "cml",
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
) -> Fit:
    """Calibrate items, raters and other facets from ratings: the many-facet Rasch model.

    A positive effect makes an item harder or a rater more severe. `score` gives the people's scores
    and fair averages, adjusted for their raters, and `rater_fit` tests the raters.

    Parameters
    ----------
    data : DataFrame
        A row for each rating.
    person, response : column names
    facets : list of column names
        The item or criterion first, and then the rater and any others.
    model : {"rsm", "pcm"}
        Whether the items share their steps, or each has its own.
    estimator : {"cml", "mml"}
        Marginal ML takes theta as normal with mean 0, and the raters as assigned at random.
    {levels, missing, reverse}

    Returns
    -------
    Fit
        With `.effects` by facet and level. Its items are the combinations of levels that occur.

    Raises
    ------
    EstimationError
        If the levels of a facet are not connected through shared people, two facets cannot be told
        apart, or an estimate would be infinite.

    References
    ----------
    Linacre (1989), Many-Facet Rasch Measurement.

    Examples
    --------
    >>> import irtkit as irt
    >>> long = irt.datasets.verbal_aggression().iloc[:, :24].stack().reset_index()
    >>> long.columns = ["person", "item", "answer"]
    >>> long[["situation", "mode", "act"]] = long["item"].str.extract("(S.)(Want|Do)(.*)")
    >>> fit = irt.fit_facets(
    ...     long, person="person", response="answer", facets=["situation", "mode", "act"]
    ... )
    >>> fit.effects.loc["act", "estimate"].round(1).to_dict()
    {'Curse': -0.7, 'Scold': -0.0, 'Shout': 0.7}
    """
    arguments = dict(locals())
    requested, estimator = rasch_model(model), choose("estimator", estimator, ESTIMATORS)
    model = "pcm" if requested == "pcm" else "rsm"
    is_list = isinstance(facets, list | tuple | pd.Index)
    names = list(facets) if is_list else [facets]
    if not names or STEP in names:
        raise InputError(
            "facets must name the columns of the item and the rater, and none may be called "
            f"{STEP!r}, which is a reserved name."
        )
    ratings = Ratings.read(data, person, response, names)
    table, row_of_rating = ratings.by_item()
    keywords = ratings.keywords_for_items(Keywords(None, levels, missing, reverse))
    rules = CodingRules([list(range(table.shape[1]))] if model == "rsm" else [])
    by_item, blocks = encode(read_columns(table, keywords), keywords, rules=rules)
    responses = ratings.as_cells(by_item, row_of_rating)
    refuse_polytomous(requested, by_item)

    unfitted, step_set_of_item, notes = _facets_in_use(ratings, by_item, blocks, responses, model)
    codes = unfitted.codes_of(responses.names)
    for facet, level_of_cell in zip(unfitted.facets, codes, strict=True):
        _refuse_disconnected(facet, level_of_cell, responses)
    terms, linear = _linear_model(unfitted, step_set_of_item, responses, estimator)
    # After marginal ML the items' mean rests on the population, and the rest must not.
    conditional = linear
    if estimator == "mml":
        _, conditional = _linear_model(unfitted, step_set_of_item, responses, "cml")
    direction = conditional.undetermined(responses, within_people=True)
    if direction is not None:
        raise EstimationError(
            f"The design is rank deficient: it cannot tell apart {linear.describe(direction)}. "
            "That happens if one facet is nested in another, as when each rater has criteria of "
            "their own. Leave one of those facets out, or add ratings that cross them."
        )
    solution = estimate(linear, responses, estimator)

    fitted = _with_estimates(unfitted, step_set_of_item, solution)
    steps = "rating scale" if model == "rsm" else "partial credit"
    kind = f" with {steps} steps" if responses.max_score.max() > 1 else ""
    fit = as_fit(solution, responses, f"Many-facet Rasch model{kind},")
    return Fit(
        replace(
            fit,
            model=replace(fit.model, effects=fitted),
            effects=FacetEffects(fitted, terms, solution),
            notes=(*notes, *fit.notes),
            call=recorded_call(fit_facets, arguments, responses.coding_by_name),
        )
    )


def _facets_in_use(
    ratings: Ratings, by_item: Responses, blocks: list[int], responses: Responses, model: str
) -> tuple[Facets, Ints, list[str]]:
    """Return the facets without estimates, the number of each item's set of steps, and notes."""
    facets, notes = [], []
    used_levels = zip(*map(levels_of_cell, responses.names), strict=True)
    for (name, levels), used in zip(ratings.levels.items(), map(set, used_levels), strict=True):
        facets.append(Facet(name, tuple(level for level in levels if level in used), ()))
        if len(used) < len(levels):
            unused = listing(level for level in levels if level not in used)
            notes.append(f"Left out, with no response: {name} {unused}.")
    items = [by_item.names.index(level) for level in facets[0].levels]
    constant = [by_item.names[i] for i in items if by_item.max_score[i] < 1]
    if constant:
        raise EstimationError(
            f"There is no finite estimate for {facets[0].name} {listing(constant)}, whose "
            "responses are all the same. Drop those rows."
        )
    codings = tuple(by_item.codings[i] for i in items)
    unfitted = Facets(model, ratings.people.name, ratings.answers.name, tuple(facets), codings, ())
    return unfitted, pd.factorize(np.take(blocks, items))[0], notes


def _refuse_disconnected(facet: Facet, level_of_cell: Ints, responses: Responses) -> None:
    """Refuse a facet whose levels fall into groups that no person links."""
    from scipy.sparse import csgraph, csr_array

    cells, people = np.nonzero(responses.categories >= 0)
    has_level = csr_array((np.ones(len(cells)), (level_of_cell[cells], people)))
    n_groups, group_of_level = csgraph.connected_components(has_level @ has_level.T, False)
    if n_groups == 1:
        return
    levels = np.array(facet.levels, object)
    groups = [f"{{{listing(levels[group_of_level == k], 8)}}}" for k in range(n_groups)]
    raise EstimationError(
        f"The levels of {facet.name} are not connected through shared people: they fall into the "
        f"separate groups {listing(groups, 6)}. So their effects cannot be told from differences "
        "between the people. Fit each group alone, or have some people rated in two groups. If "
        f"{facet.name} describes the people, leave it out and use latent_regression."
    )


def _linear_model(
    facets: Facets, step_set_of_item: Ints, responses: Responses, estimator: str
) -> tuple[pd.MultiIndex, LinearModel]:
    """Return the terms, which are the levels of each facet and then the steps, and the model."""
    from scipy import linalg, sparse

    layout = LinearModel.layout_of(responses, facets.model)
    codes = facets.codes_of(responses.names)[:, layout.item]  # [facet, threshold]
    sets: list[list[tuple[Hashable, Hashable]]] = [
        [(facet.name, level) for level in facet.levels] for facet in facets.facets
    ]
    first_items = np.unique(step_set_of_item, return_index=True)[1]
    for i in first_items:
        steps = range(1, len(facets.codings[i].codes))
        item = facets.facets[0].levels[i]
        sets.append([(STEP, k if len(first_items) == 1 else f"{item}:{k}") for k in steps])
    sizes = np.array(list(map(len, sets)))
    starts = sizes.cumsum() - sizes
    step_columns = starts[len(codes) + step_set_of_item[codes[0]]] + layout.category - 1
    columns = np.vstack([codes + starts[: len(codes), None], step_columns]).T.ravel()
    rows = np.arange(len(layout.item)).repeat(len(codes) + 1)
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(layout.item), sum(sizes)))

    contrasts = [np.vstack([np.eye(n - 1), -np.ones(n - 1)]) for n in sizes]
    if estimator == "mml":
        contrasts[0] = np.eye(sizes[0])
    terms = pd.MultiIndex.from_tuples([term for of_set in sets for term in of_set])
    describe = partial(_levels_moved, terms, np.arange(len(sizes)).repeat(sizes))
    linear = LinearModel(layout, matrix, linalg.block_diag(*contrasts), describe)
    return terms.set_names(["facet", "level"]), linear


def _levels_moved(terms: pd.MultiIndex, set_of_term: Ints, direction: Floats) -> str:
    """Name the levels that move away from most of their facet."""
    moves = pd.Series(direction)
    distances = (moves - moves.groupby(set_of_term).transform("quantile", 0.5, "lower")).abs()
    moved = terms[distances.to_numpy() > 0.05 * distances.max()]
    by_facet = [
        f"{facet} {listing((level for name, level in moved if name == facet), 6)}"
        for facet in moved.unique(0)
    ]
    return " and ".join(by_facet) or "the items"


def _with_estimates(facets: Facets, step_set_of_item: Ints, solution: Solution) -> Facets:
    effects = iter(solution.effects.tolist())

    def take(n: int) -> tuple[float, ...]:
        return tuple(next(effects) for _ in range(n))

    fitted = tuple(replace(facet, effects=take(len(facet.levels))) for facet in facets.facets)
    first_items = np.unique(step_set_of_item, return_index=True)[1]
    steps = [take(len(facets.codings[i].codes) - 1) for i in first_items]
    return replace(facets, facets=fitted, steps=tuple(steps[k] for k in step_set_of_item))
