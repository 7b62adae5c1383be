"""The things to do on a first screen: at most five, the cheapest remedy first.

Each remedy gets one entry for all the scales, and only misfit that matters gets any. The words
depend on whether the reader has the first fit, and must still make the repairs, or has the
repaired scales, and must check them.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from irtkit.diagnostics.locate.cause import Cause
from irtkit.diagnostics.requirements.requirement import NOT_MET, ORDER, TARGETING
from irtkit.diagnostics.shared.common_recode import common_recode, recode_argument
from irtkit.diagnostics.shared.findings import ALPHA
from irtkit.diagnostics.verdict.recipe import model_code
from irtkit.diagnostics.verdict.scale import NOT_FIT, ScaleVerdict, named
from irtkit.diagnostics.verdict.steps import Remedy, Step
from irtkit.diagnostics.verdict.study import Study
from irtkit.fits.call import argument_as_code
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.study_tables import global_fit
from irtkit.responses.repairs import Repairs
from irtkit.support.errors import counted, join_with_and, listing
from irtkit.support.notes import POSSIBLY_REVERSED

MAX_THINGS_TO_DO = 5
_MAX_ITEMS_LISTED = 30
_MAX_CAUSES_LISTED = 4
_MAX_ITEMS_IN_A_LABEL = 8
_MAX_CHARACTERS_OF_CODE = 160
_MAX_ACCEPTABLE_RMSEA = 0.08
# These concern the data themselves, so the reader hears of them even if the scores hardly move.
_ALWAYS_TOLD = (Remedy.REVERSE, Remedy.REKEY, Remedy.SET_PEOPLE_ASIDE, Remedy.DROP)


@dataclass(frozen=True, eq=False)
class ToDo:
    """The advice on a study's scales. `analyses` add that on categories and targeting."""

    study: Study
    scales: Sequence[ScaleVerdict]
    analyses: Mapping[Hashable, ModelAnalysis]
    repaired: bool
    # Entries that come before all others, such as one on an exam's key.
    first: Sequence[str] = ()

    def sentences(self) -> list[str]:
        """Return every entry, in order of cost."""
        ranked = [
            *self._on_structure(),
            *self._on_steps(),
            *self._on_what_remains(),
            *self._on_reliability(),
        ]
        ranked.sort(key=lambda entry: entry[0])
        return [*self.first, *(sentence for _, sentence in ranked), *self._on_descriptions()]

    def first_screen(self) -> list[str]:
        """Return the entries that fit on the first screen, or a sentence that there are none."""
        sentences = self.sentences()
        if sentences:
            return sentences[:MAX_THINGS_TO_DO]
        if any(scale.causes for scale in self.scales):
            return ["None of the findings needs any action."]
        if any(scale.repair.refusal for scale in self.scales):
            return ["The search for causes of misfit could not be run."]
        return ["No cause of misfit stands out."]

    def notes(self) -> list[str]:
        """Return lines on the findings that do not matter, on poor fit and on entries left over."""
        notes = []
        for opening, is_repaired in (("Allowed for, although", True), ("Found, but", False)):
            small = [
                cause
                for scale in self.scales
                for cause in scale.causes
                if not (scale.matters(cause) or _is_always_told(scale.step_for(cause)))
                and (self.repaired and scale.is_repaired(cause)) == is_repaired
            ]
            if small:
                notes.append(f"{opening} too small to matter: {named(small, 3)}.")
        notes += self._on_poor_fit()
        n_left = len(self.sentences()) - MAX_THINGS_TO_DO
        if n_left > 0:
            notes.append(f"The detailed findings list {counted(n_left, 'further point')}.")
        return notes

    def _on_poor_fit(self) -> Iterator[str]:
        """Warn against taking a verdict on the scores for one on the model."""
        poor = {}
        for scale in self.scales:
            test = global_fit(scale.final if self.repaired else scale.initial)
            is_poor = test and test.p_value <= ALPHA and test.rmsea > _MAX_ACCEPTABLE_RMSEA
            if test and is_poor and scale.verdict != NOT_FIT:
                poor[scale] = f"{test.rmsea:.2f}"
        if poor:
            yield (
                f"The {'final ' * self.repaired}model{self._of(list(poor))} does not fit closely "
                f"(RMSEA {join_with_and(list(poor.values()))}). The verdict is about the scores, "
                "and is no ground for saying that the model holds."
            )
        unrepaired = [cause for scale in poor for cause in scale.remaining]
        if unrepaired and self.repaired:
            yield f"That may be due to what was not repaired: {named(unrepaired, 3)}."

    def still_open(self, warnings: Sequence[str]) -> list[str]:
        """Return the warnings, without a guess at reversed items that the search has replaced."""
        has_backwards = any(c.kind == "backwards" for scale in self.scales for c in scale.causes)
        return [text for text in warnings if not (has_backwards and POSSIBLY_REVERSED in text)]

    def _of(self, scales: Sequence[ScaleVerdict]) -> str:
        """Return " of anxiety and depression", or "" if there is only one scale in all."""
        if len(self.scales) == 1:
            return ""
        return f" of {join_with_and(list(dict.fromkeys(str(scale.name) for scale in scales)))}"

    def _on_structure(self) -> Iterator[tuple[Remedy, str]]:
        study = self.study
        whole = study.whole
        if study.has_subscales and study.proposed:
            parts = _with_items({s.name: s.repair.recipe.items for s in study.scales.values()})
            advice = (
                "Check that the items of each scale belong together in content, and then name the "
                "scales with scales=."
            )
            yield Remedy.SCORE_SEPARATELY, f"Score these separately: {parts}. {advice}"
        elif study.has_subscales and whole and whole.is_several_scales and not self.repaired:
            names = join_with_and([str(name) for name in study.scales])
            yield Remedy.SCORE_SEPARATELY, f"Score {names} separately, and not as one total."
        for scale in self.scales:
            if scale.repair.traits and (scale.verdict == NOT_FIT or not study.proposed):
                parts = "; ".join(
                    listing(each, _MAX_ITEMS_LISTED) for each in scale.repair.traits.values()
                )
                verb = "Score" if scale.verdict == NOT_FIT else "Consider scoring"
                of = self._of([scale])
                yield Remedy.SCORE_SEPARATELY, f"{verb} the parts{of} separately ({parts})."

    def _on_steps(self) -> Iterator[tuple[Remedy, str]]:
        for remedy in Remedy:
            told = [
                (scale, step)
                for scale in self.scales
                for step in scale.made
                if step.remedy is remedy and _is_told(scale, step.causes[0])
            ]
            if told:
                scales = list(dict.fromkeys(scale for scale, _ in told))
                steps = [step for _, step in told]
                words = self._to_check if self.repaired else self._to_change
                yield remedy, words(remedy, scales, steps)

    def _to_change(self, remedy: Remedy, scales: list[ScaleVerdict], steps: list[Step]) -> str:
        """Return the advice to make these steps, with the argument that makes them."""
        items, labels, of = _items(steps), _labels(steps), self._of(scales)
        them, causes = _pronoun(steps), named(_causes(steps))
        final = scales[0].final.record
        assert final.call is not None
        options = {**final.call.options, **Repairs.of(final.responses.codings).as_arguments()}

        def using(*names: str) -> str:
            code = ", ".join(f"{n}={argument_as_code(options[n])}" for n in names if options.get(n))
            is_usable = len(self.scales) == 1 and 0 < len(code) <= _MAX_CHARACTERS_OF_CODE
            return f"with {code}" if is_usable else "as analyze does"

        models = join_with_and(
            list(dict.fromkeys(repr(model_code(s.final.record)) for s in scales))
        )
        return {
            Remedy.REVERSE: f"Check the wording of {items}, and reverse {them} {using('reverse')}."
            + _or_the_key(scales),
            Remedy.REKEY: (
                f"Correct the key of {items}: more able people get {them} wrong more often."
            ),
            Remedy.CHANGE_MODEL: f"Because of {causes}, refit the items{of} with model={models}.",
            Remedy.CHANGE_POPULATION: (
                f"Estimate the distribution of theta{of} from the data: refit with "
                "population='auto'."
            ),
            Remedy.ALLOW_FOR_DEPENDENCE: (
                f"Allow for the items that depend on each other ({labels or items}), "
                f"{using('dependence', 'testlets')}."
            ),
            Remedy.ALLOW_FOR_DIF: (
                f"Before you compare groups, allow for DIF ({labels}), {using('split')}."
            ),
            Remedy.SET_PEOPLE_ASIDE: "Fit again without the people who answered carelessly.",
            Remedy.DROP: (
                f"Check the coding of {items}, which hardly correlated with the other items. If "
                f"the coding is right, drop {them}."
            ),
        }[remedy]

    def _to_check(self, remedy: Remedy, scales: list[ScaleVerdict], steps: list[Step]) -> str:
        """Return what the reader must check or keep in mind about steps that were made."""
        items, labels, of = _items(steps), _labels(steps), self._of(scales)
        them = _pronoun(steps)
        covariates = join_with_and(list(dict.fromkeys(str(c.other) for c in _causes(steps))))
        return {
            Remedy.REVERSE: (
                f"Check that the wording is reversed in {items}. The answers correlated negatively "
                f"with the rest of the scale, so they were scored in reverse.{_or_the_key(scales)}"
            ),
            Remedy.REKEY: (
                f"Correct the key of {items}, and run the analysis again. More able people got "
                f"{them} wrong more often, so the scores leave {them} out."
            ),
            Remedy.CHANGE_MODEL: (
                f"Take the scores{of} from the final model, and not from plain sums, because the "
                "items differ in how well they discriminate."
            ),
            Remedy.CHANGE_POPULATION: (
                f"Say in your paper that the trait{of} is not normally distributed."
            ),
            Remedy.ALLOW_FOR_DEPENDENCE: (
                f"Report the reliability and standard errors{of} from the final model, which "
                "allows for local dependence, and not from the first fit."
                + (
                    f" Check the wording of the items that depend on each other: {labels}."
                    if labels
                    else ""
                )
            ),
            Remedy.ALLOW_FOR_DIF: (
                f"Compare groups by the repaired scores{of}, which allow for DIF ({labels}). To "
                f"score new people, you need their {covariates} too."
            ),
            Remedy.SET_PEOPLE_ASIDE: (
                "Say in your paper that people who seem to have answered carelessly were left out."
            ),
            Remedy.DROP: (
                f"Check the coding of {items}, which the final model leaves out for hardly "
                "correlating with the other items."
            ),
        }[remedy]

    def _on_what_remains(self) -> Iterator[tuple[Remedy, str]]:
        """Yield the search's own advice on misfit that matters and was not repaired."""
        left: dict[Remedy, list[tuple[Cause, Step | None]]] = {}
        for scale in self.scales:
            for cause in () if scale.is_several_scales else scale.remaining:
                step = scale.step_for(cause)
                if _is_told(scale, cause):
                    left.setdefault(step.remedy if step else Remedy.DROP, []).append((cause, step))
        for remedy, entries in left.items():
            (cause, step), *others = entries
            sentences = [f"{cause.statement()}.", cause.what_to_do()]
            if remedy is Remedy.SET_PEOPLE_ASIDE:
                sentences = [
                    sentences[0],
                    "Look at their answers, and report the analysis with and without them: analyze "
                    "leaves them out with drop_careless=True.",
                ]
            elif step and self.repaired:
                sentences.append(f"It was not repaired, since {step.declined}.")
            labels = [other.label() for other, _ in others if other.label() != cause.label()]
            if labels:
                sentences.append(f"The same applies to {listing(labels, _MAX_CAUSES_LISTED)}.")
            yield remedy, " ".join(sentences)

    def _on_reliability(self) -> Iterator[tuple[Remedy, str]]:
        unfit = [s for s in self.scales if s.verdict == NOT_FIT and not s.repair.traits]
        if unfit:
            yield (
                Remedy.DROP,
                (f"Do not rely on the scores{self._of(unfit)}: more or better items are needed."),
            )

    def _on_descriptions(self) -> Iterator[str]:
        """Yield the advice on category order and targeting, which do not enter the verdict."""
        disordered: list[Hashable] = []
        recodes = []
        off_target = []
        for name, analysis in self.analyses.items():
            for requirement in analysis.requirements:
                if requirement.verdict == NOT_MET and requirement.name == ORDER:
                    disordered += [k for k, text in requirement.items.items() if "?" not in text]
                    recodings = common_recode(analysis.source.calibration)
                    if recodings and len(self.analyses) == 1:
                        recodes.append(recode_argument(recodings, analysis.source.calibration))
                if requirement.verdict == NOT_MET and requirement.name == TARGETING:
                    table = analysis.evidence.tests.targeting_table
                    assert table is not None
                    shares = table[["floor", "ceiling"]].max()
                    whose = " of one group" if len(table) > 1 else ""
                    of = f" of {name}" if len(self.analyses) > 1 else ""
                    off_target.append(f"{shares.max():.0%}{whose} are at the {shares.idxmax()}{of}")
        if disordered:
            yield (
                f"The thresholds are out of order in {listing(disordered, _MAX_CAUSES_LISTED)}. "
                f"Consider merging neighbouring categories, with {(recodes or ['recode='])[0]}."
            )
        if off_target:
            yield f"Expect imprecise scores at one end of the scale: {join_with_and(off_target)}."


