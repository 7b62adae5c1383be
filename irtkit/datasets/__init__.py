"""Example data. HADS and fraction subtraction are downloaded on first use; the rest ship here."""

from irtkit.datasets.examples import fraction_subtraction, hads, lsat6, lsat7, verbal_aggression

__all__ = ["fraction_subtraction", "hads", "lsat6", "lsat7", "verbal_aggression"]
