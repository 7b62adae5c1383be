"""The link functions: the logistic and the normal distribution, on the log scale.

`link` is "logit" or "probit". F is the distribution function, and f its density.
"""

import numpy as np

from irtkit.support.arrays import Floats

LINKS = ("logit", "probit")
# The scaling constant D: a slope under the link, times this, is the logistic slope that gives
# nearly the same curve.
LOGITS_PER_UNIT = {"logit": 1.0, "probit": 1.7}
# Beyond this logit a probability rounds to 0 or 1.
_LARGEST_LOGIT = 36.0


def log_cdf(z: Floats, link: str) -> Floats:
    """Return log F(z), without overflow or underflow in either tail."""
    if link == "logit":
        return np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))
    from scipy.special import log_ndtr

    return log_ndtr(z)


def log_pdf(z: Floats, link: str) -> Floats:
    """Return log f(z)."""
    if link == "logit":
        # f(z) = F(z) F(−z) = F(z)² exp(−z).
        return 2 * log_cdf(z, link) - z
    return -(z**2 + np.log(2 * np.pi)) / 2


def log_pdf_derivative(z: Floats, link: str) -> Floats:
    """Return d log f / dz, which is f'(z) / f(z)."""
    return -np.tanh(z / 2) if link == "logit" else -z


def expit(z: Floats) -> Floats:
    """Return the logistic function, 1 / (1 + exp(−z))."""
    return np.exp(log_cdf(z, "logit"))


def logit(p: Floats) -> Floats:
    """Return log(p / (1 − p)), clipped so that it is finite even at 0 and 1."""
    with np.errstate(divide="ignore"):
        return np.clip(np.log(p) - np.log1p(-p), -_LARGEST_LOGIT, _LARGEST_LOGIT)
