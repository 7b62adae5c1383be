"""The public function `dif`, which tests each item for differential item functioning.

It sets up the chosen method, settles the anchors, tests each item against them, runs a bootstrap
if one was asked for, and collects the tables and the warnings in a `Dif`.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.dif.cautions import check_logistic_bias, check_method, check_result
from irtkit.diagnostics.dif.item_test import ItemTest, run_item_tests
from irtkit.diagnostics.dif.preparation import DifArguments, Setup, set_up
from irtkit.diagnostics.dif.purify import purify_anchors, shifts_from_effects
from irtkit.diagnostics.dif.replicates import BootstrapOutcome
from irtkit.diagnostics.dif.result import (
    METHODS_OF_DIF,
    Dif,
    DifRecord,
    dif_tables,
    effect_size_names,
    stack_item_tables,
)
from irtkit.diagnostics.shared.findings import ALPHA, can_reject
from irtkit.diagnostics.shared.rasch_sample import sample_of
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.estimation.marginal.specification.request import ModelSpec
from irtkit.estimation.marginal.specification.shapes import POPULATIONS
from irtkit.fits.design_based import RAO_SCOTT_NOTE
from irtkit.fits.fit import Fit
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec, Names
from irtkit.support.arrays import Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, listing
from irtkit.support.parallel import Seed
from irtkit.support.progress import obeys_progress
from irtkit.support.replicates import Executor


@one_blas_thread
@without_regression
@obeys_progress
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
    population: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
    weights: ByRow = None,
    cluster: ByRow = None,
    strata: ByRow = None,
) -> Dif:
    """Test each item for differential functioning between groups of people.

    Parameters
    ----------
    data : DataFrame, array, an object with ``to_pandas()``, or a Fit with one factor
        A Fit brings its responses and item models. To "mml" it does not bring its `fixed`,
        `equal`, `free` or `priors`.
    group : column name or array
        Each row's group. For "logistic" and "score", more than six different numbers are a
        quantity.
    method : {"cml", "mml", "mh", "logistic", "score"}, optional
        Conditional likelihood ratios for Rasch items; likelihood ratios of marginal fits;
        Mantel-Haenszel; ordinal logistic regression on the EAP score; or score-based tests along an
        ordered covariate. The default is "mml" for a marginal Fit, a `model` with slopes or a
        `population`, and otherwise "cml".
    model : optional
        As in `fit_cml` or `fit_mml`. The last two methods have the default of `fit_mml`.
    anchors : optional
        Items that are taken to be free of DIF, and put the groups on one scale. By default each
        item is tested against all the others.
    purify : bool
        Keep as anchors only the majority of items that agree with each other.
    reference : optional
        The group that the others are compared with; by default the first in sorted order.
    population : str, optional
        As in `fit_mml`; by default a Fit's own. "score" adds what the data ask for.
    {bootstrap, seed, executor, progress}
    {items, levels, missing, reverse, freq, weights, cluster, strata}
        That takes the method "cml" or "mml", and no bootstrap. A Fit brings its own design.

    Returns
    -------
    Dif

    References
    ----------
    Kelderman (1989), Psychometrika 54, 681-697; Thissen, Steinberg and Wainer (1993) and Dorans and
    Holland (1993), in Differential Item Functioning; Choi, Gibbons and Crane (2011), Journal of
    Statistical Software 39(8); Merkle and Zeileis (2013), Psychometrika 78, 59-82.

    Examples
    --------
    >>> import irtkit as irt
    >>> verbal = irt.datasets.verbal_aggression()
    >>> result = irt.dif(verbal, "gender", items="S1WantCurse-S4DoShout", purify=True)
    >>> result.table.shape[0]
    24
    """
    if group is None:
        raise InputError("dif needs group=, a column name or each row's group.")
    plan = Bootstrap.of(bootstrap, seed, None, executor, progress)
    keywords = Keywords(items, levels, missing, reverse, freq, weights, group, cluster, strata)
    population = None if population is None else choose("population", population, POPULATIONS)
    arguments = DifArguments(sample_of(data, "dif"), model, population, reference, keywords)
    if method is None:
        method = arguments.default_method
    method = choose("method", method, METHODS_OF_DIF)
    if arguments.has_design and (plan.n or method not in ("cml", "mml")):
        problem = "A bootstrap" if plan.n else f"method={method!r}"
        raise InputError(
            f"{problem} is not valid with sampling weights, clusters or strata. Use method='cml' "
            "or 'mml' without a bootstrap. If the covariate is numeric, such as age, cut it into a "
            "few groups first."
        )
    setup = set_up(method, arguments)

    names = setup.responses.names
    candidates = np.isin(np.arange(len(names)), Names(names, "anchors").select(anchors))
    if not candidates.any() or len(names) < 2:
        raise InputError("dif needs at least one anchor and one other item. Check anchors=.")
    notes = [*setup.responses.notes, *check_method(setup, arguments)]
    if purify:
        is_anchor, tests = purify_anchors(setup.method, candidates, partial(_item_shifts, setup))
    else:
        is_anchor = candidates
        tests = run_item_tests(setup.method, candidates)

    simulated = None
    if plan.n:
        size_names = effect_size_names(setup.method_name)
        simulated = BootstrapOutcome.run(setup, is_anchor, tests, size_names, plan)
    table, effects = dif_tables(setup, tests, is_anchor, simulated.columns if simulated else {})
    if setup.method_name == "logistic" and not simulated:
        notes += check_logistic_bias(setup, is_anchor)
    notes += check_result(table, tests, candidates if purify else None)
    if simulated:
        notes += simulated.notes

    adjusted_p = table["p_familywise" if can_reject(plan) else "p_holm"]
    record = DifRecord(
        facts=_facts(setup),
        notes=tuple(notes),
        observed_extreme=simulated.null.observed_extreme if simulated else np.nan,
        setup=setup,
        purified=purify,
        flagged=list(compress(names, adjusted_p <= ALPHA)),
        observed=[test.observed for test in tests],
    )
    curves = stack_item_tables(setup, [test.curves() for test in tests])
    reference_label = setup.variable.labels[0]
    result = Dif(table, effects, curves, setup.method_name, reference_label, _record=record)
    if simulated is None:
        return result
    return replace(
        result,
        history=simulated.null.history(),
        seed=plan.seed,
        critical_ranges=simulated.critical_ranges,
    )


def _facts(setup: Setup) -> dict[str, str]:
    """Return the lines at the head of the summary: the covariate and the sizes of its classes."""
    variable = setup.variable
    classes = zip(variable.labels, setup.in_classes.by_group(), strict=True)
    sizes = (f"{variable.names[str(label)]} ({in_class.n:,})" for label, (_, in_class) in classes)
    heading = "Groups" if variable.numbers is None else "In plots"
    facts = {"Variable": str(variable.name), heading: listing(sizes)}
    if setup.responses.has_design:
        units = setup.responses.sampling_units.in_words()
        weights = "" if setup.responses.weights is None else ", with weights"
        facts["Design"] = f"{units}{weights}; tests {RAO_SCOTT_NOTE}"
    if setup.method_name == "mml" and setup.fit and "Population" in setup.fit.facts:
        facts["Population"] = setup.fit.facts["Population"]
    return facts


def _item_shifts(setup: Setup, tests: list[ItemTest]) -> tuple[Floats, Floats]:
    """Return how much harder each item is in each class, and the precision, both [item, class].

    Purification starts from these. They come from the residuals under the model without DIF. If
    the method has no such model, or it could not be fitted, they are the effects of the tests.
    """
    baseline = setup.baseline if setup.method_name != "mh" else None
    if baseline is None or baseline.responses.grouping is None:
        return shifts_from_effects(tests, 1 + len(setup.variable.focal))
    return baseline.residuals(baseline.responses.grouping.of_row).shifts
