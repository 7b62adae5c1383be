"""``irtkit plot``."""

import io
from argparse import Namespace
from collections.abc import Iterator

import irtkit as irt
from irtkit.reporting.irtfit_tables import read_frequencies
from irtkit.support.errors import InputError
from irtkit.support.files import write_for_user


def run(options: Namespace) -> Iterator[str]:
    if (suffix := options.out.suffix.lower()) not in (".png", ".pdf", ".svg"):
        raise InputError(
            f"The name of a picture must end in .png, .pdf or .svg, unlike {options.out}."
        )
    plot = irt.plot.category_fit(read_frequencies(options.file), items=options.items)
    plot.save(picture := io.BytesIO(), format=suffix[1:], dpi=150, verbose=False)
    write_for_user(options.out, picture.getvalue())
    yield f"Written: {options.out}"
