"""`fit_jml`: Rasch models by joint maximum likelihood.

Each person's theta is a parameter, so the log-likelihood is Σ_p Σ_i log P(x_pi | θ_p, item i). The
steps are to code the responses, set aside extreme people and items, maximise the likelihood with
the thetas profiled out (see `likelihood`) by Newton's method, and package the fit.
"""

from dataclasses import replace

import numpy as np

from irtkit.estimation.joint.estimator import JointEstimator
from irtkit.estimation.joint.likelihood import JointLikelihood
from irtkit.estimation.joint.standard_errors import JointErrors, ModelErrors
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.existence import find_maximum
from irtkit.estimation.rasch.extremes import set_aside_items, without_extreme_categories
from irtkit.estimation.rasch.population import rasch_population
from irtkit.estimation.rasch.specification import rasch_model, routing_notes, specify_rasch
from irtkit.estimation.shared.equal import Equal
from irtkit.estimation.shared.existence import with_items_set_aside
from irtkit.estimation.shared.newton import history_table
from irtkit.fits.call import recorded_call
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.repaired_table import repaired_columns
from irtkit.responses.repairs import Recode, Repairs, Split, Testlets
from irtkit.responses.score_groups import score_groups
from irtkit.responses.suspects import suspect_items
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import choose, counted
from irtkit.support.notes import AboutData


@one_blas_thread
@with_shared_keywords
def fit_jml(
    data: Data,
    model: str = "pcm",
    *,
    se: str = "joint",
    equal: Equal = None,
    recode: Recode = None,
    testlets: Testlets = None,
    split: Split = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> Fit:
    """Calibrate Rasch items and people by joint maximum likelihood, with no bias correction.

    The item difficulties (each item's mean threshold) sum to zero. Extreme people and items
    are set aside, repeatedly; they keep their rows in every table, with a note.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
        One row per person and one column per item.
    model : {"pcm", "rasch", "rsm"}
        As in `fit_cml`.
    se : {"joint", "model"}
        Standard errors from the full information matrix, as in the GLIMMIX_Rasch macro, or
        as in WINSTEPS, which takes the thetas as known for the items' errors, and the reverse.
    equal : optional
        As in `fit_cml`.
    {recode, testlets, split}
    {items, levels, missing, reverse, freq}

    Returns
    -------
    Fit

    References
    ----------
    Chen, Li and Kromrey (2013), GLIMMIX_Rasch, SESUG paper PO-10.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.fit_jml(irt.datasets.lsat6()).n  # 1,000 less 3 with no item right and 298 with all
    699
    """
    arguments = dict(locals())
    se = choose("se", se, ("joint", "model"))
    model = rasch_model(model)
    keywords = Keywords(items, levels, missing, reverse, freq)
    table, keywords = repaired_columns(data, keywords, Repairs(recode, testlets, split))
    responses, design = specify_rasch(table, model, equal, keywords)
    # A caution if earlier responses decided which items people got, as in an adaptive test.
    routing = routing_notes(responses, "joint")
    fit = estimate_jml(responses, design, se)
    call = recorded_call(fit_jml, arguments, responses.coding_by_name)
    return Fit(replace(fit, notes=(*routing, *fit.notes), call=call))


def estimate_jml(all_responses: Responses, design: RaschDesign, se: str) -> FitRecord:
    """Fit coded responses by joint ML. They may still include extreme people and items."""
    kept, reasons = set_aside_items(all_responses, design, conditional=False)
    # An end category that only people with extreme scores gave has no finite estimate either.
    responses, design, merge_notes = without_extreme_categories(
        all_responses.take(kept), design.take(kept), conditional=False
    )
    groups = score_groups(responses)
    fitted_groups = np.flatnonzero(groups.measurable)
    likelihood = JointLikelihood.of(responses, design, groups)
    # These weights make the items' mean thresholds sum to zero.
    basis = design.centred_basis(1 / design.max_score[design.item])
    # The sets of answered items and the counts serve to explain a maximum that does not exist.
    booklets, _ = groups.by_booklet(fitted_groups)
    maximum = find_maximum(likelihood.terms, responses, design, basis, likelihood.counts, booklets)
    intercepts = basis @ maximum.x
    n = int(likelihood.people.sum())

    position = np.full(len(groups.score), -1)  # of each score group among the fitted ones
    position[fitted_groups] = np.arange(len(fitted_groups))
    information = maximum.terms.information
    joint_errors = JointErrors(likelihood, intercepts, basis, information, position[groups.of_row])
    model = ModelRecord.single(design.bank(responses, intercepts), None, "jml")
    notes = suspect_items(responses) + design.notes(responses.names)
    fit = FitRecord(
        model=model,
        loglik=maximum.terms.loglik,
        n=n,
        n_parameters=basis.shape[1] + n,
        converged=maximum.converged,
        history=history_table(maximum.steps),
        responses=responses,
        estimator=JointEstimator(design, basis, intercepts, model),
        uncertainty=joint_errors if se == "joint" else ModelErrors(likelihood, intercepts),
        fit_population=rasch_population,  # fits a normal later, if a function needs one
        person_errors=joint_errors.person_errors if se == "joint" else None,
        thetas_known=se == "model",
        n_unshared_parameters=dict(
            zip(responses.names, design.n_unshared_parameters(), strict=True)
        ),
        title=f"{design.title} by joint ML",
        facts={"Standard errors": se},
        notes=(*notes, *merge_notes, *_notes_on_extremes(all_responses.n - n)),
        item_notes=dict.fromkeys(responses.names, ""),
    )
    return with_items_set_aside(
        fit, all_responses.names, dict(zip(all_responses.names, reasons, strict=True))
    )


def _notes_on_extremes(n_people: int) -> list[AboutData]:
    if not n_people:
        return []
    people = counted(n_people, "person", "people")
    return [AboutData(f"Set aside: {people} with the lowest or the highest possible score.")]
