"""The verdicts on a whole questionnaire: one for each scale, and one on their total.

The scales are the user's, or else those that the search finds among all the items.
"""

from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from irtkit.diagnostics.locate.result import LocatedMisfit
from irtkit.diagnostics.locate.screening.group_factors import ScaleRelations, relate_scales
from irtkit.diagnostics.locate.screening.structure import SUBSCALE_CORRELATION
from irtkit.diagnostics.verdict.consequences import ScoredFit
from irtkit.diagnostics.verdict.names import named_by_words
from irtkit.diagnostics.verdict.recipe import Recipe
from irtkit.diagnostics.verdict.repairing import Repairing
from irtkit.diagnostics.verdict.scale import ScaleVerdict
from irtkit.diagnostics.verdict.steps import Settings
from irtkit.fits.record import FitRecord
from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import DESIGN_ARGUMENTS, Keywords
from irtkit.responses.subscales import Subscales
from irtkit.support.errors import InputError, silenced

TOTAL = "total"


@dataclass(frozen=True, eq=False)
class Study:
    """The verdicts on the scales that are to be scored, and how those scales relate."""

    scales: Mapping[Hashable, ScaleVerdict]
    # All the items as one scale. It is None if only the user's scales were fitted.
    whole: ScaleVerdict | None
    # None for a single scale, or if the correlations could not be estimated.
    relation: ScaleRelations | None
    settings: Settings
    # Whether the search proposed the scales.
    proposed: bool

    @property
    def has_subscales(self) -> bool:
        return len(self.scales) > 1

    @property
    def correlations(self) -> pd.DataFrame:
        """The latent correlations. Those that could not be estimated are NaN."""
        names = pd.Index(list(self.scales), name="scale", tupleize_cols=False)
        if self.relation:
            return pd.DataFrame(np.asarray(self.relation.correlations), names, names)
        return pd.DataFrame(np.where(np.eye(len(names)), 1.0, np.nan), names, names)

    @property
    def correlation_range(self) -> tuple[float, float]:
        """The lowest and the highest correlation between two of several scales, as printed."""
        between = self.correlations.to_numpy()[np.triu_indices(len(self.scales), 1)]
        return round(float(between.min()), 2), round(float(between.max()), 2)

    @property
    def total_is_borderline(self) -> bool:
        """Whether the upper 95% limit of every correlation reaches what a total needs."""
        if self.relation is None:
            return False
        upper = self.relation.correlations + 1.96 * self.relation.standard_errors
        return bool((upper >= SUBSCALE_CORRELATION).all(axis=None))

    @property
    def total_is_defensible(self) -> bool:
        """Whether several scales may also be added up."""
        if self.whole and self.whole.repair.parts:
            return False
        return self.correlation_range[0] >= SUBSCALE_CORRELATION


def study_of(
    recipe: Recipe,
    scales: Subscales,
    settings: Settings,
    fit: FitRecord | None = None,
    found: LocatedMisfit | None = None,
) -> Study:
    """Judge the user's `scales` or, if there are none, those that the search proposes.

    `fit` is that of the recipe, and `found` its search, where the caller has them already. Only the
    first fits of the user's own scales give warnings, since the rest would repeat them.
    """
    whole = None
    if fit or not scales:
        name = TOTAL if TOTAL not in scales else "all items"
        whole = ScaleVerdict(name, Repairing(recipe, settings, ScoredFit(fit or recipe.fit())))
        with silenced():
            whole.repair.run(found)
    if whole and not (scales or whole.repair.parts):
        return Study({whole.name: whole}, whole, None, settings, proposed=True)

    try:
        verdicts = {
            name: _judged_part(name, recipe.only(items), settings, whole)
            for name, items in (
                scales or named_by_words(whole.repair.parts if whole else {})
            ).items()
        }
    except InputError:
        if whole and fit:  # A report on that fit does not fail for the sake of its parts.
            return Study({whole.name: whole}, whole, None, settings, proposed=True)
        raise
    study = Study(verdicts, whole, _relation(recipe, verdicts), settings, proposed=not scales)
    if whole and study.relation and not (whole.repair.parts or study.total_is_defensible):
        objection = (
            f"Its subscales correlate as little as {study.correlation_range[0]:.2f}, so each needs "
            "its own score."
        )
        study = replace(study, whole=replace(whole, objection=objection))
    return study


def _judged_part(
    name: Hashable,
    recipe: Recipe,
    settings: Settings,
    whole: ScaleVerdict | None,
) -> ScaleVerdict:
    """Fit and repair one subscale. Careless people show best in the whole, if that was searched."""
    try:
        with silenced() if whole else nullcontext():
            fit = recipe.fit()
    except InputError as error:
        raise type(error)(f"In the scale {name}: {error}") from None
    repair = Repairing(recipe, settings, ScoredFit(fit), is_undivided=True)
    with silenced():
        if whole and whole.repair.careless is not None and settings.drop_careless:
            causes = [cause for cause in whole.causes if cause.subject == "people"]
            repair.set_aside(whole.repair.careless, causes)
        repair.run()
    return ScaleVerdict(name, repair)


def _relation(recipe: Recipe, scales: Mapping[Hashable, ScaleVerdict]) -> ScaleRelations | None:
    """Relate the scales by the items that they keep, with the reversals that they needed."""
    if len(scales) < 2:
        return None
    kept = {name: scale.items for name, scale in scales.items()}
    together = recipe.only([item for items in kept.values() for item in items])
    for scale in scales.values():
        together = together.with_reversed(scale.reversed_items)
    names = ("items", "levels", "missing", "reverse", "freq", *DESIGN_ARGUMENTS)
    keywords = Keywords(**{name: together.options.get(name) for name in names})
    try:
        with silenced():
            responses, _ = encode(read_columns(together.frame, keywords), keywords)
            return relate_scales(responses, kept)
    except InputError:
        return None
