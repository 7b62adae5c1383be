"""The design matrix of a latent regression, built from the right-hand side of a formula.

formulaic reads the formula. The optimizer does not work with the design matrix itself but with a
whitened one, x @ W, whose columns are orthonormal. The covariates' units and correlations then have
no bearing on the numerics. W times the whitened coefficients gives the user's coefficients.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing

# A column is collinear if the columns before it leave at most this share of its norm unexplained.
_COLLINEARITY_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix, for those rows of the data that have every covariate."""

    x: Floats  # [row, column]
    names: list[str]  # the name of each column of x
    terms: Mapping[str, list[int]]  # the columns of x that belong to each term of the formula
    rows: Ints  # the position in the data of each row of x
    variables: frozenset[str]  # the columns of the data that the formula reads

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame) -> "Design":
        """Evaluate a formula on the data. Its left-hand side must be empty or "theta"."""
        from formulaic import model_matrix
        from formulaic.errors import FormulaicError

        if not isinstance(formula, str) or formula.rpartition("~")[0].strip() not in ("", "theta"):
            raise InputError(f"The formula must be like '~ arm + age', not {formula!r}.")
        right_hand_side = formula.rpartition("~")[2].strip() or "1"
        # With this index, the index of the matrix gives the positions of the rows that it kept.
        frame = frame.reset_index(drop=True)
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"):
                matrix = model_matrix(right_hand_side, frame, context={})
        except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
            raise InputError(
                f"The formula {formula!r} cannot be read: {error}. Check its columns, and put a "
                "name with spaces between backticks."
            ) from None
        if matrix.empty:
            raise InputError(f"{formula!r} leaves no term, or no row that has all its covariates.")

        spec = matrix.model_spec
        terms = {str(term): list(columns) for term, columns in spec.term_indices.items()}
        # A categorical covariate with a single value gets no column.
        constant_terms = [term for term, columns in terms.items() if not columns]
        if constant_terms:
            raise InputError(f"{listing(constant_terms)} is the same for everybody. Leave it out.")
        x = matrix.to_numpy(float)
        is_finite = np.isfinite(x).all(axis=0)
        if not is_finite.all():
            raise InputError(
                f"{listing(matrix.columns[~is_finite])} is infinite for some. Correct it."
            )
        rows = matrix.index.to_numpy(np.int64)
        variables = frozenset(map(str, spec.required_variables))
        return cls(x, list(matrix.columns), terms, rows, variables)

    def whitener(self, people: Floats) -> Floats:
        """Return the matrix W for which the columns of x @ W are orthonormal among these people.

        `people` is the weighted number of people behind each row. With their shares on the diagonal
        of P, (xW)' P (xW) = I. W is the inverse of R in the QR decomposition of √P x. Collinear
        columns are refused.
        """
        weighted = self.x * np.sqrt(people / people.sum())[:, None]
        n_columns = len(self.names)
        # With fewer rows than columns, the last rows of R stay 0.
        r = np.zeros((n_columns, n_columns))
        r[: len(weighted)] = np.linalg.qr(weighted, "r")
        norms = np.linalg.norm(r, axis=0)
        collinear = np.flatnonzero(np.abs(r.diagonal()) <= _COLLINEARITY_TOLERANCE * norms)
        if len(collinear):
            # Regress the first such column on those before it, to name the ones that explain it.
            k = collinear[0]
            contributions = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) * norms[:k]
            others = [self.names[j] for j in np.flatnonzero(contributions > 1e-5 * norms[k])]
            problem = "is the same for everybody"
            if set(others) - {"Intercept"}:
                problem = f"follows from {listing(others)}"
            raise InputError(f"{self.names[k]} {problem}, among those who answered. Leave it out.")
        return np.linalg.inv(r)
