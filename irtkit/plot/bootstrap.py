"""A bootstrap's null distribution."""

from typing import TYPE_CHECKING

from irtkit._display import format_p
from irtkit._errors import InputError, counted
from irtkit.diagnostics.martin_lof import MartinLof
from irtkit.plot.style import GREY, VERMILION, look

if TYPE_CHECKING:
    from plotnine import ggplot


def null_distribution(result: MartinLof) -> "ggplot":
    """The statistics of the replicates, with the observed one marked.

    Parameters
    ----------
    result : MartinLof
        A test that was run with a bootstrap.

    Examples
    --------
    >>> import irtkit as irt
    >>> test = irt.martin_lof(irt.datasets.lsat7(), ["item1-item2", "item3-item5"], seed=1)
    >>> plot = irt.plot.null_distribution(test)
    """
    import plotnine as p9

    if not isinstance(result, MartinLof):
        raise InputError(
            f"null_distribution takes the result of martin_lof, not {type(result).__name__}."
        )
    null = result.history.dropna()
    if len(null) < 2:
        raise InputError("There are no replicates to draw. Run the test with bootstrap=1000.")
    observed = f"Observed {result.statistic:.1f} (line), bootstrap p {format_p(result.p_bootstrap)}"
    simulated = f"Bars: {counted(len(null), 'data set')} simulated under one dimension"
    return (
        p9.ggplot(null, p9.aes("statistic"))
        + p9.geom_histogram(binwidth=null["statistic"].std() / 4 or 1, boundary=0, fill=GREY)
        + p9.geom_vline(xintercept=result.statistic, color=VERMILION, size=1.1)
        + p9.labs(x="Martin-Löf statistic", y="Replicates", subtitle=observed, caption=simulated)
        + look()
    )
