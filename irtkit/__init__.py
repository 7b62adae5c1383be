"""Item response theory for notebooks: calibration, scoring and tests of fit.

The public API is the names below, with those of `irtkit.plot` and `irtkit.datasets`. Every
other module is private.
"""

from irtkit import datasets, plot
from irtkit._display import Summary
from irtkit._errors import (
    ConvergenceWarning,
    DataWarning,
    DownloadError,
    EstimationError,
    InputError,
    IrtkitWarning,
)
from irtkit.diagnostics.martin_lof import MartinLof, martin_lof
from irtkit.diagnostics.residual_fit import ResidualFit, residual_fit
from irtkit.diagnostics.sum_score_fit import SumScoreFit, sum_score_fit
from irtkit.estimation.cml import fit_cml
from irtkit.estimation.fit import Fit
from irtkit.estimation.jml import fit_jml
from irtkit.models.model import Model
from irtkit.scoring import score, score_table
from irtkit.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "DownloadError",
    "EstimationError",
    "Fit",
    "InputError",
    "IrtkitWarning",
    "MartinLof",
    "Model",
    "ResidualFit",
    "SumScoreFit",
    "Summary",
    "datasets",
    "fit_cml",
    "fit_jml",
    "martin_lof",
    "plot",
    "residual_fit",
    "score",
    "score_table",
    "simulate",
    "sum_score_fit",
]
