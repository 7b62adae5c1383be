"""Group comparisons and change in a report: the latent regression that `regression=` asks for."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from irtkit.diagnostics.verdict.scale import NOT_FIT
from irtkit.diagnostics.verdict.study import Study
from irtkit.fits.fit import Fit
from irtkit.fits.source import Source, as_face
from irtkit.regression.formula import ParsedFormula
from irtkit.regression.latent_regression import latent_regression
from irtkit.regression.result import LatentRegression
from irtkit.reporting.document import Section, Table
from irtkit.responses.keywords import DESIGN_ARGUMENTS, ByRow, Keywords
from irtkit.support.errors import EstimationError, InputError, join_with_and, warn
from irtkit.support.faces import unwrap

TITLE = "Groups and change"
_MAX_TERMS_IN_A_SENTENCE = 6


def regressions_of_scales(
    study: Study, frame: pd.DataFrame, formula: str, person: ByRow
) -> dict[Hashable, LatentRegression]:
    """Regress each final scale's theta on columns of the table that the study was made from."""
    regressions = {}
    for name, scale in study.scales.items():
        source = Source.of(scale.final.record)
        try:
            regressions[name] = regression_in_data(source, frame, formula, person, Keywords())
        except EstimationError as error:
            if scale.verdict != NOT_FIT:
                raise
            warn(f"The regression could not be estimated for the scale {name}. {error}")
    return regressions


def regression_in_data(
    source: Source, frame: pd.DataFrame, formula: str, person: ByRow, keywords: Keywords
) -> LatentRegression:
    """Regress a report's theta on columns of the table that its responses were read from."""
    responses = source.responses
    options = replace(keywords, freq=responses.freq).given() | responses.design_keywords()
    return latent_regression(as_face(source.calibration), frame, formula, person=person, **options)


def regression_on_covariates(
    source: Source, covariates: pd.DataFrame | None, formula: str, person: ByRow
) -> LatentRegression:
    """Regress a Fit's theta on the covariates of `group`, since it keeps no other columns."""
    fit = source.fit
    assert fit is not None
    assert fit.call is not None
    frame, options = fit.call.data_and_options(fit.responses)
    for name, column in ({} if covariates is None else covariates).items():
        frame[name] = column
    try:
        ParsedFormula.of(formula, frame.columns)
    except InputError as error:
        raise InputError(
            f"{error} A Fit keeps no other columns than the items: give the covariates in group=, "
            f"or pass regression=irt.latent_regression(fit, data, {formula!r})."
        ) from None
    by_row = {
        name: options[name] for name in ("freq", "group", *DESIGN_ARGUMENTS) if name in options
    }
    return latent_regression(Fit(fit), frame, formula, person=person, **by_row)


def regression_section(by_scale: Mapping[Hashable, LatentRegression]) -> Section:
    """Build the section, with each scale's tables. The key None stands for the only scale."""
    section = Section(TITLE, folded=False)
    for name, result in by_scale.items():
        summary = result.summary()
        prefix = "" if name is None else f"{name}. "
        section.sentences.append(_results_sentence(name, result))
        for caption, table in summary.tables.items():
            if caption != "SDs" or len(table) > 1:
                section.tables.append(Table(f"{prefix}{summary.title}. {caption}", table))
        section.notes += [note for note in summary.notes if note not in section.notes]
    section.notes.append(
        "Estimates are in units of theta. A standardised estimate is in SDs of theta. It is the "
        "effect of one SD of the covariate, or of going from 0 to 1 if the covariate has only "
        "those two values."
    )
    return section


def regression_method(result: LatentRegression) -> str:
    """Return the sentences for a Methods section."""
    record = unwrap(result)
    repeated = ", and a random intercept for each person" if "person" in result.sds.index else ""
    errors = ""
    if record.sampling:
        allowed_for = "the sampling design" if record.design_based else "clustering on the person"
        errors = f" Its standard errors allowed for {allowed_for}."
    return (
        f"Theta was related to covariates by the latent regression {record.formula} "
        f"(Andersen and Madsen 1977), with the item parameters held fixed{repeated}.{errors}"
    )


def _results_sentence(name: Hashable, result: LatentRegression) -> str:
    def effects() -> Iterator[str]:
        rows = result.table.drop(index="Intercept", errors="ignore")
        for term, row in rows.head(_MAX_TERMS_IN_A_SENTENCE).iterrows():
            if pd.isna(row["p_value"]):
                yield f"{row['estimate']:z.2f} for {term} (which has no standard error)"
                continue
            p = "< 0.001" if row["p_value"] < 0.001 else f"= {row['p_value']:.3f}"
            yield (
                f"{row['estimate']:z.2f} for {term} (95% limits {row['lower']:z.2f} to "
                f"{row['upper']:z.2f}, p {p})"
            )

    subject = "Theta" if name is None else f"On {name}, theta"
    listed = list(effects())
    if not listed:
        return f"{subject} was regressed on a constant alone."
    return f"{subject} differed by {join_with_and(listed)}, among {result.n:,} people."
