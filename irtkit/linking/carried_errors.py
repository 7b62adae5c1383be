"""Carrying the sampling errors of fits through links, by the delta method.

`models/link_errors.py` says how the errors are held. This file takes them from a Fit, moves them to
the base's scale together with the items, and adds the error of the link itself.
"""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from irtkit.fits.record import FitRecord
from irtkit.fits.source import Calibration
from irtkit.models.bank import Bank, Item
from irtkit.models.link_errors import ItemErrors, LinkErrors, Root, item_key
from irtkit.models.record import ModelRecord
from irtkit.support.arrays import Floats

# The reasons in `Covariance.unknown` that disqualify an item as an anchor.
_NO_ESTIMATE = ("not identified", "runs off to infinity")
# Constraints make a covariance singular. It has a Cholesky factor once each variance has grown by
# this share.
_RIDGE = 1e-12


def errors_of(calibration: Calibration) -> LinkErrors:
    """Return the errors of a Fit's items, or those that a Model carries from earlier links."""
    if not isinstance(calibration, FitRecord):
        return calibration.link_errors
    estimates = _distinct_estimates(calibration.model)
    unsound = {j for j, why in calibration.covariance.unknown.items() if why in _NO_ESTIMATE}
    rows: list[int] = []
    derivatives: list[float] = []
    for item, item_rows in estimates:
        rows += item_rows
        # A Fit's covariance is of the asymptotes p, but the vector holds their logits. The delta
        # method converts it, with d logit(p) / dp = 1 / (p − p²).
        derivatives += [1] * (len(item.slopes) + item.max_score)
        derivatives += [1 / max(p - p * p, 1e-3) for p in item.asymptotes]
    scaling = np.where(np.isin(rows, list(unsound)), 0, derivatives)
    covariance = np.nan_to_num(calibration.covariance.matrix[np.ix_(rows, rows)])
    root = _triangular_root(covariance * scaling * scaling[:, None])

    name, no_links = fit_name(calibration.model), Root(2)
    by_key = {}
    stop = 0
    for number, (item, item_rows) in enumerate(estimates):
        start, stop = stop, stop + len(item_rows)
        estimate = Root(len(item_rows), {name: root[start:stop, :stop].copy()})
        is_sound = unsound.isdisjoint(item_rows)
        by_key[item_key(item)] = ItemErrors(estimate, no_links, number, is_sound)
    return LinkErrors(by_key)


def fit_name(model: ModelRecord) -> str:
    """Return a digest of a fit's estimates, which is the same whenever the fit is repeated."""
    vector = np.concatenate([group.bank.vector for group in model.groups])
    text = " ".join(f"{value:z.6f}" for value in vector)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _distinct_estimates(model: ModelRecord) -> list[tuple[Item, range]]:
    """Return each item with its rows in the fit's `Covariance`; only once if groups share it."""
    estimates = {}
    stop = 0
    for group in model.groups:
        for item, size in zip(group.bank.items, np.diff(group.bank.layout.bounds), strict=True):
            start, stop = stop, stop + size
            if item.name not in group.placeholders and item_key(item) not in estimates:
                estimates[item_key(item)] = item, range(start, stop)
    return list(estimates.values())


def _triangular_root(covariance: Floats) -> Floats:
    """Return the lower triangular R with R R' = `covariance`. A fixed parameter has zeros.

    Unlike eigenvectors it is unique, so the same fit gives the same R on any machine.
    """
    free = np.flatnonzero(covariance.diagonal() > 0)
    sds = np.sqrt(covariance.diagonal()[free])
    correlations = covariance[np.ix_(free, free)] / sds / sds[:, None]
    ridge = _RIDGE * np.eye(len(free))
    try:
        factor = np.linalg.cholesky(correlations + ridge)
    except np.linalg.LinAlgError:
        # Rounding, or a fit that stopped short of its maximum, left a negative eigenvalue.
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        repaired = (eigenvectors * eigenvalues.clip(0)) @ eigenvectors.T
        factor = np.linalg.cholesky(repaired + ridge * max(1, eigenvalues[-1]))
    root = np.zeros(covariance.shape)
    root[np.ix_(free, free)] = sds[:, None] * factor
    return root


def vector_errors(bank: Bank, errors: Sequence[ItemErrors]) -> Root:
    """Return the whole error of `bank.vector`: that of the estimates plus that of the links."""
    jacobian = vector_by_scale(bank)
    blocks = np.split(jacobian, bank.layout.bounds[1:-1])
    pairs = zip(errors, blocks, strict=True)
    return Root.stacked([item.estimate + item.scale.times(block) for item, block in pairs])


def vector_by_scale(bank: Bank) -> Floats:
    """Return the derivatives of `bank.vector` by ε and η in θ → (1 + ε) θ + η, as [parameter, 2].

    A slope a becomes a / (1 + ε), and an intercept d becomes d − a η / (1 + ε).
    """
    layout = bank.layout
    slopes = layout.slope_positions[:, 0]
    offset, slope_of_offset, multiple = layout.shift
    jacobian = np.zeros((layout.size, 2))
    jacobian[slopes, 0] = -bank.vector[slopes]
    jacobian[offset, 1] = -multiple * bank.vector[slope_of_offset]
    return jacobian


def rescaled_errors(bank: Bank, errors: Root, slope: float, intercept: float) -> Root:
    """Return the errors of `bank.vector` on the scale slope × θ + intercept, if that is exact."""
    layout = bank.layout
    offset, slope_of_offset, multiple = layout.shift

    def rescale(matrix: Floats) -> Floats:
        rescaled = matrix.copy()
        rescaled[offset] -= multiple[:, None] * matrix[slope_of_offset] * intercept / slope
        rescaled[layout.slope_positions[:, 0]] /= slope
        return rescaled

    return errors.mapped(rescale)


def scale_errors(constants: Root, slope: float, intercept: float) -> Root:
    """Turn the errors dA and dB of a link's constants into the stretch ε and the shift η.

    θ* = A θ + B is off by θ dA + dB, which is ε θ* + η with ε = dA / A and η = dB − B ε.
    """
    return constants.times(np.array([[1 / slope, 0], [-intercept / slope, 1]]))


def linked_errors(
    new: ModelRecord, linked: ModelRecord, slope: float, intercept: float, constants: Root
) -> dict[Hashable, ItemErrors]:
    """Return the errors of the items of `linked`, which is `new` on the scale A θ + B.

    `constants` has the errors of the slope A and the intercept B. The stretch ε and the shift η of
    earlier links become ε and A η − B ε on the new scale, and are added to those of this link.
    """
    link_error = scale_errors(constants, slope, intercept)
    to_new_scale = np.array([[1, 0], [-intercept, slope]])

    @cache
    def moved(scale: Root) -> Root:
        return scale.times(to_new_scale) + link_error if scale.by_fit else link_error

    by_key = {}
    for before, after in zip(new.groups, linked.groups, strict=True):
        for item, linked_item in zip(before.bank.items, after.bank.items, strict=True):
            if item_key(linked_item) not in by_key:
                entry = new.link_errors.of(item)
                estimate = rescaled_errors(Bank((item,)), entry.estimate, slope, intercept)
                by_key[item_key(linked_item)] = replace(
                    entry, estimate=estimate, scale=moved(entry.scale)
                )
    return by_key
