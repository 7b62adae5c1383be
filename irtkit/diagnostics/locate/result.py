"""`LocatedMisfit`, and how it is made from the state in which the search ends.

The result keeps the record of each cause, from which its table, its summary and a report's
sentences are written.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np
import pandas as pd

from irtkit.diagnostics.locate.alternative import alternative_for_user
from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.repair import (
    RepairRequest,
    repaired,
    rows_losing_answers,
    with_reversed,
)
from irtkit.diagnostics.locate.screening.answers import Answers
from irtkit.diagnostics.shared.common_recode import common_recode, recode_argument
from irtkit.diagnostics.shared.results import Result, ResultRecord
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.source import Source
from irtkit.responses.names import item_index
from irtkit.responses.subscales import Subscales
from irtkit.scoring.methods import score_rows
from irtkit.scoring.reliability import kept_by_factor, reliability_by_factor
from irtkit.support.display import Summary
from irtkit.support.errors import InputError, counted, listing, silenced, warn
from irtkit.support.faces import unwrap

_COLUMNS = ["kind", "item", "other", "p_value", "effect", "score_shift", "trivial", "note", "items"]
_ONE_SCALE = "total"


@dataclass(frozen=True, eq=False, kw_only=True)
class _SearchRecord(ResultRecord):
    # One for each row of the table.
    causes: tuple[Cause, ...]
    # By subject: what the search did not test.
    untested: Mapping[str, str]
    original: FitRecord
    request: RepairRequest
    # What one common factor leaves of the polychoric correlations, unless they were not computed.
    residuals: pd.DataFrame | None


@dataclass(frozen=True, repr=False, eq=False)
class LocatedMisfit(Result):
    """The result of `locate_misfit`.

    Attributes
    ----------
    table : DataFrame
        A row per finding, the largest first, and none if the model fits: its `step`, counted from
        1; its `kind`; its first `item`; the `other` item or the covariate; `p_value`, adjusted for
        the search; the `effect`, which docs/causes.md defines for each kind; the `score_shift` that
        it causes, in units of theta; whether it is `trivial`; a `note` on what to try; and a tuple
        of all its `items`.
    fit : Fit
        Of one factor, by the same estimator, and with the repairs that are not trivial: backwards
        items as `reverse`, clusters as `testlets`, pairs as `dependence` after conditional ML and
        otherwise as `testlets`, DIF as `split`, and the population that the data ask for. It keeps
        every item and every person.
    seed : int
    scales : dict from name to list of items
        The sets of items that each need a score. There is one, "total", if one score will do.
    careless : Series of bool
        By row of the data: whether the person seems to have answered at random, or to have ticked
        one box throughout. All are False unless the table has the kind "people".
    """

    table: pd.DataFrame
    fit: Fit
    seed: int
    scales: dict[Hashable, list[Hashable]]
    careless: pd.Series

    @cached_property
    def alternative(self) -> Fit | None:
        """A fit of the model family that the data ask for, or None if they ask for no other.

        It is by marginal ML, with backwards items reversed and with a factor for each of `scales`.
        It is made when it is first asked for.
        """
        record = _record_of(self)
        request = record.request
        if not request.models:
            return None
        fit = with_reversed(record.original, request.backwards) if request.backwards else None
        new = alternative_for_user(fit or record.original, request.models[0], self.scales)
        if new is None:
            warn(
                f"The model {request.models[0]!r} could not be fitted to all the items. Call "
                "fit_mml with it, to see why."
            )
        return Fit(new) if new else None

    def summary(self) -> Summary:
        """The findings, each with what to try. The trivial ones share one line."""
        record = _record_of(self)
        if self.table.empty:
            nothing = "Nothing stands out in what was tested." if record.untested else ""
            notes = [nothing or "Nothing stands out.", *record.notes]
            return Summary("Causes of misfit", record.facts, notes=notes)
        listed = [cause.needs_repair for cause in record.causes]
        rows = self.table[listed]
        notes = [f"{row.step}. {row.note}" for row in rows.itertuples()]
        notes += filter(None, [trivial_line(record.causes)])
        causes = [cause for cause in record.causes if cause.needs_repair]
        shown = rows.set_index("step")[["kind", "effect", "score_shift"]]
        shown.insert(1, "about", [cause.short_label() for cause in causes])
        shown.insert(2, "p_value", [cause.p_text() for cause in causes])
        tables = {"The causes, from the largest to the smallest": shown} if len(shown) else {}
        return Summary("Causes of misfit", record.facts, tables, [*notes, *record.notes])


def _record_of(result: LocatedMisfit) -> _SearchRecord:
    record = unwrap(result)
    assert isinstance(record, _SearchRecord)
    return record


def causes_of(result: LocatedMisfit) -> tuple[Cause, ...]:
    """Return the record behind each row of a result's table."""
    return _record_of(result).causes


def untested_in(result: LocatedMisfit) -> Mapping[str, str]:
    """Return, by `Cause.subject`, sentences on what the search did not test and so cannot clear."""
    return _record_of(result).untested


def scales_of(result: LocatedMisfit) -> list[list[Hashable]]:
    """Return the items of each scale as the fit has them, where `scales` has the user's columns."""
    answers = Answers.of(_record_of(result).original.responses)
    return [list(answers.names_of(answers.holding(items))) for items in result.scales.values()]


def residual_correlations_of(result: LocatedMisfit) -> pd.DataFrame | None:
    return _record_of(result).residuals


