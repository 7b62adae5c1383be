"""Drawing a plot without a screen."""

from io import BytesIO

import matplotlib
from matplotlib.text import Text
from plotnine import ggplot

matplotlib.use("Agg")


def labels(plot):
    assert isinstance(plot, ggplot)
    figure = plot.draw()
    figure.savefig(BytesIO(), dpi=30)
    return {text.get_text() for text in figure.findobj(Text)}
