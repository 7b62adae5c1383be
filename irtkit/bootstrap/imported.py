"""Refitting the replicates of parameters from elsewhere, which bring no estimator."""

from irtkit.estimation.conditional.fit_cml import fit_cml
from irtkit.estimation.joint.fit_jml import fit_jml
from irtkit.estimation.marginal.fit_mml import fit_mml
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.models.model import Model
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.faces import unwrap

# Rounded parameters lose less log-likelihood than this; each misplaced one loses about 0.5.
_LOSS_PER_PARAMETER = 0.05


def fit_for_refitting(source: Source) -> tuple[FitRecord, list[str]]:
    """The same item models fitted to these data, with notes."""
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
    used = (responses.category_counts(responses.freq) > 0).sum(axis=1)
    if short := [
        item.name for item, n in zip(source.bank.items, used, strict=True) if n <= item.max_score
    ]:
        raise InputError(
            f"Nobody used some categories of {listing(short)}, so the parameters cannot be "
            "estimated from these data. Leave out refit=True."
        )
    data, reading = responses.as_data()
    if model.population is None:
        estimate = fit_jml if model.estimator == "jml" else fit_cml
        kind = "rsm" if any(item.model == "rsm" for item in source.bank.items) else "pcm"
        fit = unwrap(estimate(data, kind, **reading))
    else:
        reading["population"] = model.population_kind
        fit = unwrap(fit_mml(data, start=Model(model), **reading))
    if fit.model.bank.names != source.bank.names:
        raise InputError("Some items have no finite estimate in these data. Leave out refit=True.")
    notes = [f"The replicates were refitted by {fit.model.estimator.upper()}."]
    if model.population and fit.converged:
        given = fit_mml(
            data, fixed=Model(model), mean=model.population.mean, sd=model.population.sd, **reading
        )
        if (loss := fit.loglik - given.loglik) > max(_LOSS_PER_PARAMETER * fit.n_parameters, 0.5):
            notes.append(
                f"These parameters fall {loss:.1f} short of the highest log-likelihood for these "
                "data, so with refit=True the bootstrap p-values are too small. If they come from "
                "other data, leave it out; otherwise test irtkit's own fit."
            )
            warn(notes[-1])
    return fit, notes
