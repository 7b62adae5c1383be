"""The library's column names, in words for a page."""

import re
from collections.abc import Callable

_WORDS = {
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
    "gamma": "Item-rest gamma",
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
    "reliable_share": "Share measured reliably",
}
_PATTERNS: dict[str, Callable[..., str]] = {
    r"p_(bootstrap|familywise)_(.+)": lambda kind, of: f"{_WORDS['p_' + kind]} of {of}",
    r"p_(.+)_holm": lambda of: f"Holm's p of {of}",
    r"(p|df)_(.+)": lambda what, of: f"{what} of {of}",
    r"se_(.+)": lambda of: f"SE of {of}",
    r"n_(items|parameters|cells)": str.capitalize,
    r"(threshold|intercept|slope|category|item|code)(\d+)": lambda what, k: (
        f"{what.capitalize()} {k}"
    ),
}


def in_words(name: str) -> str:
    """Only the library's own names are passed, so that no item's name changes."""
    if name in _WORDS:
        return _WORDS[name]
    words = name[:1].upper() + name[1:]
    for pattern, write in _PATTERNS.items():
        if match := re.fullmatch(pattern, name):
            words = write(*match.groups())
            break
    return re.sub(r"\b([XG])2\b", r"\1²", words.replace("_", " ")).replace(" sd", " SD")
