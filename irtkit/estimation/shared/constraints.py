"""The warning that `start=` supplies start values only, and not the earlier fit's constraints."""

import json
from collections.abc import Mapping

from irtkit.fits.fit import Fit
from irtkit.models.model import Model
from irtkit.support.errors import listing, warn
from irtkit.support.faces import unwrap

_CONSTRAINTS = ("fixed", "equal", "priors", "mean", "sd", "covariance", "invariance", "free")
# The other constraints default to None.
_DEFAULTS = {"priors": "default", "invariance": "scalar"}


def warn_of_constraints_left_behind(
    start: Fit | Model | None, arguments: Mapping[str, object]
) -> list[str]:
    """Warn if `start` was fitted with constraints that the new fit's `arguments` leave out.

    Returns the notes for the new fit: the text of the warning, or none.
    """
    if not start:
        return []
    model = start.model if isinstance(start, Fit) else start
    settings = unwrap(model).settings
    earlier_arguments = json.loads(settings)["arguments"] if settings else {}
    lost = [
        f"{name}="
        for name in _CONSTRAINTS
        if name in earlier_arguments and _is_default(name, arguments[name])
    ]
    if not lost:
        return []
    note = (
        "start= gives only start values, so this fit lacks that model's constraints: "
        f"{listing(lost)}. To keep them, use refit(model, data)."
    )
    warn(note)
    return [note]


def _is_default(name: str, value: object) -> bool:
    if value is None:
        return name != "priors"  # priors=None is a choice: it asks for no priors
    return isinstance(value, str) and value == _DEFAULTS.get(name)