def trivial_line(causes: Sequence[Cause]) -> str:
    """Return one sentence on all the causes that need no repair, or "" if there is none."""
    labels = [cause.phrase() for cause in causes if not cause.needs_repair]
    if not labels:
        return ""
    return (
        f"{counted(len(labels), 'finding')} too small to matter, and in need of no repair: "
        f"{listing(labels)}."
    )


def result_of(
    state: SearchState, fit: Fit, facts: Mapping[str, str], notes: Sequence[str]
) -> LocatedMisfit:
    """Make the repaired fit, and put the result together. `notes` come first in its summary."""
    request = RepairRequest()
    for cause in state.causes:
        if cause.needs_repair:
            cause.request_repair(request)
    original = state.original
    repaired_fit, repair_notes = repaired(original, request)
    if repaired_fit is not original:
        repair_notes += _what_the_repair_changes(original, repaired_fit)
        n_losing = original.responses.freq[rows_losing_answers(original, repaired_fit)].sum()
        if n_losing:
            repair_notes.append(
                f"In .fit, {counted(n_losing, 'person', 'people')} lose some answers. A testlet "
                "counts as missing for anyone who skipped one of its items, and a split item for "
                "anyone whose covariate is missing."
            )
    if len(state.scales) > 1:
        repair_notes.append(
            "The result's .fit still treats all the scales as one trait, so do not score with it."
        )

    recode = common_recode(state.fit) if len(state.scales) == 1 else None
    if recode:
        state.add_note(
            "Most items have the same category out of order, which is a fault of the response "
            "scale and not of any one item. Merge that category with a neighbour in all the items: "
            f"{recode_argument(recode, original)}."
        )

    causes = sorted(state.causes, key=lambda each: (not each.needs_repair, -each.size.score_shift))
    record = _SearchRecord(
        facts=facts,
        notes=(*notes, *repair_notes, *state.notes),
        causes=tuple(causes),
        untested={subject: " ".join(dict.fromkeys(why)) for subject, why in state.untested.items()},
        original=original,
        request=request,
        residuals=_residual_correlations(state),
    )
    return LocatedMisfit(
        _table(causes),
        fit if repaired_fit is original else Fit(repaired_fit),
        state.plan.seed,
        _scales(state),
        pd.Series(state.careless, original.responses.index, name="careless"),
        _record=record,
    )


def _table(causes: Sequence[Cause]) -> pd.DataFrame:
    """Return `LocatedMisfit.table`."""
    rows = [
        (
            cause.kind,
            cause.item,
            cause.other,
            cause.p_value,
            cause.size.effect,
            cause.size.score_shift,
            cause.size.trivial,
            f"{cause.statement()}. {cause.what_to_do()}",
            cause.items,
        )
        for cause in causes
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS, dtype=object)
    table = table.astype({"p_value": float, "effect": float, "score_shift": float, "trivial": bool})
    table.insert(0, "step", range(1, len(table) + 1))
    return table


def _what_the_repair_changes(before: FitRecord, after: FitRecord) -> list[str]:
    try:
        with silenced():
            scores = np.array([score_rows(Source.of(fit), "wle").theta for fit in (before, after)])
            old, new = (
                reliability_by_factor(fit)[0] * kept_by_factor(Source.of(fit))[0]
                for fit in (before, after)
            )
    except InputError:
        return []
    scored = np.isfinite(scores).all(axis=0)
    covariance = np.cov(scores[:, scored], aweights=before.responses.weighted[scored])
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    return [
        f"The repaired fit's scores correlate {correlation:.3f} with those of your fit, and its "
        f"marginal reliability is {new:.2f} against {old:.2f} before."
    ]


def _residual_correlations(state: SearchState) -> pd.DataFrame | None:
    if state.why_not_screened:
        return None
    structure = state.whole.structure
    names = item_index(structure.answers.names)
    clusters = [c for c in state.causes if c.subject == "pairs" and c.kind != "pair"]
    dependent = [structure.answers.holding(cluster.items) for cluster in clusters]
    return pd.DataFrame(structure.residual_correlations(dependent), names, names.rename(None))


def _scales(state: SearchState) -> dict[Hashable, list[Hashable]]:
    """Return `LocatedMisfit.scales`, in the names of the user's columns."""
    answers = Answers.of(state.original.responses)
    groups = [answers.holding(scale.answers.names) for scale in state.scales]
    # An item that the search set aside belongs to the scale that it runs against most clearly.
    for item in np.flatnonzero(answers.holding(state.set_aside)):
        strengths = np.abs(answers.covariances[item]) / np.sqrt(answers.covariances.diagonal())
        groups[np.argmax([strengths[group].mean() for group in groups])][item] = True
    lists = [
        [name for item in answers.take(group).items for name in item.columns] for group in groups
    ]
    if len(lists) == 1:
        return {_ONE_SCALE: lists[0]}
    names = [_scale_name(items, lists, state.declared) for items in lists]
    return {
        name if name is not None and names.count(name) == 1 else f"scale{number}": items
        for number, (name, items) in enumerate(zip(names, lists, strict=True), 1)
    }


def _scale_name(
    items: list[Hashable], all_scales: list[list[Hashable]], declared: Subscales
) -> Hashable:
    """Return the user's name for a scale, or the start that only its items' names have, or None."""
    held = [
        name for name, members in declared.items() if 2 * len({*members} & {*items}) > len(members)
    ]
    if held:
        return held[0] if len(held) == 1 else "+".join(map(str, held))
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*map(str, items), strict=False))
    start = "".join(letters[0] for letters in shared).rstrip("0123456789_.- ")
    others = [str(name) for scale in all_scales if scale is not items for name in scale]
    return start if start and not any(name.startswith(start) for name in others) else None
