"""The standard spelling of a code, so that 2, 2.0 and " 2" are one response, class or group."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from irtkit.responses.keywords import Code


def as_code(value: object) -> Code:
    """Return a response in its standard spelling: 2, 2.0 and " 2" all become 2.

    A missing or blank value becomes None.
    """
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        text = value.strip()
        try:
            # Python reads "1_0" as ten; nobody else does.
            value = text if "_" in text else float(text)
        except ValueError:
            value = text
        if isinstance(value, str):
            return value or None
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    return value


def as_codes(values: object) -> list[Code]:
    """Return a list of codes, from a single value or from a collection of values."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [as_code(value) for value in (values if several else [values])]  # type: ignore[attr-defined]
