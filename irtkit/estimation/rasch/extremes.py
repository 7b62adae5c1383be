"""Setting aside the items and categories of a Rasch model that would have infinite estimates.

People with an extreme score, the lowest or highest possible on the items that they answered, enter
neither the conditional nor the joint likelihood. An item or category that is used only thanks to
them is in effect constant or empty. Removing it can make more people extreme, so both functions
here repeat until nothing changes. Their flag `conditional` says which likelihood is meant.
"""

from dataclasses import replace

import numpy as np

from irtkit.estimation.rasch.design import RaschDesign, pooled_counts
from irtkit.estimation.shared.existence import set_aside_reason
from irtkit.responses.encoded import Responses
from irtkit.responses.levels import trimmed
from irtkit.responses.score_groups import score_groups
from irtkit.support.arrays import Flags, Floats
from irtkit.support.errors import EstimationError, listing, warn
from irtkit.support.notes import AboutData


def _counts_in_likelihood(responses: Responses, conditional: bool) -> Floats:
    """Return the people who enter the likelihood, by [item, category]."""
    groups = score_groups(responses)
    included = groups.informative if conditional else groups.measurable
    return responses.category_counts(responses.freq * included[groups.of_row])


def without_extreme_categories(
    responses: Responses, design: RaschDesign, conditional: bool
) -> tuple[Responses, RaschDesign, list[str]]:
    """Merge into its neighbour each end category that nobody in the likelihood chose.

    Such a category has no finite threshold. The people who chose it count as choosing the nearest
    remaining one, and stay extreme. Returns the new responses, their design, and any note.
    """
    merged: list[str] = []
    while responses.max_score.min() > 0 and responses.max_score.max() > 1:
        counts = _counts_in_likelihood(responses, conditional)
        used = pooled_counts(counts, design.category_sharing) > 0
        lowest = used.argmax(axis=1)
        highest = used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
        to_trim = (used.sum(axis=1) > 1) & (highest - lowest < responses.max_score)
        if not to_trim.any():
            break
        codings = list(responses.codings)
        categories = responses.categories.copy()
        for i in np.flatnonzero(to_trim).tolist():
            name, old_codes = responses.names[i], codings[i].codes
            codings[i] = trimmed(name, codings[i], lowest[i], highest[i])
            merged += [f"{code!r} of {name}" for code in old_codes if code not in codings[i].codes]
            recoded = categories[i].clip(lowest[i], highest[i]) - lowest[i]
            categories[i] = np.where(categories[i] < 0, -1, recoded)
        responses = replace(responses, categories=categories, codings=tuple(codings))
    if not merged:
        return responses, design, []
    note = AboutData(
        "Only people with the lowest or the highest possible score gave the responses "
        f"{listing(merged)}, so their thresholds cannot be estimated. Each is scored as the "
        "neighbouring category."
    )
    warn(note)
    return responses, replace(design, max_score=responses.max_score), [note]


def set_aside_items(
    responses: Responses, design: RaschDesign, conditional: bool
) -> tuple[list[int], list[str]]:
    """Set aside extreme items and extreme people in turn, until none is left.

    Returns the positions of the items that remain, and for every item the reason why it was set
    aside, which is empty if it remains. The first round counts all people.
    """
    reasons = [""] * len(responses.names)
    counts = responses.category_counts(responses.freq)
    among = ""
    kept = np.arange(len(reasons))
    first_round = True
    while True:
        extreme = _extreme_items(counts, design.take(kept.tolist()))
        for k, people in zip(kept[extreme], counts[extreme], strict=True):
            reasons[k] = set_aside_reason(responses.codings[k], people) + among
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
        counts = _counts_in_likelihood(remaining, conditional)
        first_round = False
        among = " among people who are not extreme"


def _extreme_items(counts: Floats, design: RaschDesign) -> Flags:
    """Flag the items whose location is infinite or undetermined, from counts[item, category]."""
    pooled = pooled_counts(counts, design.tie)
    total = pooled.sum(axis=1)
    all_lowest = pooled[:, 0] == total
    all_highest = pooled[np.arange(len(total)), design.max_score] == total
    constant = pooled.max(axis=1) == total
    # Without a shared rating scale, a constant middle response places no threshold either.
    return all_lowest | all_highest | (constant & (design.model != "rsm"))
