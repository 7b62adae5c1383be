"""What the causes "dimension", "cluster" and "wording" share: items that belong together."""

from collections.abc import Hashable
from dataclasses import dataclass

from irtkit.diagnostics.locate.cause import Cause, SearchState
from irtkit.diagnostics.locate.scale import Scale
from irtkit.diagnostics.locate.screening.structure import MIN_ITEMS_IN_A_GROUP
from irtkit.diagnostics.locate.whole_items import WholeItem


@dataclass(frozen=True, kw_only=True)
class GroupOfItems(Cause):
    """Its effect is a latent correlation. No item is ever to be dropped because of it."""

    effect_is_in_theta = False

    correlation_se: float
    # See `screening/group_factors.py`.
    omega_hierarchical: float
    added_value: float
    alpha: float
    # Whether these are just the reversed items, or the last ones of a test.
    is_reversed: bool
    is_at_the_end: bool

    @staticmethod
    def can_test(scale: Scale) -> bool:
        return scale.answers.n_items >= 2 * MIN_ITEMS_IN_A_GROUP

    def allow_for(self, state: SearchState) -> None:
        """`find_first` has told the scales which groups to test apart."""

    def could_explain_misfit_of(self, item: WholeItem) -> bool:
        return False

    def blamed(self) -> list[tuple[Hashable, Hashable]]:
        return []

    def correlation_words(self) -> str:
        phi, half_width = self.size.effect, 1.96 * self.correlation_se
        lower, upper = max(phi - half_width, -1), min(phi + half_width, 1)
        return f"Their latent correlation is {phi:z.2f} (95% limits {lower:z.2f} to {upper:z.2f})"

    def about_the_total(self) -> str:
        added_value = "has" if self.added_value > 0 else "has no"
        return (
            f"Omega hierarchical of the total is {self.omega_hierarchical:.2f}. The sum of "
            f"{self.short_label()} has a Cronbach's alpha of {self.alpha:.2f}, and {added_value} "
            "added value over the total, by Haberman's criterion."
        )

    def other_readings(self) -> list[str]:
        """Return sentences on what else would make just these items belong together."""
        sentences = []
        if self.is_reversed:
            sentences.append(
                "An effect of the reversed wording, a tendency to agree with anything "
                "(acquiescence), and content that only these items have would all look like this."
            )
        if self.is_at_the_end:
            sentences.append(
                "They stand at the end of the test: was there a time limit, or do they share a "
                "passage?"
            )
        return sentences
