"""Marginal maximum likelihood."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

from irtkit._errors import InputError, choose, listing, whole_number
from irtkit.estimation.equal import Equal
from irtkit.estimation.existence import refuse_constant_items
from irtkit.estimation.fit import Fit
from irtkit.estimation.marginal import adaptive, grid
from irtkit.estimation.marginal.climb import Climb
from irtkit.estimation.marginal.engine import estimates, margins, orient, prepare
from irtkit.estimation.marginal.errors import MarginalErrors
from irtkit.estimation.marginal.health import Health, refuse_unestimable
from irtkit.estimation.marginal.optimizers import OPTIMIZERS
from irtkit.estimation.marginal.pattern_fit import pattern_fit
from irtkit.estimation.marginal.priors import assign_priors
from irtkit.estimation.marginal.specification import Request
from irtkit.estimation.marginal.stopping import Stopping
from irtkit.estimation.newton import history_table
from irtkit.estimation.source import as_model
from irtkit.models.bank import Bank
from irtkit.models.model import Model
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import Responses
from irtkit.responses.names import ItemSpec
from irtkit.responses.patterns import Patterns, find_patterns

# Below this many responses in distinct patterns, the information costs next to nothing, and is
# taken at once so that a model which is not identified says so unasked.
_SMALL_TABLE = 50_000


def fit_mml(
    data: Any,
    model: str | Mapping[Hashable, str] | None = None,
    *,
    link: str | None = None,
    fixed: Fit | Model | Mapping[str, Any] | None = None,
    equal: Equal = None,
    priors: Mapping[str, Any] | str | None = "default",
    mean: float | str | None = None,
    sd: float | str | None = None,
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
    mean, sd : float or "free", optional
        The population. By default 0 and 1, but the mean is free if any location is fixed, and
        the SD if any slope is, as in the Rasch models.
    start : Model or Fit, optional
        Start values. Its items' models, links and codes become the defaults.
    optimizer : str
        "accelerated-em", "em", "quasi-newton", "newton", "conjugate-gradient" or "none".
    stopping : Stopping, optional
        Convergence rules and limits.
    quadrature : {"auto", "fixed", "adaptive"}
        One evenly spaced grid, which "auto" means for one factor, or Gauss-Hermite points at
        each person's posterior.
    points : int, optional
        By default, enough to put the log-likelihood within 0.01 of its limit.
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
    is_adaptive = choose("quadrature", quadrature, ("auto", "fixed", "adaptive")) == "adaptive"
    most = (adaptive if is_adaptive else grid).MOST_POINTS
    if points is not None and whole_number("points", points, 3) > most:
        raise InputError(f"points may be at most {most} for this quadrature, not {points}.")
    if not isinstance(stopping, Stopping | None):
        raise InputError(
            "stopping must be an irtkit.Stopping, such as Stopping(max_iterations=50)."
        )

    table = read_columns(data, items=items, missing=missing, freq=freq, weights=weights)
    request = Request.read(table.names, model, link, fixed, equal, start)
    responses, blocks = request.code(
        table,
        levels=levels,
        reverse=reverse,
        order=order,
        descending=bool(descending),
        keep_start=optimizer == "none",
    )
    if responses.top.min() < 1 or responses.n == 0:
        refuse_constant_items(responses)
    bank = request.bank(responses)
    free = request.constrain(bank, blocks, priors, mean, sd)
    assigned, patterns = assign_priors(priors, bank, free), find_patterns(responses)
    counts = margins(bank, patterns)
    if optimizer != "none":
        refuse_unestimable(bank, free, assigned, counts)
    earlier = as_model(start)
    climb = prepare(
        responses,
        patterns,
        bank,
        free,
        counts=counts,
        priors=assigned,
        earlier=request.earlier,
        earlier_population=earlier._population if earlier else None,
        adaptive=is_adaptive,
        points=points,
        stopping=stopping,
    )
    first = Model(*estimates(bank, free, climb.point.x), "mml")
    if climb.run(optimizer).status != "not run":
        orient(climb)
    anchors = [bank.items[i].name for i in request.anchors]
    return _finish(responses, patterns, bank, climb, first, anchors, points is not None)


def _finish(
    responses: Responses,
    patterns: Patterns,
    bank: Bank,
    climb: Climb,
    first: Model,
    anchors: list[Hashable],
    points_given: bool,
) -> Fit:
    objective, point = climb.objective, climb.point
    free, weighted = objective.free, responses.weights is not None
    bank, population = estimates(bank, free, point.x)
    health = Health()
    health.check_end(bank, climb)
    health.check_boundaries(bank, climb)
    health.check_direction(bank)
    if not anchors:
        health.check_links(responses)
    if points_given:
        health.check_quadrature(climb)

    notes = [f"Anchors: {listing(anchors)}."] if anchors else []
    if objective.priors.each:
        notes.append(
            f"Priors: {listing(prior.describe() for prior in objective.priors.each)}. The "
            "estimates are posterior modes; the log-likelihood leaves the priors out. "
            "priors=None gives pure ML."
        )
    if weighted:
        notes.append(
            "The weights were scaled to a mean of 1, and the errors are sandwich errors. This is a "
            "pseudo-likelihood, so there is no AIC or BIC."
        )
    models = Counter(item.model + (" probit" * (item.link == "probit")) for item in bank.items)
    estimated = tuple(name for name in ("mean", "sd") if free.of_kind(name))
    fit = Fit(
        model=Model(bank, population, "mml"),
        loglik=point.expectation.loglik,
        n=responses.n,
        n_parameters=len(point.x),
        converged=climb.status == "converged",
        history=history_table(climb.steps),
        start=first,
        _title=f"Marginal ML: {listing(f'{n} {name}' for name, n in models.items())} items",
        _responses=responses,
        _uncertainty=MarginalErrors(bank, objective, point.x, weighted, health.held),
        _own_parameters=dict(zip(bank.names, free.own_counts(len(bank.items)), strict=True)),
        _item_notes=dict.fromkeys(bank.names, ""),
        _item_flags={bank.items[i].name: note for i, note in health.item_notes.items()},
        _free_population=estimated,
        _pattern_fit=pattern_fit(
            responses, patterns, point.expectation.pattern_logliks, len(point.x)
        ),
        _has_priors=bool(objective.priors.each),
        _facts={
            "Population": f"mean {population.mean:z.3f}, SD {population.sd:.3f}"
            + (f" ({' and '.join(estimated)} estimated)".replace("sd", "SD") if estimated else ""),
            "Quadrature": objective.quadrature.description,
        },
        _notes=(*health.notes, *notes),
    )
    if fit.converged and len(patterns) * len(bank.items) < _SMALL_TABLE and len(point.x) < 500:
        fit.covariance()
    return fit
