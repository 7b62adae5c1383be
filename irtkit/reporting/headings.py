"""The headings of a report's tables: the library's column names, put into words.

For example, "p_holm" becomes "Holm's p", and "df_X2" becomes "df of X²". A workbook does not use
these, and keeps the library's names.
"""

import re
from collections.abc import Callable

_HEADINGS = {
    "n": "People",
    "se": "SE",
    "sd": "SD",
    "df": "df",
    "min": "Lowest",
    "max": "Highest",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "p_value": "p",
    "p_holm": "Holm's p",
    "p_bootstrap": "Bootstrap p",
    "p_familywise": "Family-wise p",
    "p_monotone": "Adjusted p",
    "p_X2_unadjusted": "p of X² without df adjustment",
    "rmsea": "RMSEA",
    "rmse": "RMSE",
    "loglik": "Log-likelihood",
    "residual_corr": "Excess correlation",
    "item_total": "Item-total correlation",
    "item_rest": "Item-rest correlation",
    "alpha_without": "Alpha without it",
    "point_measure": "Point-measure correlation",
    "r_rest": "Option-rest correlation",
    "gamma": "Gamma",
    "gamma_expected": "Expected gamma",
    "gamma_residual": "Excess gamma",
    "lz": "lz",
    "lz_star": "lz*",
    "code_sum": "Sum of the codes",
    "score_shift": "Shift in scores",
    "other": "Other item or covariate",
    "max_score": "Highest score",
    "difference_adjusted": "Adjusted difference",
    "person_mean": "People's mean",
    "person_sd": "People's SD",
    "threshold_mean": "Mean threshold",
    "threshold_min": "Lowest threshold",
    "threshold_max": "Highest threshold",
    "offset": "Offset in SDs",
    "n_ratings": "Ratings",
    "n_levels": "Levels",
    "reliable_share": "Share measured reliably",
}
# Families of names. Each function makes the heading from the groups of its regular expression. The
# first that matches is used, so the more specific ones come first.
_PATTERNS: dict[str, Callable[..., str]] = {
    r"p_(bootstrap|familywise)_(.+)": lambda kind, statistic: (
        f"{_HEADINGS['p_' + kind]} of {statistic}"
    ),
    r"p_(.+)_holm": lambda statistic: f"Holm's p of {statistic}",
    r"(p|df)_(.+)": lambda quantity, statistic: f"{quantity} of {statistic}",
    r"se_(.+)": lambda estimate: f"SE of {estimate}",
    r"n_(items|parameters|cells)": str.capitalize,
    r"(threshold|intercept|slope|category|item|code)(\d+)": lambda noun, number: (
        f"{noun.capitalize()} {number}"
    ),
}


def in_words(name: str) -> str:
    """Return the heading for one of the library's column names.

    A name that is neither listed nor of a known family gets a capital, and spaces for its
    underscores. The user's names must not change, so `Style.heading` does not pass them here.
    """
    if name in _HEADINGS:
        return _HEADINGS[name]
    heading = name[:1].upper() + name[1:]
    for pattern, make_heading in _PATTERNS.items():
        match = re.fullmatch(pattern, name)
        if match:
            heading = make_heading(*match.groups())
            break
    heading = heading.replace("_", " ")
    heading = re.sub(r"\b([XG])2\b", r"\1²", heading)
    return heading.replace(" sd", " SD")
