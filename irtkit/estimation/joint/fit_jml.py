"""Joint maximum likelihood."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from irtkit.estimation.joint.estimator import JointEstimator
from irtkit.estimation.joint.likelihood import JointLikelihood
from irtkit.estimation.joint.standard_errors import JointErrors, ModelErrors
from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.rasch.existence import find_maximum
from irtkit.estimation.rasch.population import rasch_population
from irtkit.estimation.rasch.specification import rasch_model, routing_notes, specify_rasch
from irtkit.estimation.shared.equal import Equal
from irtkit.estimation.shared.newton import history_table
from irtkit.fits.call import called
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.models.record import ModelRecord
from irtkit.responses.encoded import Responses
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.repairs import Recode, Repairs, Split, Testlets, repaired_columns
from irtkit.responses.score_groups import score_groups
from irtkit.responses.suspects import suspect_items
from irtkit.support.arrays import Flags, Floats
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import EstimationError, choose, counted, listing, warn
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
        with the other side's parameters taken as known, as in WINSTEPS.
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
    model, keywords = rasch_model(model), Keywords(items, levels, missing, reverse, freq)
    table, keywords = repaired_columns(data, keywords, Repairs(recode, testlets, split))
    responses, design = specify_rasch(table, model, equal, keywords)
    routed = routing_notes(responses, "joint")
    fit = estimate_jml(responses, design, se)
    return Fit(
        replace(
            fit,
            notes=(*routed, *fit.notes),
            call=called(fit_jml, arguments, responses.coding_by_name),
        )
    )


def estimate_jml(everything: Responses, design: RaschDesign, se: str) -> FitRecord:
    """`fit_jml` for coded responses."""
    kept, reasons = _set_aside_items(everything, design)
    responses, design = everything.take(kept), design.take(kept)
    groups = score_groups(responses)
    fitted = np.flatnonzero(groups.measurable)
    likelihood = JointLikelihood.of(responses, design, groups)
    basis = design.centred_basis(1 / design.top[design.item])
    booklets, _ = groups.by_booklet(fitted)
    maximum = find_maximum(likelihood.terms, responses, design, basis, likelihood.counts, booklets)
    intercepts, n = basis @ maximum.x, int(likelihood.people.sum())

    position = np.full(len(groups.score), -1)
    position[fitted] = np.arange(len(fitted))
    information = maximum.terms.information
    joint = JointErrors(likelihood, intercepts, basis, information, position[groups.of_row])
    found = ModelRecord.single(design.bank(responses, intercepts), None, "jml")
    item_notes = dict(zip(everything.names, reasons, strict=True))
    notes = suspect_items(responses) + design.notes(responses.names)
    return FitRecord(
        model=found,
        loglik=maximum.terms.loglik,
        n=n,
        n_parameters=basis.shape[1] + n,
        converged=maximum.converged,
        history=history_table(maximum.steps),
        responses=responses,
        estimator=JointEstimator(design, basis, intercepts, found),
        uncertainty=joint if se == "joint" else ModelErrors(likelihood, intercepts),
        fit_population=rasch_population,
        person_errors=joint.person_errors if se == "joint" else None,
        thetas_known=se == "model",
        own_parameters=dict(zip(responses.names, design.own_parameters(), strict=True)),
        title=f"{design.title} by joint ML",
        facts={"Standard errors": se},
        notes=(*notes, *_notes_on_extremes(everything.n - n, item_notes)),
        item_notes=item_notes,
    )


def _notes_on_extremes(n_people: int, item_notes: Mapping[Hashable, str]) -> list[AboutData]:
    notes = []
    if n_people:
        people = counted(n_people, "person", "people")
        notes.append(
            AboutData(f"Set aside: {people} with the lowest or the highest possible score.")
        )
    if aside := [name for name, reason in item_notes.items() if reason]:
        notes.append(AboutData(f"Items set aside, with no finite estimate: {listing(aside)}."))
        warn(f"{notes[-1]} Their rows in .items give the reason.")
    return notes


def _set_aside_items(responses: Responses, design: RaschDesign) -> tuple[list[int], list[str]]:
    """The items that remain once no person or item is extreme, and why each other one went."""
    reasons = [""] * len(responses.names)
    counts, among = responses.category_counts(responses.freq), ""
    kept = np.arange(len(reasons))
    first_round = True
    while True:
        extreme = _extreme_items(counts, design.take(kept.tolist()))
        for k, n in zip(kept[extreme], counts[extreme], strict=True):
            codes = responses.codings[k].codes
            found = f"every response is {codes[n.argmax()]!r}" if n.any() else "no responses"
            reasons[k] = f"set aside: {found}{among}"
        kept = kept[~extreme]
        if len(kept) < 2:
            raise EstimationError(
                "There is no finite estimate: once extreme people and items are set aside, "
                f"nothing is left of {listing(responses.names)}, as in a perfect Guttman scale. "
                "Add people or items."
            )
        if not (first_round or extreme.any()):
            return kept.tolist(), reasons
        remaining = responses.take(kept.tolist())
        groups = score_groups(remaining)
        counts = remaining.category_counts(remaining.freq * groups.measurable[groups.of_row])
        first_round, among = False, " among people who are not extreme"


def _extreme_items(counts: Floats, design: RaschDesign) -> Flags:
    """Items whose location is infinite or has nothing to go on."""
    pooled = np.zeros((design.tie.max() + 1, counts.shape[1]))
    np.add.at(pooled, design.tie, counts)
    pooled = pooled[design.tie]
    total = pooled.sum(axis=1)
    at_an_end = (pooled[:, 0] == total) | (pooled[np.arange(len(total)), design.top] == total)
    # Without a shared rating scale, a constant middle response places no threshold either.
    return at_an_end | ((pooled.max(axis=1) == total) & (design.model != "rsm"))
