"""The sampling errors that a linked model carries, so that a later link can allow for them.

To first order, the error of anything that links compute is a sum Σ_f R_f z_f over the fits f that
went into it. The z_f are independent standard normal vectors, so the covariance is Σ_f R_f R_f'. A
`Root` holds the matrices R_f. As each is kept under the name of its fit, two models that rest on
the same fit are known to be correlated, even if they were saved to different files.

An item's error has two terms: that of its estimate in the fit that it came from, and that of the
links which brought this fit to the model's scale. All items of a fit share the second term, so a
bank needs no matrix of all its items by all its items. `linking/carried_errors.py` computes both.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from irtkit.models.bank import Item
from irtkit.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Root:
    """The errors of `n_rows` quantities, as a matrix [quantity, element of z] for each fit.

    A fit that is not listed contributes nothing, and neither do the columns that a matrix lacks.
    """

    n_rows: int
    by_fit: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def stacked(cls, roots: Sequence["Root"]) -> "Root":
        """Return the errors of all these quantities, one below the other."""
        by_fit = {
            fit: np.vstack([root.padded(fit, width) for root in roots])
            for fit, width in _widths(roots).items()
        }
        return cls(sum(root.n_rows for root in roots), by_fit)

    def padded(self, fit: str, width: int) -> Floats:
        """Return a fit's matrix, filled up to this width with columns of zeros."""
        matrix = np.zeros((self.n_rows, width))
        if fit in self.by_fit:
            matrix[:, : self.by_fit[fit].shape[1]] = self.by_fit[fit]
        return matrix

    def mapped(self, linear_map: Callable[[Floats], Floats]) -> "Root":
        """Return the errors of a linear function of the quantities, which acts on rows."""
        n_rows = len(linear_map(np.zeros((self.n_rows, 0))))
        return Root(n_rows, {fit: linear_map(matrix) for fit, matrix in self.by_fit.items()})

    def times(self, jacobian: Floats) -> "Root":
        """Return the errors of the quantities that have these derivatives by the present ones."""
        return self.mapped(lambda matrix: jacobian @ matrix)

    def __getitem__(self, rows: slice) -> "Root":
        return self.mapped(lambda matrix: matrix[rows])

    def __add__(self, other: "Root") -> "Root":
        by_fit = {
            fit: self.padded(fit, width) + other.padded(fit, width)
            for fit, width in _widths([self, other]).items()
        }
        return Root(self.n_rows, by_fit)

    def __sub__(self, other: "Root") -> "Root":
        return self + other.mapped(np.negative)

    @property
    def covariance(self) -> Floats:
        covariance = np.zeros((self.n_rows, self.n_rows))
        for matrix in self.by_fit.values():
            covariance += matrix @ matrix.T
        return covariance


def _widths(roots: Iterable[Root]) -> dict[str, int]:
    """Return the most columns that any of these has for each fit."""
    widths: dict[str, int] = {}
    for root in roots:
        for fit, matrix in root.by_fit.items():
            widths[fit] = max(widths.get(fit, 0), matrix.shape[1])
    return widths


@dataclass(frozen=True, eq=False)
class ItemErrors:
    """The two terms of an item's error, on the scale of its model."""

    # The error of `Item.vector`, if the links were exact.
    estimate: Root
    # The error of the links, as the stretch ε and the shift η in θ → (1 + ε) θ + η.
    scale: Root
    # The item's number among the estimates of its fit, or None if it came from an exact Model.
    number: int | None = None
    # False if its fit could not identify it, or if it ran off to infinity.
    is_sound: bool = True

    @property
    def is_exact(self) -> bool:
        """Whether the item has no error but that of the links: it was fixed, or never in a Fit."""
        return not any(matrix.any() for matrix in self.estimate.by_fit.values())

    def is_same_estimate(self, other: "ItemErrors") -> bool:
        """Return whether both are one estimate of one fit, on whatever scales."""
        same_fit = self.estimate.by_fit.keys() == other.estimate.by_fit.keys()
        return same_fit and self.number == other.number and not self.is_exact


def item_key(item: Item) -> Hashable:
    """Return what tells an item from the others of its model, and from its versions in groups.

    The key has the parameters and no position. So it still holds in a short form or in one group's
    model, where a split item has its plain name, and it never holds for a changed item.
    """
    return item.unsplit_name, item.slopes, item.intercepts, item.asymptotes


@dataclass(frozen=True, eq=False)
class LinkErrors:
    """The errors of a model's items. An item that is not listed counts as exact."""

    by_key: Mapping[Hashable, ItemErrors] = field(default_factory=dict)
    # Whether one of the links behind the model took an anchor's parameters as exact.
    has_exact_anchors: bool = False

    def of(self, item: Item) -> ItemErrors:
        return self.by_key.get(item_key(item)) or ItemErrors(Root(len(item.vector())), Root(2))

    @property
    def fits(self) -> set[str]:
        """The names of the fits that the errors come from."""
        roots = {root for item in self.by_key.values() for root in (item.estimate, item.scale)}
        return set(_widths(roots))
