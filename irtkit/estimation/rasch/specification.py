"""Turning the data and arguments of `fit_cml` or `fit_jml` into coded responses and a design."""

import numpy as np

from irtkit.estimation.rasch.design import TITLES, RaschDesign
from irtkit.estimation.shared.equal import Equal, equal_groups
from irtkit.responses.columns import Columns
from irtkit.responses.derive import parts_of
from irtkit.responses.encoded import Responses, encode
from irtkit.responses.keywords import Keywords
from irtkit.responses.levels import CodingRules
from irtkit.responses.routing import routing_evidence
from irtkit.support.errors import InputError, choose, listing, warn
from irtkit.support.limits import THRESHOLDS
from irtkit.support.notes import Finding

_ALIASES = {"di1p": "rasch"}


def rasch_model(name: object) -> str:
    """Check the `model` argument, and return it as "rasch", "pcm" or "rsm"."""
    return choose("model", _ALIASES.get(str(name).lower(), name), TITLES)


def specify_rasch(
    table: Columns, model: str, equal: Equal, keywords: Keywords
) -> tuple[Responses, RaschDesign]:
    """Return the responses and the design. Items that share parameters get the same categories."""
    names = table.names
    if len(names) < 2:
        raise InputError(f"A Rasch model needs at least two items, and there is only {names[0]!r}.")
    groups = equal_groups(names, equal)
    pools = [list(range(len(names)))] if model == "rsm" else groups
    responses, blocks = encode(table, keywords, rules=CodingRules(pools))
    max_scores = responses.max_score
    THRESHOLDS.check(max_scores.sum())
    tie = np.arange(len(names))
    for group in groups:
        scales = {blocks[k] if model == "rsm" else max_scores[k] for k in group}
        if len(scales) > 1:
            raise InputError(
                f"equal: {listing(names[k] for k in group)} do not have the same categories, so "
                "they cannot share parameters. Give them the same levels=."
            )
        tie[group] = group[0]
    refuse_polytomous(model, responses)
    if model == "rasch" and max_scores.max() > 1:
        model = "pcm"  # There are testlets of binary items.
    return responses, RaschDesign(model, max_scores, tie, np.array(blocks))


def refuse_polytomous(model: str, responses: Responses) -> None:
    """Refuse model="rasch" if a column has over two categories. Sums of binary columns may."""
    polytomous = [part.name for part in parts_of(responses.coding_by_name) if len(part.codes) > 2]
    if model == "rasch" and polytomous:
        raise InputError(
            f"model='rasch' is for binary items, and there are more than two categories in "
            f"{listing(polytomous)}. Use model='pcm' or model='rsm'."
        )


def routing_notes(responses: Responses, estimator: str) -> list[str]:
    """Warn if earlier responses seem to have decided who got which items, and return the note.

    `estimator` is "conditional" or "joint", for the message.
    """
    sign = routing_evidence(responses)
    if not sign:
        return []
    note = Finding(
        f"This looks like a multistage or adaptive test: {sign}. That biases {estimator} ML, often "
        "by half the spread of the item difficulties. Use fit_mml with one population, which "
        "remains valid for such tests, or name the routing module with fit_cml(routing=)."
    )
    warn(note)
    return [note]
