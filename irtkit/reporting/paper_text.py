"""The Methods and the Results of a questionnaire's analysis, as paragraphs for a paper.

Both are written from the record of what was run, so they claim no search, repair or test that was
not.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence

from irtkit.diagnostics.locate.screening.structure import SUBSCALE_CORRELATION
from irtkit.diagnostics.requirements.requirement import TARGETING
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.diagnostics.verdict.scale import FIT, NOT_FIT, USABLE, ScaleVerdict, named
from irtkit.diagnostics.verdict.steps import Remedy, Step
from irtkit.diagnostics.verdict.study import Study
from irtkit.fits.source import Source
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.first_screen import study_size, total_sentences, verdict_method
from irtkit.reporting.methods import SCORING_NAMES, sentences_on_tests
from irtkit.reporting.model_methods import (
    ESTIMATOR_NAMES,
    design_sentences,
    item_sentences,
    missing_sentences,
    model_name,
)
from irtkit.reporting.study_tables import global_fit
from irtkit.support.errors import counted, join_with_and, listing
from irtkit.support.faces import unwrap
from irtkit.support.version import __version__

_CONCLUSIONS = {FIT: "fit for use", USABLE: "usable", NOT_FIT: "not fit for use"}


def methods_paragraphs(study: Study, finals: Mapping[Hashable, ModelAnalysis]) -> list[str]:
    """Describe the search, the verdict and the final models."""
    paragraphs = [
        _on_the_search(study),
        _on_the_verdict(study),
        _on_the_final_models(study, finals),
    ]
    return [text for text in map(" ".join, paragraphs) if text]


def _on_the_search(study: Study) -> Iterator[str]:
    n_people, n_items = study_size(study)
    scales = list(study.scales.values())
    yield (
        f"The responses of {counted(n_people, 'person', 'people')} to {counted(n_items, 'item')} "
        f"were analysed with irtkit {__version__}."
    )
    if study.has_subscales and study.proposed:
        yield (
            "The scales were not specified beforehand. They were found from the polychoric "
            "correlations of the same data, as groups of items whose traits correlate less than "
            f"{SUBSCALE_CORRELATION:.2f}."
        )
    elif study.has_subscales:
        names = join_with_and([str(scale.name) for scale in scales])
        yield f"The scales {names} were specified beforehand."
    sources = [Source.of(scale.initial.record) for scale in scales]
    models = join_with_and(list(dict.fromkeys(model_name(source) for source in sources)))
    _, estimator = ESTIMATOR_NAMES[sources[0].model.estimator]
    subject = "Each scale was" if study.has_subscales else "The items were"
    yield f"{subject} first fitted with the {models}, by {estimator}."
    yield from dict.fromkeys(text for source in sources for text in missing_sentences(source))
    yield from design_sentences(sources[0])

    searched = [study.whole, *scales] if study.whole and study.proposed else scales
    searches = [scale.repair.first_search for scale in searched if scale.repair.first_search]
    if searches:
        tested = [
            words for found in searches for words in unwrap(found).facts["Tested"].split(", ")
        ]
        yield (
            "Causes of misfit were sought by a stepwise search in the manner of item screening "
            "(Kreiner and Christensen 2011), which allows for each cause before it looks for the "
            f"next. It examined the following: {join_with_and(list(dict.fromkeys(tested)))}. Each "
            f"search had an overall significance level of 5% (seed {study.settings.plan.seed})."
        )
        if sources[0].responses.has_design:
            yield "Its tests were corrected for the sampling design (Rao and Scott 1984)."
    if any(scale.repair.n_searches > 1 for scale in scales):
        yield "The search was run again after a change that was made because of individual items."


def _on_the_verdict(study: Study) -> Iterator[str]:
    yield verdict_method(study.settings.limits)
    yield (
        "Reliability is one minus the ratio of the mean error variance to the variance of the "
        "trait, for the items that each person answered."
    )
    if study.relation:
        yield (
            "The scales' latent correlations, omega hierarchical and omega total (McDonald 1999) "
            "came from a factor model of the polychoric correlations. Each scale's added value is "
            "how much better its own sum predicts its true score than the total does (Haberman "
            "2008)."
        )


def _on_the_final_models(study: Study, finals: Mapping[Hashable, ModelAnalysis]) -> Iterator[str]:
    names_by_model: dict[str, list[str]] = {}
    for name, analysis in finals.items():
        fit = study.scales[name].final.record
        _, estimator = ESTIMATOR_NAMES[fit.model.estimator]
        if fit.model.estimator == "mml":
            estimator += (
                f" with the distribution of theta taken as {fit.facts.get('Population', 'normal')}"
            )
            if fit.model.has_groups:
                estimator += f" within each class of {fit.model.group_column}"
        words = (
            f"the {model_name(analysis.source)}, estimated by {estimator}, and people were scored "
            f"by {SCORING_NAMES[analysis.method]}"
        )
        if analysis.prior is not None:
            words += " under a normal prior with mean {} and SD {}".format(*analysis.prior)
        names_by_model.setdefault(words, []).append(str(name))
    for words, names in names_by_model.items():
        of = f" of {join_with_and(names)}" if len(names_by_model) > 1 else ""
        yield f"The final model{of} was {words}."
    for name, analysis in finals.items():
        scale = study.scales[name]
        within = f"Within {name}, " if study.has_subscales else ""
        sentences = item_sentences(analysis.source)
        sentences += [
            f"We {step.change}."
            for step in scale.made
            if step.remedy in (Remedy.DROP, Remedy.REKEY, Remedy.SET_PEOPLE_ASIDE)
        ]
        for k, sentence in enumerate(sentences):
            yield within + sentence[0].lower() + sentence[1:] if within and not k else sentence
        metric = analysis.score_metric
        if not metric.is_theta:
            sign = "+" if metric.slope > 0 else "−"
            line = f"{metric.intercept:.4g} {sign} {abs(metric.slope):.4g} θ"
            yield f"Scores{f' of {name}' if within else ''} are reported as {line}."


def appendix_methods(analyses: Sequence[ModelAnalysis], tested: str) -> list[str]:
    """Return a paragraph on the appendix's tests, if it has any. `tested` says of which models."""
    runs = [
        run
        for analysis in analyses
        for run in analysis.shown
        if not run.refusal and run.name != "locate_misfit"
    ]
    opening = f"The further tests below were applied to {tested}, and did not enter the verdict."
    if any(analysis.context.original_source for analysis in analyses):
        opening += (
            " Where the data spoke against the assumed distribution of theta, its shape was "
            "estimated."
        )
    return [" ".join([opening, *sentences_on_tests(runs)])] if runs else []


