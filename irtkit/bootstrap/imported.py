"""Finding an estimator for the replicates of a Model, when the user passes `refit=True`.

A Fit knows how it was estimated, and can repeat that on each replicate. A Model, such as one read
from another program's parameters, does not. So its item models are first fitted to the user's data,
and that fit's estimator is used.
"""

from irtkit.estimation.conditional.fit_cml import fit_cml
from irtkit.estimation.joint.fit_jml import fit_jml
from irtkit.estimation.marginal.fit_mml import fit_mml
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.model import Model
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.faces import unwrap

# In log-likelihood. Parameters that were estimated from these data and then rounded lose less than
# this each, whereas each one that comes from other data loses about 0.5.
_MAX_LOSS_PER_PARAMETER = 0.05


def fit_for_refitting(source: Source) -> tuple[FitRecord, list[str]]:
    """Fit the source's item models to its data, and return that fit with notes for the summary.

    Warn if the source's own parameters lie too far below the maximum to come from these data.
    """
    _refuse_unless_repeatable(source)
    model = source.model
    data, options = source.responses.as_data()
    if model.population is None:
        estimator = fit_jml if model.estimator == "jml" else fit_cml
        item_model = "rsm" if any(item.model == "rsm" for item in source.bank.items) else "pcm"
        fit = unwrap(estimator(data, item_model, **options))
    else:
        options["population"] = model.population_kind
        fit = unwrap(fit_mml(data, start=Model(model), **options))
    if fit.model.bank.names != source.bank.names:
        raise InputError("Some items have no finite estimate in these data. Leave out refit=True.")

    notes = [f"The replicates were refitted by {fit.model.estimator.upper()}."]
    if model.population and fit.converged:
        at_imported_values = fit_mml(
            data, fixed=Model(model), mean=model.population.mean, sd=model.population.sd, **options
        )
        loss = fit.loglik - at_imported_values.loglik
        if loss > max(_MAX_LOSS_PER_PARAMETER * fit.n_parameters, 0.5):
            notes.append(
                f"The log-likelihood of these parameters is {loss:.1f} short of the highest for "
                "these data, so with refit=True the bootstrap p-values are too small. If the "
                "parameters come from other data, leave out refit=True; otherwise test irtkit's "
                "own fit."
            )
            warn(notes[-1])
    return fit, notes


def _refuse_unless_repeatable(source: Source) -> None:
    """Refuse a model whose fit cannot be inferred from it, or that these data cannot estimate."""
    model, responses = source.model, source.responses
    if len(model.groups) > 1 or len(model.factors) > 1:
        raise InputError(
            "A Model of several factors or groups does not say what was constrained, so "
            "refit=True cannot repeat its fit. Fit these data with fit_mml, and pass the Fit."
        )
    if source.bank.has_dependence:
        raise InputError(
            "refit=True cannot repeat a log-linear fit. Fit these data with fit_cml(data, "
            "**model.repairs), and pass the Fit."
        )
    n_categories_used = (responses.category_counts(responses.freq) > 0).sum(axis=1)
    with_empty_categories = [
        item.name
        for item, n_used in zip(source.bank.items, n_categories_used, strict=True)
        if n_used <= item.max_score
    ]
    if with_empty_categories:
        raise InputError(
            f"Nobody used some categories of {listing(with_empty_categories)}, so the parameters "
            "cannot be estimated from these data. Leave out refit=True."
        )
