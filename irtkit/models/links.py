"""The logistic and the normal distribution function, on the log scale."""

import numpy as np

from irtkit.support.arrays import Floats

LINKS = ("logit", "probit")
# A logistic slope over a normal one that gives nearly the same curve.
LOGITS_PER_UNIT = {"logit": 1.0, "probit": 1.7}
# Beyond this logit a probability rounds to 0 or 1.
_LARGEST_LOGIT = 36.0


def log_cdf(z: Floats, link: str) -> Floats:
    if link == "logit":
        return np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))
    from scipy.special import log_ndtr

    return log_ndtr(z)


def log_pdf(z: Floats, link: str) -> Floats:
    return 2 * log_cdf(z, link) - z if link == "logit" else -(z**2 + np.log(2 * np.pi)) / 2


def log_pdf_slope(z: Floats, link: str) -> Floats:
    return -np.tanh(z / 2) if link == "logit" else -z


def expit(z: Floats) -> Floats:
    return np.exp(log_cdf(z, "logit"))


def logit(p: Floats) -> Floats:
    """Finite even at 0 and 1."""
    with np.errstate(divide="ignore"):
        return np.clip(np.log(p) - np.log1p(-p), -_LARGEST_LOGIT, _LARGEST_LOGIT)
