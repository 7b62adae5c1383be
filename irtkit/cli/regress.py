"""The command `irtkit regress`."""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import given, read_data, read_model, refuse_overwriting, response_keywords
from irtkit.cli.messages import printed
from irtkit.io.csv_text import csv_text
from irtkit.support.errors import InputError
from irtkit.support.files import write_for_user


def run(options: Namespace) -> Iterator[str]:
    if options.out:
        refuse_overwriting(options, [options.out])
        if options.out.suffix.lower() != ".csv":
            raise InputError(f"The table is written as CSV. End the name {options.out} in .csv.")
    data = read_data(options)
    design = given(options, "weights", "cluster", "strata", "person", "group")
    result = irt.latent_regression(
        read_model(options, data), data, options.formula, **design, **response_keywords(options)
    )
    yield printed(result)
    if options.out:
        write_for_user(options.out, csv_text(result.table.reset_index()).encode())
        yield f"Written: {options.out}"
