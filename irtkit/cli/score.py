"""The command ``irtkit score``: each person's theta and its standard error, as CSV.

The item parameters come from a saved model or another program's file. `irtkit.score` does the work.
"""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import flag_values, read_data, read_model, response_keywords
from irtkit.cli.outputs import check_output, output_table


def run(options: Namespace) -> Iterator[str]:
    """Score the people. Yield the CSV, or with --out write it and yield a line that says so."""
    check_output(options, options.out, "Scores are", ".csv", ".txt", "")
    data = read_data(options)
    model = read_model(options, data)
    keywords = response_keywords(options)
    scores = irt.score(
        model, data, **flag_values(options, "method", "metric", "prior", "group"), **keywords
    )
    # The rows' ids become the first columns.
    id_names = [name or "row" for name in scores.index.names]
    yield output_table(scores.reset_index(names=id_names, allow_duplicates=True), options.out)
