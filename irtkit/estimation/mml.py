"""Marginal maximum likelihood."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from irtkit._arrays import Floats
from irtkit._blas import one_blas_thread
from irtkit._errors import InputError, choose, listing, whole_number
from irtkit.estimation.equal import Equal
from irtkit.estimation.existence import refuse_constant_items
from irtkit.estimation.fit import Fit
from irtkit.estimation.marginal.constraints import Constraints
from irtkit.estimation.marginal.engine import QUADRATURES, Sample, estimates, orient, prepare
from irtkit.estimation.marginal.estimable import refuse_unestimable
from irtkit.estimation.marginal.identification import INVARIANCE, Identification
from irtkit.estimation.marginal.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.priors import assign_priors
from irtkit.estimation.marginal.specification import Request
from irtkit.estimation.marginal.start import first_guess, from_earlier, start_values, to_echelon
from irtkit.estimation.marginal.stopping import Stopping
from irtkit.estimation.marginal.structure import Factors, Structure
from irtkit.estimation.mml_result import finish
from irtkit.estimation.source import as_model
from irtkit.models.bank import Bank
from irtkit.models.catalogue import RATING_SCALE
from irtkit.models.groups import Parts
from irtkit.models.model import Model
from irtkit.models.population import Population
from irtkit.models.rotation import Rotation, as_rotation
from irtkit.responses.columns import as_frame, read_columns
from irtkit.responses.names import ItemSpec, Names


@one_blas_thread
def fit_mml(
    data: Any,
    model: str | Mapping[Hashable, str] | None = None,
    *,
    link: str | None = None,
    factors: int | Mapping[str, ItemSpec] = 1,
    rotation: Rotation | str | None = "varimax",
    group: Any = None,
    invariance: str = "scalar",
    free: ItemSpec = None,
    reference: Hashable = None,
    fixed: Fit | Model | Mapping[str, Any] | None = None,
    equal: Equal = None,
    priors: Mapping[str, Any] | str | None = "default",
    mean: Any = None,
    sd: Any = None,
    covariance: Any = None,
    start: Fit | Model | None = None,
    optimizer: str = "accelerated-em",
    stopping: Stopping | None = None,
    quadrature: str = "auto",
    points: int | None = None,
    order: str | None = None,
    descending: bool = False,
    items: ItemSpec = None,
    levels: Any = None,
    missing: Any = None,
    reverse: ItemSpec = None,
    freq: Any = None,
    weights: Any = None,
) -> Fit:
    """Calibrate items by marginal maximum likelihood, for a normal population.

    Parameters
    ----------
    data : DataFrame, array, or an object with ``to_pandas()``
        One row per person and one column per item. Responses may be missing.
    model : str, or dict from items to str, optional
        "rasch", "1pl", "2pl", "3pl", "4pl", "grm", "pcm", "gpcm", "rsm", "grsm" or "nominal".
        The default is "2pl" for binary items and "grm" for the rest.
    link : {"logit", "probit"}, optional
        Logit by default. Probit is for binary and graded items.
    factors : int, or dict from factor to items
        A number of exploratory factors, or a confirmatory model. An item may be on several
        factors. A bifactor pattern is recognised, and its factors are uncorrelated by default.
    rotation : str or Rotation
        For exploratory factors; see `Rotation` and `Fit.rotate`.
    group : column name or array, optional
        Each row's group. Every group gets its own population.
    invariance : {"scalar", "metric", "configural"}
        What the groups share: all item parameters, the slopes, or nothing.
    free : optional
        Items that share nothing between the groups.
    reference : optional
        The group whose population sets the scale; by default the first in sorted order.
    fixed : Model, Fit or dict, optional
        A model whose items are anchors, or values such as ``{"guessing": 0.25}`` and
        ``{"slope": {"q1": 1.2}}``.
    equal : list or dict, optional
        Groups of items that share all parameters, as in `fit_cml`, or one kind of parameter:
        ``{"slope": ["q1", "q2"]}``.
    priors : dict or None
        Frozen SciPy distributions, such as ``{"slope": scipy.stats.lognorm(0.5)}``; a dict
        from items in place of a distribution sets them by item. Guessing has Beta(4, 16) and the
        ceiling Beta(18, 2) unless replaced. None gives pure ML.
    mean, sd : float or "free", or a dict of those by factor, optional
        The (reference) population. By default 0 and 1, but the mean is free if any location is
        fixed, and the SD if any slope is, as in the Rasch models.
    covariance : float or "free", or a dict of those by pair of factors, optional
        Between confirmatory factors, in every group; free by default.
    start : Model or Fit, optional
        Start values. Its items' models, links and codes become the defaults.
    optimizer : str
        "accelerated-em", "em", "quasi-newton", "newton", "conjugate-gradient" or "none".
    stopping : Stopping, optional
        Convergence rules and limits.
    quadrature : {"auto", "fixed", "adaptive"}
        One evenly spaced grid, which "auto" means for one factor and for bifactor models, or
        Gauss-Hermite points at each person's posterior.
    points : int, optional
        In each dimension. By default, enough to put the log-likelihood within 0.01 of its limit;
        with many factors, as many as are practical, and the summary gives the accuracy.
    order : {"value", "appearance", "frequency"}, optional
        Order each item's codes like this, text included, instead of by `levels`. "frequency"
        puts the commonest lowest.
    descending : bool
        Reverse the order of every item's codes.
    items, levels, missing, reverse, freq, weights : optional
        How to read the data; see docs/responses.md. With `weights` the errors are sandwich errors.

    Returns
    -------
    Fit

    References
    ----------
    Bock and Aitkin (1981), Psychometrika 46, 443-459.

    Examples
    --------
    >>> import irtkit as irt
    >>> round(irt.fit_mml(irt.datasets.lsat7()).loglik, 2)
    -2658.81
    """
    optimizer = choose("optimizer", optimizer, (*OPTIMIZERS, "none"))
    quadrature, turn = choose("quadrature", quadrature, QUADRATURES), as_rotation(rotation)
    invariance = choose("invariance", invariance, INVARIANCE)
    points = None if points is None else whole_number("points", points, 3)
    if not isinstance(stopping, Stopping | None):
        raise InputError(
            "stopping must be an irtkit.Stopping, such as Stopping(max_iterations=50)."
        )
    if group is None and (free is not None or reference is not None or invariance != "scalar"):
        raise InputError("invariance=, free= and reference= are for several groups. Add group=.")

    frame = as_frame(data)
    if items is None and isinstance(factors, Mapping):
        columns = Names(list(frame.columns), "factors", "columns")
        items = frame.columns[
            sorted({k for spec in factors.values() for k in columns.select(spec)})
        ]
    table = read_columns(
        frame, items=items, missing=missing, freq=freq, weights=weights, group=group
    )
    request = Request.read(table.names, model, link, fixed, equal, start)
    coding = {"levels": levels, "reverse": reverse, "order": order, "descending": descending}
    responses, blocks = request.code(table, keep_start=optimizer == "none", **coding)
    if responses.top.min() < 1 or responses.n == 0:
        refuse_constant_items(responses)
    responses = responses if group is None else responses.with_reference(reference)
    pattern = Factors.read(factors, table.names)
    structure = Structure(request.bank(responses, pattern), pattern, responses.group_labels)
    _refuse_what_does_not_apply(structure, invariance, fixed, equal, priors, start, stopping)

    samples = Sample.each_of(responses)
    counts = np.array([sample.counts for sample in samples])
    constraints = request.constrain(structure, blocks, priors)
    guess = first_guess(structure, responses, counts.sum(axis=0), constraints.fixed)
    phis, populations = _start(constraints, guess, request, as_model(start))
    identification = Identification(mean, sd, covariance, invariance, free)
    identification.apply(constraints, seen := counts.sum(axis=2) > 0)
    parameters = constraints.resolve()
    notes = _notes(structure, request, blocks, covariance) + identification.notes(constraints, seen)
    assigned = assign_priors(priors, structure.bank, parameters)
    x = assigned.inside(start_values(parameters, phis, populations))
    if optimizer != "none":
        refuse_unestimable(parameters, assigned, np.concatenate(counts), x)

    climb = prepare(samples, parameters, x, assigned, quadrature, points, stopping)
    column = table.grouping.column if table.grouping else None
    groups = tuple(
        replace(own, placeholders=tuple(compress(table.names, flags)))
        for own, flags in zip(
            estimates(parameters, x), identification.placeholders(seen), strict=True
        )
    )
    first = Model(Parts(groups, "mml", pattern.names, column))
    if climb.run(optimizer).status != "not run" and not pattern.exploratory:
        orient(climb)
    fit = finish(
        responses,
        samples,
        climb,
        first,
        notes,
        anchored=bool(request.anchors),
        quadrature=quadrature,
        points=points,
    )
    return fit._rotated(turn) if pattern.exploratory else fit


def _refuse_what_does_not_apply(
    structure: Structure,
    invariance: str,
    fixed: Any,
    equal: Any,
    priors: Any,
    start: Any,
    stopping: Any,
) -> None:
    factors = structure.factors
    for argument, given in (("fixed", as_model(fixed)), ("start", as_model(start))):
        theirs = given._parts.factors if given else factors.names
        by_name = len(theirs) > 1 and not (factors.exploratory and argument == "start")
        if len(theirs) != len(factors.names) or (by_name and theirs != factors.names):
            raise InputError(
                f"{argument} has the factors {listing(theirs)}, and this model has "
                f"{listing(factors.names)}. Give the same factors=, in the same order."
            )
    named = [key for given in (fixed, equal, priors) if isinstance(given, Mapping) for key in given]
    on_slopes = any(str(key).startswith(("slope", "threshold")) for key in named)
    whole_items = as_model(fixed) or not (equal is None or isinstance(equal, Mapping))
    if factors.exploratory and (on_slopes or whole_items or invariance == "configural"):
        raise InputError(
            "Exploratory slopes can be rotated at will, so they cannot be fixed, tied, given "
            "priors or left to differ between all groups. Name each factor's items in factors=."
        )
    if stopping and stopping.max_m_steps > 1 and max(len(factors.names), len(structure.labels)) > 1:
        raise InputError("max_m_steps is for one factor and one group. Leave it out.")


def _start(
    constraints: Constraints, guess: Floats, request: Request, earlier: Model | None
) -> tuple[Floats, list[Population | None]]:
    """Each group's first φ and population. Exploratory factors also get their identifying zeros."""
    structure, phis, populations = constraints.structure, [], []
    by_label = {group.label: group for group in earlier._parts.groups} if earlier else {}
    for label in structure.labels:
        group = by_label.get(label, next(iter(by_label.values()), None))
        phis.append(from_earlier(structure, guess, request.earlier, group) if group else guess)
        populations.append(group.population if group else None)
    if not structure.factors.exploratory:
        return np.array(phis), populations
    turned, populations, markers = to_echelon(structure, np.array(phis), populations)
    for k, marker in enumerate(markers.tolist()):
        for name in structure.factors.named("slope")[k + 1 :]:
            constraints.fix((marker, name), 0.0)
    return turned, populations


def _notes(structure: Structure, request: Request, blocks: list[int], covariance: Any) -> list[str]:
    names, notes = structure.bank.names, []
    notes += _rating_scale_notes(structure.bank, blocks)
    if request.anchors:
        notes.append(f"Anchors: {listing(names[i] for i in request.anchors)}.")
    if structure.factors.is_bifactor and covariance is None:
        notes.append("This is a bifactor pattern, so the factors are uncorrelated.")
    return notes


def _rating_scale_notes(bank: Bank, blocks: list[int]) -> list[str]:
    scales: dict[int, list[Hashable]] = {}
    for item, block in zip(bank.items, blocks, strict=True):
        if item.model in RATING_SCALE:
            scales.setdefault(block, []).append(item.name)
    return [f"One rating scale: {listing(names)}." for names in scales.values() if len(scales) > 1]
