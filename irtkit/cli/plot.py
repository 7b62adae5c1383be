"""The command ``irtkit plot``: draw observed against expected responses from a _freq table.

The table comes from an earlier ``irtkit analyze`` or from the SAS macro IRTFIT, so no model is
fitted or read.
"""

import io
from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.reporting.irtfit_tables import read_frequencies
from irtkit.support.errors import InputError
from irtkit.support.files import check_writable, write_for_user


def run(options: Namespace) -> Iterator[str]:
    """Write the picture, and yield a line that says so."""
    suffix = options.out.suffix.lower()
    if suffix not in (".png", ".pdf", ".svg"):
        raise InputError(
            f"The name of a picture must end in .png, .pdf or .svg, but {options.out} does not."
        )
    check_writable(options.out)
    plot = irt.plot.category_fit(read_frequencies(options.file), items=options.items)
    picture = io.BytesIO()
    plot.save(picture, format=suffix.removeprefix("."), dpi=150, verbose=False)
    write_for_user(options.out, picture.getvalue())
    yield f"Written: {options.out}"
