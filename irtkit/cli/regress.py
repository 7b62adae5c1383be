"""The command ``irtkit regress``: a latent regression of theta on covariates.

The item parameters come from a saved model or another program's file. The responses and the
covariates are columns of one data file. `irtkit.latent_regression` does the work.
"""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import flag_values, read_data, read_model, response_keywords
from irtkit.cli.messages import summary_text
from irtkit.cli.outputs import check_output, output_table


def run(options: Namespace) -> Iterator[str]:
    """Fit the regression and yield its summary. With --out, also write its coefficients."""
    check_output(options, options.out, "The table is", ".csv")
    data = read_data(options)
    design = flag_values(options, "weights", "cluster", "strata", "person", "group")
    model = read_model(options, data)
    result = irt.latent_regression(
        model, data, options.formula, **design, **response_keywords(options)
    )
    yield summary_text(result)
    if options.out:
        yield output_table(result.table.reset_index(), options.out)
