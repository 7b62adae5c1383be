"""The command `irtkit regress`."""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import given, read_data, read_model, response_keywords
from irtkit.cli.messages import printed
from irtkit.cli.outputs import check_output, table_output


def run(options: Namespace) -> Iterator[str]:
    check_output(options, options.out, "The table is", ".csv")
    data = read_data(options)
    design = given(options, "weights", "cluster", "strata", "person", "group")
    result = irt.latent_regression(
        read_model(options, data), data, options.formula, **design, **response_keywords(options)
    )
    yield printed(result)
    if options.out:
        yield table_output(result.table.reset_index(), options.out)
