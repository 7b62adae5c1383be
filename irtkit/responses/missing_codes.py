"""Telling whether a value looks like a code for no response, so that a message may offer it as one.

Users paste the `missing=` that a message shows. If it held a real value, such as the age band
"10-11" or the label "Strongly agree", they would lose those responses without another word.
"""

import math
import re

from irtkit.responses.keywords import Code

# 7, 8 and 9, and longer codes such as 77, 88, 98, 99 and 999.
_CUSTOMARY_NUMBER = re.compile(r"[789]|9+\d|66+|77+|88+")
_CUSTOMARY_TEXT = re.compile(
    r"""[\W_]+ | \#\D.* | \.[a-z] | x+  # marks, a spreadsheet's errors, and Stata's .a to .z
    | n\W?[adr]\W? | d\W?k\W? | nan | null
    | .*\b(missing|refus|declin|skip|omit|unknown|unanswered|blank|prefer\ not|do(n\W?t|\ not)\ know
          |no\ (answer|response|opinion)|not\ (answered|applicable|asked|reached)).*""",
    re.IGNORECASE | re.VERBOSE,
)


def looks_like_no_response(code: Code) -> bool:
    """Return whether this is a customary code for no response, such as -1, 99, "?" or "refused"."""
    if isinstance(code, str):
        return _CUSTOMARY_TEXT.fullmatch(code) is not None
    if isinstance(code, int):
        return code < 0 or _CUSTOMARY_NUMBER.fullmatch(str(code)) is not None
    return isinstance(code, float) and (math.isinf(code) or set(str(code)) <= set("-9."))


def looks_like_quantity(code: Code) -> bool:
    """Return whether this is text that states an amount, such as "10-11", "65+" or "3 or more"."""
    has_digit = isinstance(code, str) and any(character.isdigit() for character in code)
    return has_digit and not looks_like_no_response(code)
