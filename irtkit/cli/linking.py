"""``irtkit link`` and ``irtkit crosswalk``."""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import given, read_models
from irtkit.cli.messages import printed
from irtkit.cli.outputs import check_output, table_output
from irtkit.support.errors import InputError


def run_link(options: Namespace) -> Iterator[str]:
    for path in given(options, "out", "bank").values():
        check_output(options, path, "A model is", ".json")
    if options.out and options.out == options.bank:
        raise InputError("--out and --bank are the same file. Choose two names.")
    anchors = options.anchors
    if anchors and "=" in anchors:
        pairs = [word.strip().partition("=") for word in anchors.split(",")]
        anchors = {own: other or own for own, _, other in pairs}
    found = irt.link(
        *read_models(options), anchors=anchors, **given(options, "method", "grid", "purify")
    )
    yield printed(found)
    for flag, path in given(options, "out", "bank").items():
        (found.bank if flag == "bank" else found.model).save(path)
        yield f"Written: {path}"


def run_crosswalk(options: Namespace) -> Iterator[str]:
    check_output(options, options.out, "The table is", ".csv")
    table = irt.crosswalk(
        *read_models(options), **given(options, "items", "target_items", "method")
    )
    yield table_output(table.reset_index(), options.out)
