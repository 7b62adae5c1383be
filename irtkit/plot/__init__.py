"""Plots. Each function returns a plotnine ``ggplot``, which is never shown or saved unasked."""

from irtkit.plot.bootstrap import null_distribution
from irtkit.plot.by_score import category_fit, mean_fit
from irtkit.plot.curves import icc
from irtkit.plot.targeting import wright_map

__all__ = ["category_fit", "icc", "mean_fit", "null_distribution", "wright_map"]
