"""All of PROC IRT's plots at once."""

from typing import TYPE_CHECKING

from irtkit.diagnostics.polychoric import polychoric
from irtkit.diagnostics.shared.members import taken_apart
from irtkit.fits.fit import Fit
from irtkit.fits.weights import check_weights
from irtkit.plot.correlations import heatmap, scree
from irtkit.plot.curves import icc
from irtkit.plot.loadings import loadings
from irtkit.plot.precision import information
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap

if TYPE_CHECKING:
    from plotnine import ggplot


def overview(fit: Fit) -> dict[str, "ggplot"]:
    """The plots of a fit and of its data that apply, as with PROC IRT's PLOTS=ALL.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    dict of plotnine.ggplot
        "icc", "item_information", "test_information", "polychoric" and "scree"; with several
        factors "loadings" too.

    References
    ----------
    The PLOTS option of SAS's PROC IRT.

    Examples
    --------
    >>> import irtkit as irt
    >>> list(irt.plot.overview(irt.fit_mml(irt.datasets.lsat7())))
    ['icc', 'item_information', 'test_information', 'polychoric', 'scree']
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"plot.overview takes a Fit, not {type(fit).__name__}. For a Model, use plot.icc."
        )
    record = unwrap(fit)
    check_weights("plot.overview", record.responses)
    plots = {"loadings": loadings(fit)} if len(record.model.factors) > 1 else {}
    plots |= {
        "icc": icc(fit),
        "item_information": information(fit, by_item=True),
        "test_information": information(fit),
    }
    data, reading = taken_apart(record.responses)[0].as_data()
    matrix = polychoric(data, **reading)
    plots["polychoric"] = heatmap(matrix)
    if matrix.notna().all(axis=None):
        plots["scree"] = scree(matrix)
    return plots