def results_paragraphs(study: Study, finals: Mapping[Hashable, ModelAnalysis]) -> list[str]:
    """Return a paragraph on how several scales relate, and one for each scale."""
    paragraphs = []
    if study.has_subscales:
        parts = [f"{name} ({listing(scale.items, 30)})" for name, scale in study.scales.items()]
        opening = f"The items formed {len(parts)} scales:" if study.proposed else "The scales were"
        paragraphs.append(" ".join([f"{opening} {join_with_and(parts)}.", *total_sentences(study)]))
    for name, scale in study.scales.items():
        search = f"In {name}, the search" if study.has_subscales else "The search"
        paragraphs.append(" ".join(_on_one_scale(search, scale, finals[name])))
    return paragraphs


def _on_one_scale(search: str, scale: ScaleVerdict, final: ModelAnalysis) -> Iterator[str]:
    small = [cause for cause in scale.remaining if not scale.matters(cause)]
    serious = [cause for cause in scale.remaining if scale.matters(cause)]
    main = [cause for cause in scale.causes if scale.is_repaired(cause) or scale.matters(cause)]
    if scale.repair.refusal:
        yield f"{search} for causes of misfit could not be run."
    elif main:
        yield f"{search} found {named(main, 6)}."
    else:
        yield f"{search} found no cause of misfit{' that matters' if small else ''}."
    untested = dict.fromkeys(scale.repair.untested.values())
    yield from (text for text in untested if sum(text in other for other in untested) == 1)
    if scale.made:
        changes = list(_changes(scale.made))
        yield f"We {join_with_and(changes, '; ' if len(changes) > 2 else ', ')}."
    if scale.consequences:
        first = "the first model, after the reversal," if scale.reversed_items else "the first"
        figures = join_with_and(scale.consequences.in_words())
        yield f"Between {first} and the final model, {figures}."
    if serious:
        yield f"We did not repair {named(serious)}, although that misfit matters for the scores."
    if small:
        yield f"We did not repair the misfit that was too small to matter: {named(small)}."
    test = global_fit(scale.final)
    yield (
        f"The final model, with {counted(len(scale.items), 'item')}, had a reliability of "
        f"{scale.final.reliability:.2f}."
    )
    if test:
        p = "< 0.001" if test.p_value < 0.001 else f"= {test.p_value:.3f}"
        yield (
            f"Its exact fit was {'' if test.p_value <= ALPHA else 'not '}rejected ({test.name} = "
            f"{test.statistic:.1f} on {test.df:g} df, p {p}), with an RMSEA of {test.rmsea:.3f} "
            f"and an SRMSR of {test.srmsr:.3f}."
        )
    yield from (each.evidence for each in final.requirements if each.name == TARGETING)
    reason = f" {scale.note}" if scale.verdict == NOT_FIT else ""
    form = " in its repaired form" if scale.verdict == USABLE and scale.needs_its_repair else ""
    conclusion = _CONCLUSIONS[scale.verdict] + form
    yield f"Judged by the effect of any misfit on the scores, the scale is {conclusion}.{reason}"


def _changes(steps: Sequence[Step]) -> Iterator[str]:
    """Yield each step's words, but one phrase for several steps on dependence."""
    dependent = [step for step in steps if step.remedy is Remedy.ALLOW_FOR_DEPENDENCE]
    for step in steps:
        if step not in dependent or len(dependent) == 1:
            yield step.change
        elif step is dependent[0]:
            yield "allowed for the local dependence"
