"""The right-hand side of a formula as a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, listing

_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class Design:
    x: Floats  # [row, column]
    names: list[str]
    terms: Mapping[str, list[int]]  # the columns of each
    rows: Ints  # of the data: those with every covariate
    variables: frozenset[str]  # the columns that the formula reads

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame) -> "Design":
        from formulaic import model_matrix
        from formulaic.errors import FormulaicError

        if not isinstance(formula, str) or formula.rpartition("~")[0].strip() not in ("", "theta"):
            raise InputError(f"The formula must be like '~ arm + age', not {formula!r}.")
        frame = frame.reset_index(drop=True)
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"):
                matrix = model_matrix(formula.rpartition("~")[2].strip() or "1", frame, context={})
        except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
            raise InputError(
                f"The formula {formula!r} cannot be read: {error}. Check its columns, and put a "
                "name with spaces between backticks."
            ) from None
        if matrix.empty:
            raise InputError(f"{formula!r} leaves no term, or no row that has all its covariates.")
        terms = {str(term): list(own) for term, own in matrix.model_spec.term_indices.items()}
        if constant := [term for term, columns in terms.items() if not columns]:
            raise InputError(f"{listing(constant)} is the same for everybody. Leave it out.")
        x = matrix.to_numpy(float)
        if not (finite := np.isfinite(x).all(axis=0)).all():
            raise InputError(
                f"{listing(matrix.columns[~finite])} is infinite for some. Correct it."
            )
        rows, variables = matrix.index.to_numpy(np.int64), matrix.model_spec.required_variables
        return cls(x, list(matrix.columns), terms, rows, frozenset(map(str, variables)))

    def whitener(self, people: Floats) -> Floats:
        """W, so that x @ W has uncorrelated columns of mean square 1 among these people."""
        weighted = self.x * np.sqrt(people / people.sum())[:, None]
        r = np.zeros((len(self.names),) * 2)
        r[: len(weighted)] = np.linalg.qr(weighted, "r")
        lengths = np.linalg.norm(r, axis=0)
        for k in np.flatnonzero(np.abs(r.diagonal()) <= _COLLINEAR * lengths)[:1]:
            parts = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) * lengths[:k]
            others = [self.names[j] for j in np.flatnonzero(parts > 1e-5 * lengths[k])]
            problem = "is the same for everybody"
            if set(others) - {"Intercept"}:
                problem = f"follows from {listing(others)}"
            raise InputError(f"{self.names[k]} {problem}, among those who answered. Leave it out.")
        return np.linalg.inv(r)
