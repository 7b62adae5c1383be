"""Items and categories that only people with an extreme score tell anything about."""

from dataclasses import replace

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign
from irtkit.estimation.shared.existence import set_aside_reason
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import trimmed
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import EstimationError, listing, warn
from irtkit.support.notes import AboutData


def _telling(responses: Responses, conditional: bool) -> Floats:
    """The people who count in the likelihood, by [item, category]."""
    groups = score_groups(responses)
    counted = groups.informative if conditional else groups.measurable
    return responses.category_counts(responses.freq * counted[groups.of_row])


def without_extreme_categories(
    responses: Responses, design: RaschDesign, conditional: bool
) -> tuple[Responses, RaschDesign, list[str]]:
    """An item's lowest or highest category has no finite threshold if only such people gave it.
    They count as giving the next one, and stay extreme."""
    gone: list[str] = []
    sharing = design.block if design.model == "rsm" else design.tie
    while responses.max_score.min() > 0 and responses.max_score.max() > 1:
        counts, max_score = _telling(responses, conditional), responses.max_score
        pooled = np.zeros((sharing.max() + 1, counts.shape[1]))
        np.add.at(pooled, sharing, counts)
        used = pooled[sharing] > 0
        low, high = used.argmax(axis=1), used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
        if not (short := (used.sum(axis=1) > 1) & (high - low < max_score)).any():
            break
        codings, x = list(responses.codings), responses.categories.copy()
        for i in np.flatnonzero(short).tolist():
            name, old = responses.names[i], codings[i]
            codings[i] = trimmed(name, old, low[i], high[i])
            gone += [f"{code!r} of {name}" for code in old.codes if code not in codings[i].codes]
            x[i] = np.where(x[i] < 0, -1, x[i].clip(low[i], high[i]) - low[i])
        responses = replace(responses, categories=x, codings=tuple(codings))
    if not gone:
        return responses, design, []
    note = AboutData(
        "Set aside, since only people with the lowest or the highest possible score gave them: "
        f"the responses {listing(gone)}. They are scored as the next category."
    )
    warn(note)
    return responses, replace(design, max_score=responses.max_score), [note]


def set_aside_items(
    responses: Responses, design: RaschDesign, conditional: bool
) -> tuple[list[int], list[str]]:
    """The items that remain once no person or item is extreme, and why each other one went."""
    reasons = [""] * len(responses.names)
    counts, among = responses.category_counts(responses.freq), ""
    kept = np.arange(len(reasons))
    first_round = True
    while True:
        extreme = _extreme_items(counts, design.take(kept.tolist()))
        for k, n in zip(kept[extreme], counts[extreme], strict=True):
            reasons[k] = set_aside_reason(responses.codings[k], n) + among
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
        counts = _telling(remaining, conditional)
        first_round, among = False, " among people who are not extreme"


def _extreme_items(counts: Floats, design: RaschDesign) -> Flags:
    """Items whose location is infinite or has nothing to go on."""
    pooled = np.zeros((design.tie.max() + 1, counts.shape[1]))
    np.add.at(pooled, design.tie, counts)
    pooled = pooled[design.tie]
    total = pooled.sum(axis=1)
    at_an_end = (pooled[:, 0] == total) | (pooled[np.arange(len(total)), design.max_score] == total)
    # Without a shared rating scale, a constant middle response places no threshold either.
    return at_an_end | ((pooled.max(axis=1) == total) & (design.model != "rsm"))
