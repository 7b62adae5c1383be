"""A report's table of the requirements of a scale, and its table of the items.

`diagnostics/requirements/` judges each requirement, such as item fit or reliability. This file
presents those verdicts.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from irtkit.diagnostics.requirements.judged import items_with_modelled_dif
from irtkit.diagnostics.requirements.requirement import (
    DIMENSION,
    DOUBTFUL,
    INDEPENDENCE,
    INVARIANCE,
    ITEM_FIT,
    NOT_FULLY_TESTED,
    NOT_MET,
    NOT_TESTED,
    ORDER,
    RELIABILITY,
    TARGETING,
)
from irtkit.models.locations import item_locations
from irtkit.models.tables import items as model_items
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.document import Table
from irtkit.responses.names import DerivedName, item_index
from irtkit.responses.repairs import Repairs

REQUIREMENT_RULES = (
    "Met means that no problem was found, which is weak evidence in a small sample. Explained "
    "means that one test is significant, but the problem disappears once another cause of misfit "
    "is allowed for. Doubtful means that a test is significant and no cause is known. Targeting is "
    "not met if over 15% of the people are at the floor or the ceiling, and is doubtful if their "
    "mean theta is over 1 SD from the mean threshold. Decisions about individuals need a "
    "reliability of 0.85."
)
# The cell of an item that a single test rejects, though the search does not blame it.
FLAGGED = "flagged"
# The requirements that single items can fail, each with its heading in the table of items.
_ITEM_TABLE_HEADINGS = {
    ITEM_FIT: "Fit",
    INDEPENDENCE: "Depends on",
    ORDER: "Categories",
    INVARIANCE: "DIF",
}
# What to try if a requirement is not met. The findings on the others bring advice of their own.
_ADVICE = {
    DIMENSION: (
        "The items seem to measure several traits: fit each part of the scale alone, or try "
        "factors=2."
    ),
    ORDER: "Where thresholds are out of order, merge neighbouring categories with recode=.",
    TARGETING: "To improve the targeting, add items with thresholds near the people's thetas.",
    RELIABILITY: "To raise the reliability, add items.",
}


def advice(analysis: ModelAnalysis) -> list[str]:
    """Return what to try for each failed requirement whose findings give no advice themselves."""
    return [
        _ADVICE[requirement.name]
        for requirement in analysis.requirements
        if requirement.verdict == NOT_MET and requirement.name in _ADVICE
    ]


def requirement_table(analysis: ModelAnalysis) -> Table:
    """Tabulate each requirement's verdict and evidence, with a link to the deciding test."""
    requirements = analysis.requirements
    frame = pd.DataFrame(
        [(requirement.verdict, requirement.evidence) for requirement in requirements],
        index=pd.Index([requirement.name for requirement in requirements], name="requirement"),
        columns=["verdict", "evidence"],
    )
    marks = {
        (row, "verdict"): requirement.verdict == NOT_MET
        for row, requirement in enumerate(requirements)
        if requirement.verdict in (NOT_MET, DOUBTFUL)
    }
    links = [requirement.test for requirement in requirements]
    return Table("What the scale must satisfy", frame, marks, links)


def item_table(analysis: ModelAnalysis) -> Table:
    """Tabulate each item's main parameters and statistics, and the requirements that it fails.

    An item's location is the mean of its thresholds. With several groups, the parameters are those
    of the first. Items that were left out of the model come last, with a note that says why.
    """
    source = analysis.source
    parameters = model_items(source.model.groups[0], source.model)
    left_out = [name for name, note in source.item_notes.items() if note]
    # An index turns a DerivedName into plain text, so the names are also kept as they are.
    names: list[Hashable] = []
    for item in source.items.items:
        origin = item.coding.origin
        # The tests go by the members of a dependent set, and so does this table.
        is_set = origin is not None and bool(origin.pairs) and not origin.where
        names += [part.name for part in origin.parts] if origin and is_set else [item.name]
    names += left_out
    frame = pd.DataFrame(index=item_index(names))
    if "label" in parameters:
        frame["label"] = parameters["label"].reindex(frame.index, fill_value="")
    if len(source.model.factors) == 1:
        frame["location"] = item_locations(source.model.groups[0])
    if not source.items.is_rasch:
        slopes = parameters.filter(regex="^slope($|_)").dropna(axis="columns", how="all")
        frame = frame.join(slopes)
    if "conditional_fit" in analysis.results:
        frame["conditional infit"] = analysis.results["conditional_fit"].table["infit"]
    if analysis.scalability:
        frame["H"] = analysis.scalability.table["H"]

    marks: dict[tuple[int, str], bool] = {}
    for requirement in analysis.requirements:
        if requirement.name not in _ITEM_TABLE_HEADINGS or requirement.verdict == NOT_TESTED:
            continue
        column = _ITEM_TABLE_HEADINGS[requirement.name]
        problems = [_problem_of_item(name, requirement.items) for name in names]
        no_problem = "ok" if requirement.name in (ITEM_FIT, ORDER) else "none"
        if requirement.verdict == NOT_FULLY_TESTED:
            no_problem = "-"
        others = dict.fromkeys(requirement.flagged, FLAGGED)
        if requirement.name == INDEPENDENCE:
            pairs = Repairs.of(source.items.codings.values()).dependence or ()
            others |= {item: "allowed for" for pair in pairs for item in pair}
        if requirement.name == INVARIANCE:
            others = dict.fromkeys(items_with_modelled_dif(source.model), "allowed for") | others
        cells = [
            problem or _problem_of_item(name, others) or no_problem
            for name, problem in zip(names, problems, strict=True)
        ]
        frame[column] = np.where(frame.index.isin(left_out), "-", cells)
        for row, problem in enumerate(problems):
            if problem:
                # A problem that ends in "?" is in doubt, even if the requirement clearly fails.
                marks[row, column] = requirement.verdict == NOT_MET and not problem.endswith("?")
    frame["note"] = [source.item_notes.get(name, "") for name in frame.index]
    return Table("The items", frame, marks)


def _problem_of_item(item: Hashable, problems: Mapping[Hashable, str]) -> str:
    """Look up what is wrong with an item, and return "" if nothing is.

    A finding may name a summed or split item by one of the user's columns behind it, or the other
    way round. So if the item's own name is not listed, any name that shares a column counts.
    """
    if problems.get(item):
        return problems[item]
    for other, problem in problems.items():
        if _name_and_columns(other) & _name_and_columns(item):
            return problem
    return ""


def _name_and_columns(name: Hashable) -> set[Hashable]:
    """Return an item's name, with those of the columns behind it if it is summed or split."""
    return {name, *name.members} if isinstance(name, DerivedName) else {name}
