"""The covariance of marginal ML estimates, from the full observed information (Louis 1982).

The free parameters x have the covariance H⁻¹, where H is minus the Hessian of the log-likelihood
and any log priors. With sampling weights w it is the sandwich H⁻¹ (Σ w² g g') H⁻¹, over the
people's gradients g. With clusters or strata, the design's variance of Σ w g is in the middle.

The delta method takes that to the parameters that a fit stores, in the order of `Covariance`: all
groups' items, each population's means and covariances, and then any floors and ceilings.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irtkit.estimation.marginal.optimization.objective import Objective
from irtkit.estimation.marginal.row_scores import gradients_by_row
from irtkit.estimation.marginal.specification.constraints import ASYMPTOTES
from irtkit.estimation.marginal.specification.priors import EstimatedPrior
from irtkit.estimation.marginal.specification.shapes import SMALLEST_SHARE
from irtkit.fits.forms import Covariance
from irtkit.models.links import expit
from irtkit.quadrature.rule import mirror_upper_triangle
from irtkit.responses.encoded import Responses
from irtkit.support.arrays import Flags, Floats, Sparse
from irtkit.support.errors import ConvergenceWarning, warn
from irtkit.support.limits import ERRORS

# For the test of a conflict between prior and data: a chi-square on 1 df, at 5%.
_CONFLICT_CRITICAL_VALUE = 3.84


@dataclass(frozen=True, eq=False)
class MarginalErrors:
    """The `Uncertainty` of a marginal fit with the estimates x. It is computed on first use."""

    objective: Objective
    x: Floats
    sandwich: bool
    # The elements of x that are at a boundary or run off to infinity, with words that say which.
    # They get no standard error, and the others' errors take them as known.
    held: dict[int, str]
    responses: Responses

    def covariance(self) -> Covariance:
        """Return the covariance of the stored parameters, and warn if some are not identified."""
        return self._covariance

    @cached_property
    def _covariance(self) -> Covariance:
        """The result is cached here, so that a copy of the fit does not compute and warn again."""
        from scipy.sparse import vstack

        free = self.objective.free
        n_item_parameters = free.mapping.n_item_parameters
        ERRORS.check(n_item_parameters)
        x_covariance, unidentified = self.covariance_of_x()
        notes = []
        if unidentified:
            notes.append(
                "Not identified: the likelihood is flat, or has no maximum here, in parameters of "
                f"{free.name_items(unidentified)}, so they have no standard errors. Use a simpler "
                "model, fix parameters or constrain them to be equal, or add priors, items or "
                "people."
            )
            warn(notes[0], ConvergenceWarning)
        notes += self._prior_conflicts(x_covariance)

        # A stored parameter has no error if it depends on an element of x that has none.
        reasons = dict.fromkeys(unidentified, "not identified") | self.held
        entries = self._stored_jacobian().tocoo()
        moment_is_free = self._free_moments()
        without_error = {}
        for row, j, derivative in zip(
            entries.row.tolist(), entries.col.tolist(), entries.data, strict=True
        ):
            if j in reasons and derivative:
                is_fixed_moment = (
                    row >= n_item_parameters and not moment_is_free[row - n_item_parameters]
                )
                if not is_fixed_moment:
                    without_error[row] = reasons[j]
        jacobian = entries.tocsr()

        shares, share_jacobian = self._shares()
        for row, derivatives in enumerate(share_jacobian, start=jacobian.shape[0]):
            j = int(np.abs(derivatives).argmax())  # a small share is about x[j]²
            if self.x[j] ** 2 < SMALLEST_SHARE or j in reasons:
                without_error[row] = reasons.get(j, "at its boundary")
        if shares:
            jacobian = vstack([jacobian, share_jacobian], "csr")
        matrix = jacobian @ x_covariance @ jacobian.T
        return Covariance(matrix, without_error, tuple(notes), moment_is_free, shares)

    def _stored_jacobian(self) -> Sparse:
        """Return the derivatives by x of the stored item parameters and population moments.

        These differ from the mapping's natural parameters in two ways: asymptotes are
        probabilities and not logits, and a population has covariances and not their Cholesky root.
        """
        from scipy.sparse import diags_array

        mapping = self.objective.free.mapping
        natural = mapping.natural(self.x)
        item_parameters = natural[: mapping.n_item_parameters].reshape(len(mapping.normals), -1)
        item_derivatives = np.ones_like(item_parameters)  # [group, parameter]
        for family, _, places in mapping.layout.by_family:
            if family.asymptotes:
                asymptotes = places[:, -len(family.asymptotes) :]
                p = expit(item_parameters[:, asymptotes])
                item_derivatives[:, asymptotes] = p * (1 - p)
        diagonal = np.zeros(len(mapping.constant))
        diagonal[: item_derivatives.size] = item_derivatives.ravel()
        population_blocks = [
            (place, normal.moments_jacobian(natural[place]))
            for normal, place in zip(mapping.normals, mapping.populations, strict=True)
        ]
        stored_by_natural = diags_array(diagonal) + mapping.on_populations(population_blocks)
        return stored_by_natural @ mapping.natural_jacobian(self.x)

    def _prior_conflicts(self, x_covariance: Floats) -> Iterator[str]:
        """Yield a note for each prior on asymptotes that the data pull away from, all one way.

        This is Box's (1980) check. The statistic is the sum over the items of the log prior's
        gradient. With the prior's information c and the estimates' covariance V, its predictive
        variance is Σ c − c' V c.
        """
        for prior in self.objective.priors.components:
            elements = prior.elements
            if (
                prior.parameter not in ASYMPTOTES
                or isinstance(prior, EstimatedPrior)
                or len(elements) < 3
            ):
                continue
            _, gradient, information = prior.terms(self.x[elements])
            covariance = x_covariance[np.ix_(elements, elements)]
            variance = information.sum() - information @ covariance @ information
            if variance > 0 and gradient.sum() ** 2 > _CONFLICT_CRITICAL_VALUE * variance:
                direction = "lower" if gradient.sum() > 0 else "higher"
                yield (
                    f"The data put the {prior.parameter} {direction} than its prior does, which "
                    "biases the estimates and their confidence limits. To estimate the prior's "
                    f"centre from the items, use priors={{{prior.parameter!r}: 'estimated'}}."
                )

    def _shares(self) -> tuple[tuple[tuple[int, str], ...], Floats]:
        """Return the (group, name) of each estimated floor or ceiling, and its derivatives by x."""
        free, n_elements = self.objective.free, len(self.x)
        shares = []
        blocks = [np.empty((0, n_elements))]
        for g, (family, place) in enumerate(
            zip(free.density_families, free.shape_slices, strict=True)
        ):
            shares += [(g, name) for name in family.names if name != "smooth"]
            derivatives = family.share_jacobian(self.x[place])
            # The floor and the ceiling are the last elements of the group's shape.
            zeros_before, zeros_after = place.stop - len(derivatives), n_elements - place.stop
            blocks.append(np.pad(derivatives, [(0, 0), (zeros_before, zeros_after)]))
        return tuple(shares), np.vstack(blocks)

    def _free_moments(self) -> tuple[bool, ...]:
        """Flag which of each population's means, variances and covariances were estimated.

        The mapping holds the means, the SDs and then the covariances. The flags are for the means
        and then the lower triangle of the covariance matrix, by rows.
        """
        mapping = self.objective.free.mapping
        m = mapping.layout.n_factors
        depends_on_x = np.diff(mapping.linear.indptr) > 0
        flags = []
        for place in mapping.populations:
            means, sds, covariances = np.split(depends_on_x[place], [m, 2 * m])
            matrix = np.diag(sds)
            matrix[np.tril_indices(m, -1)] = covariances
            flags += [*means.tolist(), *matrix[np.tril_indices(m)].tolist()]
        return tuple(flags)

    @cached_property
    def gradients(self) -> Floats:
        """Each row's weighted gradient, as [row, element of x]."""
        return gradients_by_row(self.objective, self.x, self.responses)

    def covariance_of_x(self) -> tuple[Floats, list[int]]:
        """Return the covariance of x, and the elements that are not identified.

        The elements in `held` are taken as known, and have rows and columns of zeros.
        """
        size = len(self.x)
        kept = np.setdiff1d(np.arange(size), list(self.held))
        covariance = np.zeros((size, size))
        point = self.objective.at(self.x) if len(kept) else None
        if point is None:
            return covariance, []
        block: Any = np.ix_(kept, kept) if self.held else ...  # the ellipsis spares a copy
        information, meat = (matrix[block] for matrix in self.objective.information(point))
        # In units of the complete-data information, one limit on the eigenvalues suits all models.
        scale = 1 / np.sqrt(self.objective.fisher(point).diagonal()[kept])
        scales = np.outer(scale, scale)
        # An iteration that stops just beside a flat ridge leaves about this much curvature on it.
        precision = min(self.objective.quadrature.stopping_tolerance, 1e-5)
        min_eigenvalue = 3 * np.sqrt(precision / sum(self.objective.sizes))
        inverse, unidentified = _pseudo_inverse(information * scales, min_eigenvalue)
        inverse *= scales
        if self.sandwich:
            if self.responses.sampling:
                meat = self.responses.sampling.variance_of_total(self.gradients[:, kept])
            prior_information = np.maximum(self.objective.prior_information(self.x)[kept], 0)
            inverse = inverse @ (meat + np.diag(prior_information)) @ inverse
        covariance[block] = inverse
        return covariance, kept[unidentified].tolist()


def _pseudo_inverse(matrix: Floats, min_eigenvalue: float) -> tuple[Floats, Flags]:
    """Invert a symmetric matrix along the eigenvectors whose eigenvalues exceed `min_eigenvalue`.

    Also flag the elements that have a part in the other eigenvectors, and so are not identified.
    """
    from scipy.linalg import lapack

    cholesky, failed = lapack.dpotrf(matrix)
    if not failed:
        inverse = mirror_upper_triangle(lapack.dpotri(cholesky, overwrite_c=True)[0])
        # The norm bounds the inverse's largest eigenvalue, which spares computing any.
        if np.linalg.norm(inverse) < 1 / min_eigenvalue:
            return inverse, np.zeros(len(matrix), bool)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    curved = eigenvalues > min_eigenvalue
    root = eigenvectors[:, curved] / np.sqrt(eigenvalues[curved])
    unidentified = (eigenvectors[:, ~curved] ** 2).sum(axis=1) > 1e-4
    return root @ root.T, unidentified
