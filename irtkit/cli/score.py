"""``irtkit score``."""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import read_data, read_model, refuse_overwriting, response_keywords
from irtkit.io.csv_text import csv_text
from irtkit.support.errors import InputError, counted
from irtkit.support.files import write_for_user


def run(options: Namespace) -> Iterator[str]:
    if options.out:
        refuse_overwriting(options, [options.out])
        if options.out.suffix.lower() not in (".csv", ".txt", ""):
            raise InputError(f"Scores are written as CSV. End the name {options.out} in .csv.")
    data = read_data(options)
    model, keywords = read_model(options, data), response_keywords(options)
    scores = irt.score(model, data, method=options.method, group=options.group, **keywords)
    names = [name or "row" for name in scores.index.names]
    text = csv_text(scores.reset_index(names=names, allow_duplicates=True))
    if options.out:
        write_for_user(options.out, text.encode())
    yield (
        f"Written: {options.out}, {counted(len(scores), 'row')}"
        if options.out
        else text.rstrip("\n")
    )
