"""The sentences of a Methods section on the model: its estimation, and what was done to the items.

They are written from the model and the responses themselves, so they hold however the fit was made.
Every list is complete, since a reader must be able to repeat the analysis.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import TypeVar, cast

from irtkit.diagnostics.shared.members import member_responses_of
from irtkit.fits.record import FitRecord
from irtkit.fits.rotated import RotatedSolution
from irtkit.fits.source import Source, covariate_of
from irtkit.models.citations import models_in_words
from irtkit.responses.derive import parts_of
from irtkit.responses.repairs import Repairs
from irtkit.support.errors import join_with_and
from irtkit.support.notes import Collapsed

T = TypeVar("T")

# For each estimator, a short name and a full name with its citation.
ESTIMATOR_NAMES = {
    "cml": ("conditional ML", "conditional maximum likelihood (Andersen 1970)"),
    "jml": ("joint ML", "joint maximum likelihood (Wright and Masters 1982)"),
    "mml": ("marginal ML", "marginal maximum likelihood (Bock and Aitkin 1981)"),
    "imported": ("another program", "another program"),
}


def model_name(source: Source, cited: bool = True) -> str:
    """Return the name of the items' model, such as "partial credit model (Masters 1982)"."""
    return models_in_words(source.items, cited)


def model_sentences(source: Source) -> list[str]:
    """Return all that a paper must say of a model, apart from the size of the sample."""
    return [
        f"We used the {model_name(source)}.",
        *_structure_sentences(source),
        *_estimation_sentences(source),
        *item_sentences(source),
        *missing_sentences(source),
    ]


def item_sentences(source: Source) -> list[str]:
    """Return the sentences on items that were reversed, recoded, summed, split or left out."""
    return [*_coding_sentences(source), *_repair_sentences(source)]


def missing_sentences(source: Source) -> list[str]:
    """Return the sentence on missing responses, if there are any."""
    # A split item is missing outside its group by design, so look at the original items.
    original = member_responses_of(source.responses)[0]
    is_missing = original.categories[:, original.freq > 0] < 0
    if not (is_missing.any(axis=0) & ~is_missing.all(axis=0)).any():
        return []
    return ["People with missing responses were kept, except where a statistic needs all items."]


def _structure_sentences(source: Source) -> Iterator[str]:
    """Yield the sentences on several factors, their rotation, and several groups."""
    model, fit = source.model, source.fit
    n_factors = len(model.factors)
    calibration = source.calibration
    if n_factors > 1 and isinstance(calibration, FitRecord) and calibration.exploratory:
        yield f"The model had {n_factors} exploratory factors, {_rotation_in_words(calibration)}."
    elif n_factors > 1:
        yield f"The model had {n_factors} factors, {_in_full(model.factors)}."
    if model.has_groups:
        by = "" if covariate_of(calibration) is None else f" by {covariate_of(calibration)}"
        differing = list(compress(source.items.names, ~model.is_invariant))
        if not differing:
            items = "shared all the item parameters"
        elif model.is_invariant.any():
            items = f"shared the item parameters, except for {_in_full(differing)}"
        else:
            items = "differed in at least one parameter of every item"
        yield (
            f"The {len(model.groups)} groups{by} each had their own distribution of theta, and "
            f"{items}."
        )
    if fit and "Regression" in fit.facts:
        yield f"The mean of theta followed a latent regression, {fit.facts['Regression']}."


def _rotation_in_words(fit: FitRecord) -> str:
    """Return how an exploratory fit was rotated, as the end of a sentence."""
    solution = fit.uncertainty
    if not isinstance(solution, RotatedSolution) or solution.rotation.method == "none":
        return "which were not rotated"
    method = solution.rotation.method
    # Every oblique method is "ob" and the name of an orthogonal one, or ends in "min".
    kind = "oblique" if method.startswith("ob") or method.endswith("min") else "orthogonal"
    normalised = "with" if solution.rotation.normalize else "without"
    return f"after {kind} {method.removeprefix('ob')} rotation {normalised} Kaiser's normalisation"


def _estimation_sentences(source: Source) -> Iterator[str]:
    """Yield the sentences on the estimator, with any priors, constraints and weights."""
    fit = source.fit
    _, estimator = ESTIMATOR_NAMES[source.model.estimator]
    if fit is None:
        yield f"The item parameters had been estimated beforehand, by {estimator}."
        return
    population = ""
    if source.model.estimator == "mml":
        population = (
            f", with the distribution of theta taken as {fit.facts.get('Population', 'normal')}"
        )
    yield f"The item parameters were estimated by {estimator}{population}."
    if not fit.converged:
        yield "The estimation did not converge."
    for note in fit.notes:
        if note.startswith("Priors: "):
            priors = note.removeprefix("Priors: ").partition(". The est")[0]
            yield f"The estimates are posterior modes, under these priors: {priors}."
    options = fit.call.options if fit.call else {}
    constraints = [name for name in ("fixed", "equal") if options.get(name) is not None]
    if constraints:
        yield f"Some parameters were held {join_with_and(constraints)}."
    yield from design_sentences(source)


