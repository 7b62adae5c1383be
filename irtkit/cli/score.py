"""``irtkit score``."""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import given, read_data, read_model, response_keywords
from irtkit.cli.outputs import check_output, table_output


def run(options: Namespace) -> Iterator[str]:
    check_output(options, options.out, "Scores are", ".csv", ".txt", "")
    data = read_data(options)
    model, keywords = read_model(options, data), response_keywords(options)
    scores = irt.score(
        model, data, **given(options, "method", "metric", "prior", "group"), **keywords
    )
    names = [name or "row" for name in scores.index.names]
    yield table_output(scores.reset_index(names=names, allow_duplicates=True), options.out)
