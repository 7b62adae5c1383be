"""`plot.overview`: the standard plots of a fit in one call, as SAS's PROC IRT makes them."""

from typing import TYPE_CHECKING

from irtkit.diagnostics.polychoric import polychoric
from irtkit.diagnostics.shared.members import member_responses_of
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
    plots = {}
    if len(record.model.factors) > 1:
        plots["loadings"] = loadings(fit)
    plots["icc"] = icc(fit)
    plots["item_information"] = information(fit, by_item=True)
    plots["test_information"] = information(fit)

    # The correlations are those of the items before any were split or summed as a repair.
    data, keywords = member_responses_of(record.responses)[0].as_data()
    matrix = polychoric(data, **keywords)
    plots["polychoric"] = heatmap(matrix)
    # A matrix with a missing correlation has no eigenvalues.
    if matrix.notna().all(axis=None):
        plots["scree"] = scree(matrix)
    return plots
