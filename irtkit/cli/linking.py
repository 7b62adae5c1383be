"""The commands ``irtkit link`` and ``irtkit crosswalk``, which each take two models.

Each reads its two files, and calls the library's function of the same name.
"""

from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.cli.inputs import flag_values, read_two_models
from irtkit.cli.messages import summary_text
from irtkit.cli.outputs import check_output, output_table
from irtkit.support.errors import InputError


def run_link(options: Namespace) -> Iterator[str]:
    """Put a new model on the scale of a base model, and yield the text to print.

    --out saves the transformed new model, and --bank one model with the items of both.
    """
    outputs = flag_values(options, "out", "bank")
    for path in outputs.values():
        check_output(options, path, "A model is", ".json")
    if options.out and options.out == options.bank:
        raise InputError("--out and --bank are the same file. Choose two names.")
    anchors = _parse_anchors(options.anchors)
    new, base = read_two_models(options)
    keywords = flag_values(options, "method", "grid", "purify")
    result = irt.link(new, base, anchors=anchors, **keywords)
    yield summary_text(result)
    for flag, path in outputs.items():
        model = result.bank if flag == "bank" else result.model
        model.save(path)
        yield f"Written: {path}"


def _parse_anchors(text: str | None) -> str | dict[str, str] | None:
    """Turn "A=B,C" into {"A": "B", "C": "C"}, from new names to base names.

    Text without "=" is a plain list of items, which `link` reads itself.
    """
    if not text or "=" not in text:
        return text
    anchors = {}
    for word in text.split(","):
        new_name, _, base_name = word.strip().partition("=")
        anchors[new_name] = base_name or new_name
    return anchors


def run_crosswalk(options: Namespace) -> Iterator[str]:
    """Convert each sum score on one form to its equivalent on another, as a CSV table."""
    check_output(options, options.out, "The table is", ".csv")
    source, target = read_two_models(options)
    table = irt.crosswalk(source, target, **flag_values(options, "items", "target_items", "method"))
    yield output_table(table.reset_index(), options.out)
