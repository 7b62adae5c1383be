"""What `start=` does not carry over."""

import json
from collections.abc import Mapping

from irtkit.fits.fit import Fit
from irtkit.models.model import Model
from irtkit.support.errors import listing, warn
from irtkit.support.faces import unwrap

_CONSTRAINTS = ("fixed", "equal", "priors", "mean", "sd", "covariance", "invariance", "free")
_USUAL = {"priors": "default", "invariance": "scalar"}


def warn_of_constraints_left_behind(
    start: Fit | Model | None, arguments: Mapping[str, object]
) -> list[str]:
    """`arguments` are those of the new fit. Gives the warning as a note too."""
    settings = start and unwrap(start.model if isinstance(start, Fit) else start).settings
    theirs = json.loads(settings)["arguments"] if settings else {}
    lost = [
        f"{name}=" for name in _CONSTRAINTS if name in theirs and _left_out(name, arguments[name])
    ]
    if not lost:
        return []
    note = (
        "start= gives only start values, so this fit lacks that model's constraints: "
        f"{listing(lost)}. To keep them, use refit(model, data)."
    )
    warn(note)
    return [note]


def _left_out(name: str, given: object) -> bool:
    if given is None:
        return name != "priors"  # priors=None asks for none
    return isinstance(given, str) and given == _USUAL.get(name)