def design_sentences(source: Source) -> Iterator[str]:
    """Yield the sentences on any sampling weights, clusters and strata."""
    responses = source.responses
    if responses.weights is not None:
        yield "The estimates used sampling weights."
    if responses.has_design:
        design = f"of {responses.sampling.in_words()} " if responses.sampling else ""
        yield f"Standard errors allowed for the design {design}by linearisation (Binder 1983)."


def _coding_sentences(source: Source) -> Iterator[str]:
    """Yield the sentences on reversed items, and on codes that were recoded or collapsed."""
    codings = source.items.codings
    columns = parts_of(codings)
    reversed_items = [column.name for column in columns if column.reverse]
    if reversed_items:
        yield f"We scored {_in_full(reversed_items)} in reverse."

    def where(names: Sequence[Hashable]) -> str:
        return "every item" if len(names) == len(columns) > 2 else _in_full(names)

    recodings = {column.name: column.recode for column in columns}
    for pairs, names in _items_by_value(recodings).items():
        changes = [f"{old!r} as {'missing' if new is None else repr(new)}" for old, new in pairs]
        yield f"In {where(names)}, we recoded {join_with_and(changes)}."
    for codes, names in _items_by_value(_collapsed_codes(source)).items():
        yield (
            f"Nobody gave {_responses_in_words(codes)} to {where(names)}, so the remaining "
            "categories were scored consecutively."
        )
    # These are the categories at the ends of an item, or sums of items, that had no estimate.
    without_estimate = {
        name: [code for code in coding.origin.all_codes if code not in coding.codes]
        for name, coding in codings.items()
        if coding.origin
    }
    for codes, names in _items_by_value(without_estimate).items():
        yield (
            f"In {where(names)}, {_responses_in_words(codes)} could not be estimated, and counted "
            "as the nearest category."
        )


def _collapsed_codes(source: Source) -> dict[Hashable, Sequence[Hashable]]:
    """Return, by column, the codes that were dropped because nobody used them.

    The fit's note has them. A saved model or a refit has no such note, but shows a dropped middle
    category as a gap in an item's numbers, where other items have a code.
    """
    columns = parts_of(source.items.codings)
    numbers = {code for column in columns for code in column.codes if isinstance(code, int)}
    collapsed: dict[Hashable, Sequence[Hashable]] = {}
    for column in columns:
        if set(column.codes) <= numbers:
            lowest, highest = min(column.codes), max(column.codes)
            gaps = numbers - set(column.codes) - dict(column.recode).keys()
            collapsed[column.name] = sorted(code for code in gaps if lowest < code < highest)
    for note in source.responses.notes:
        if isinstance(note, Collapsed):
            collapsed |= {
                column.name: note.codes[column.name]
                for column in columns
                if column.name in note.codes
            }
    return collapsed


def _repair_sentences(source: Source) -> Iterator[str]:
    """Yield the sentences on testlets, dependence, split items and items that were left out."""
    repairs = Repairs.of(source.items.codings.values())
    for name, parts in (repairs.testlets or {}).items():
        yield f"We added up {_in_full(cast(list[Hashable], parts))} into the testlet {name}."
    if repairs.dependence:
        pairs = join_with_and([f"of {a} with {b}" for a, b in repairs.dependence])
        yield (
            f"The local dependence {pairs} was allowed for by interactions, in a log-linear Rasch "
            "model (Kreiner and Christensen 2011)."
        )
    covariates = {name: [column] for name, column in (repairs.split or {}).items()}
    for (covariate,), names in _items_by_value(covariates).items():
        yield (
            f"To allow for differential item functioning, we estimated {_in_full(names)} "
            f"separately for each value of {covariate}."
        )
    reasons = {name: [note] for name, note in source.item_notes.items() if note}
    for (reason,), names in _items_by_value(reasons).items():
        yield f"We left out {_in_full(names)} ({reason})."


def _items_by_value(values: Mapping[Hashable, Sequence[T]]) -> dict[tuple[T, ...], list[Hashable]]:
    """Gather the items that have the same sequence of values, unless that is empty."""
    items: dict[tuple[T, ...], list[Hashable]] = {}
    for name, sequence in values.items():
        if sequence:
            items.setdefault(tuple(sequence), []).append(name)
    return items


def _responses_in_words(codes: Sequence[Hashable]) -> str:
    noun = "response" if len(codes) == 1 else "responses"
    return f"the {noun} {_in_full(map(repr, codes))}"


def _in_full(names: Iterable[object]) -> str:
    return join_with_and([str(name) for name in names])