def to_do_for(analysis: ModelAnalysis) -> ToDo | None:
    """Return the advice on a model as the user fitted it, or None if it has no verdict."""
    study, whole = analysis.study, analysis.scale
    if study is None or whole is None:
        return None
    if whole.is_several_scales:
        return ToDo(study, list(study.scales.values()), {}, repaired=False)
    return ToDo(study, [whole], {whole.name: analysis}, repaired=False)


def _is_told(scale: ScaleVerdict, cause: Cause) -> bool:
    """Whether a cause gets an entry. The finer repairs of a scale that is not fit get none."""
    is_worth_repairing = scale.verdict != NOT_FIT and scale.matters(cause)
    return is_worth_repairing or _is_always_told(scale.step_for(cause))


def _is_always_told(step: Step | None) -> bool:
    return step is not None and step.remedy in _ALWAYS_TOLD


def _causes(steps: Sequence[Step]) -> list[Cause]:
    return [cause for step in steps for cause in step.causes]


def _or_the_key(scales: Sequence[ScaleVerdict]) -> str:
    is_binary = all(scale.initial.record.responses.max_score.max() == 1 for scale in scales)
    return " In an exam, correct the key instead." if is_binary else ""


def _pronoun(steps: Sequence[Step]) -> str:
    return "it" if sum(len(step.items) for step in steps) == 1 else "them"


def _items(steps: Sequence[Step]) -> str:
    return listing((item for step in steps for item in step.items), _MAX_ITEMS_LISTED)


def _label(cause: Cause) -> str:
    return cause.label() if len(cause.items) <= _MAX_ITEMS_IN_A_LABEL else cause.short_label()


def _labels(steps: Sequence[Step]) -> str:
    causes = [cause for cause in _causes(steps) if cause.subject != "dimensions"]
    labels = list(dict.fromkeys(map(_label, causes)))
    n_more = len(labels) - _MAX_CAUSES_LISTED
    return "; ".join(labels[:_MAX_CAUSES_LISTED]) + (f"; and {n_more} more" if n_more > 0 else "")


def _with_items(scales: Mapping[Hashable, Sequence[Hashable]]) -> str:
    """List each scale's items, or only the first few if its name says which they are."""
    parts = []
    for name, items in scales.items():
        words = str(name).split("+")
        is_evident = all(any(word in str(item) for word in words) for item in items)
        parts.append(f"{name} ({listing(items, 5 if is_evident else _MAX_ITEMS_LISTED)})")
    return "; ".join(parts)
