"""A report's first screen: is the scale fit for use, and which items are to blame?"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from irtkit.diagnostics.requirements import (
    DOUBTFUL,
    INDEPENDENCE,
    INVARIANCE,
    ITEM_FIT,
    MET,
    NOT_MET,
    NOT_TESTED,
    ORDER,
    infits,
)
from irtkit.models.tables import items as model_items
from irtkit.reporting.analysis import Analysis
from irtkit.reporting.document import Table
from irtkit.responses.names import DerivedName, item_index
from irtkit.support.errors import all_of

RULES = (
    "Met means that nothing was found, which in a small sample says little. Doubtful means that "
    "one test objects, or that another cause may explain it. Targeting fails with over 15% at the "
    "floor or the ceiling, and is doubtful beyond 1 SD. Reliability needs 0.70 for groups and 0.85 "
    "for single people."
)
_COLUMNS = {ITEM_FIT: "Fit", INDEPENDENCE: "Depends on", ORDER: "Categories", INVARIANCE: "DIF"}
_ADVICE = {
    "One dimension": "For the dimensions, fit each part of the scale alone, or try factors=2.",
    ORDER: "For categories that are out of order, merge neighbours with recode=.",
    "Targeting": "For targeting, add items where the people lie.",
    "Reliability": "For reliability, add items.",
}


def headline(analysis: Analysis) -> str:
    by_verdict = {
        verdict: [own.name.lower() for own in analysis.requirements if own.verdict == verdict]
        for verdict in (NOT_MET, DOUBTFUL, MET, NOT_TESTED)
    }
    doubts = by_verdict[DOUBTFUL] + analysis.evidence.other_doubts()
    if by_verdict[NOT_MET]:
        answer = f"Not as it stands. It fails on {all_of(by_verdict[NOT_MET])}."
    elif ITEM_FIT.lower() in by_verdict[NOT_TESTED]:
        answer = "That cannot be told from this analysis."
    else:
        answer = "Perhaps." if doubts else "Yes, as far as it was tested."
    doubt = f" There is doubt about {all_of(doubts)}." if doubts else ""
    return f"Is the scale fit for use? {answer}{doubt}"


def advice(analysis: Analysis) -> list[str]:
    """For what fails, where the findings bring no advice of their own."""
    return [
        _ADVICE[own.name]
        for own in analysis.requirements
        if own.verdict == NOT_MET and own.name in _ADVICE
    ]


def requirement_table(analysis: Analysis) -> Table:
    found = analysis.requirements
    frame = pd.DataFrame(
        [(own.verdict, own.evidence) for own in found],
        pd.Index([own.name for own in found], name="requirement"),
        ["verdict", "evidence"],
    )
    marks = {
        (k, "verdict"): own.verdict == NOT_MET
        for k, own in enumerate(found)
        if own.verdict in (NOT_MET, DOUBTFUL)
    }
    return Table("What the scale must satisfy", frame, marks, [own.test for own in found])


def item_table(analysis: Analysis) -> Table:
    """With groups, the parameters are the first group's."""
    source = analysis.source
    parameters = model_items(source.model.groups[0], source.model)
    aside = [name for name, note in source.item_notes.items() if note]
    frame = pd.DataFrame(index=item_index([*parameters.index, *aside]))
    if "label" in parameters:
        frame["label"] = parameters["label"].reindex(frame.index, fill_value="")
    if len(source.model.factors) == 1:
        frame["location"] = parameters.filter(like="threshold").mean(axis=1)
    if not source.items.is_rasch:
        frame = frame.join(parameters.filter(regex="^slope($|_)").dropna(axis="columns", how="all"))
    if (infit := infits(analysis.results)) is not None:
        frame["conditional infit"] = infit
    if analysis.scalability:
        frame["H"] = analysis.scalability.table["H"]
    marks: dict[tuple[int, str], bool] = {}
    for own in analysis.requirements:
        if own.name in _COLUMNS and own.verdict != NOT_TESTED:
            cells = [_blame(name, own.items) for name in frame.index]
            fine = "ok" if own.name in (ITEM_FIT, ORDER) else "none"
            frame[column := _COLUMNS[own.name]] = np.where(
                frame.index.isin(aside), "-", [cell or fine for cell in cells]
            )
            marks |= {
                (k, column): own.verdict == NOT_MET and cell[-1] != "?"
                for k, cell in enumerate(cells)
                if cell
            }
    frame["note"] = [source.item_notes.get(name, "") for name in frame.index]
    return Table("The items", frame, marks)


def _blame(name: Hashable, blamed: Mapping[Hashable, str]) -> str:
    """A finding may name a repaired item by its columns, or the other way round."""

    def names(own: Hashable) -> set[Hashable]:
        return {own, *own.members} if isinstance(own, DerivedName) else {own}

    return blamed.get(name) or next(
        (text for own, text in blamed.items() if names(own) & names(name)), ""
    )
