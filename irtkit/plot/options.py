"""`plot.distractors`: the share of people who choose each option, along the score."""

from typing import TYPE_CHECKING

import numpy as np

from irtkit.diagnostics.options import Distractors
from irtkit.plot.style import colour_scale, in_order, panel_layout, rows_of_items
from irtkit.responses.names import ItemSpec
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap

if TYPE_CHECKING:
    from plotnine import ggplot


def distractors(result: Distractors, items: ItemSpec = None) -> "ggplot":
    """The share of people who choose each option, from the weakest fifth to the strongest.

    The key's line should rise, and every other should fall.

    Parameters
    ----------
    result : Distractors
    items : optional
        By default all.

    Returns
    -------
    plotnine.ggplot

    References
    ----------
    Wainer (1989), Journal of Educational Measurement 26, 191-208.

    Examples
    --------
    >>> import irtkit as irt
    >>> answers = {"q1": list("AABCA"), "q2": list("BBBCA"), "q3": list("CCABC")}
    >>> plot = irt.plot.distractors(irt.distractors(answers, "ABC"))
    """
    import plotnine as p9

    if not isinstance(result, Distractors):
        raise InputError("plot.distractors takes the result of distractors.")
    table = rows_of_items(unwrap(result).curves, items)
    options = sorted(in_order(table["option"]).categories, key=lambda text: (len(text), text))
    table = table.assign(
        item=in_order(table["item"]),
        option=in_order(table["option"]),
        role=np.where(table["keyed"], "key", "distractor"),
    )
    return (
        p9.ggplot(table, p9.aes("score", "share", color="option", group="option"))
        + p9.geom_line(p9.aes(linetype="role"))
        + p9.geom_point(size=1)
        + colour_scale(options)
        + p9.scale_linetype_manual(values={"key": "solid", "distractor": "dashed"})
        + p9.scale_x_continuous(breaks=[0, 0.5, 1], limits=(0, 1))
        + p9.scale_y_continuous(breaks=[0, 0.5, 1], limits=(0, 1))
        + p9.labs(
            x="Share of the items answered correctly",
            y="Share who choose it",
            color="Option",
            linetype="",
        )
        + panel_layout("item", table["item"].cat.categories)
    )
