"""The design matrix of a latent regression, built from the right-hand side of a formula.

formulaic reads the formula. The optimizer does not work with the design matrix itself but with a
whitened one, x @ W, whose columns are orthonormal. The covariates' units and correlations then have
no bearing on the numerics. W times the whitened coefficients gives the user's coefficients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.regression.formula import ParsedFormula, unreadable
from irtkit.responses.covariates import clean_covariate
from irtkit.responses.keywords import MissingCodes
from irtkit.responses.names import Names
from irtkit.support.arrays import Floats, Ints
from irtkit.support.errors import InputError, counted, listing, warn

# A column is collinear if the columns before it leave at most this share of its norm unexplained.
_COLLINEARITY_TOLERANCE = 1e-7
# The most categories that a term may have, and the most if they have fewer than two rows each.
_MAX_CATEGORIES = 2000
_MAX_CATEGORIES_OF_FEW_ROWS = 100


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix, for those rows of the data that have every covariate."""

    x: Floats  # [row, column]
    names: list[str]  # the name of each column of x
    terms: Mapping[str, list[int]]  # the columns of x that belong to each term of the formula
    rows: Ints  # the position in the data of each row of x
    variables: frozenset[str]  # the columns of the data that the formula reads
    notes: tuple[str, ...] = ()  # on the covariates and the rows left out, already warned of

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame, missing: MissingCodes = None) -> "Design":
        """Evaluate a formula on the data. Its left-hand side must be empty or "theta".

        A row that lacks a covariate is left out before anything is computed from it. Otherwise
        `age > 65` would be False for an unknown age.
        """
        parsed = ParsedFormula.of(formula, frame.columns)
        finder = Names(list(frame.columns), "formula", "columns")
        column_of = {name: frame.columns[finder.one(name)] for name in parsed.columns}
        covariates, notes = _read_covariates(parsed, column_of, frame, missing)
        needed = [name for f in parsed.factors if not f.handles_gaps for name in f.columns]
        complete = _complete_rows(covariates, needed)
        _refuse_unusable_columns(parsed, complete)
        if len(complete) == 0:
            gaps = covariates[needed].isna().sum()
            raise InputError(
                f"{formula!r} leaves no row with all its covariates. {gaps.idxmax()} is missing "
                f"in {gaps.max():,} of {counted(len(frame), 'row')}. Leave it out."
            )
        matrix = _evaluate(formula, parsed, covariates, complete)
        if matrix.empty:
            raise InputError(
                f"{formula!r} leaves no term to estimate, or gives a number for no row. Check the "
                "formula and the values of its covariates."
            )

        spec = matrix.model_spec
        terms = {str(term): list(columns) for term, columns in spec.term_indices.items()}
        # A categorical covariate with a single value gets no column.
        constant_terms = [term for term, columns in terms.items() if not columns]
        if constant_terms:
            raise InputError(f"{listing(constant_terms)} is the same for everybody. Leave it out.")
        x = matrix.to_numpy(float)
        rows = matrix.index.to_numpy(np.int64)
        for row, column in np.argwhere(~np.isfinite(x))[:1]:
            raise InputError(
                f"{matrix.columns[column]} is infinite in row {frame.index[rows[row]]}. Correct it."
            )
        left_out = {
            "with a missing covariate": len(frame) - len(complete),
            "for which the formula gives no number": len(complete) - len(rows),
        }
        for reason, n_rows in left_out.items():
            if n_rows:
                notes.append(f"Left out: {counted(n_rows, 'row')} {reason}.")
                warn(notes[-1])
        return cls(
            x, list(matrix.columns), terms, rows, frozenset(column_of.values()), tuple(notes)
        )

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
                problem = f"is collinear with {listing(others)}"
            raise InputError(f"{self.names[k]} {problem}, among those who answered. Leave it out.")
        return np.linalg.inv(r)


def _read_covariates(
    parsed: ParsedFormula, column_of: Mapping[str, str], frame: pd.DataFrame, missing: MissingCodes
) -> tuple[pd.DataFrame, list[str]]:
    """Return the cleaned columns that the formula reads, indexed by position, and notes on them.

    `column_of` leads from each name in the formula, which the result keeps, to that in the data.
    """
    as_quantity = {name for f in parsed.factors if not f.is_categorical for name in f.columns}
    columns, notes = {}, []
    for name, column in column_of.items():
        if isinstance(frame[column], pd.DataFrame):
            raise InputError(f"Several columns are called {name}. Rename them.")
        may_be_quantity = name in as_quantity
        cleaned, column_notes = clean_covariate(
            frame[column], missing, frame.columns, may_be_quantity=may_be_quantity
        )
        columns[name] = cleaned.reset_index(drop=True)
        notes += column_notes
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame))), notes


def _complete_rows(covariates: pd.DataFrame, needed: Sequence[str]) -> pd.DataFrame:
    """Return the rows that have all the `needed` columns, in the dtypes that formulaic knows."""
    complete = covariates.dropna(subset=list(needed)).copy()
    for name, column in complete.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            complete[name] = column.cat.remove_unused_categories()
        elif column.dtype == "Int64":
            complete[name] = column.astype(float if column.hasnans else np.int64)
    return complete


def _refuse_unusable_columns(parsed: ParsedFormula, covariates: pd.DataFrame) -> None:
    """Refuse a name that the formula needs for itself, a date, and a term with too many columns."""
    reserved = {"Intercept"}.union(*(factor.functions for factor in parsed.factors))
    for name in reserved.intersection(parsed.columns):
        raise InputError(
            f"The formula uses {name} as a column, and needs that name itself. Rename the column."
        )
    for term, factors in parsed.terms.items():
        n_columns = 1
        for factor in factors:
            if not (factor.columns and (factor.is_column or factor.is_categorical)):
                continue
            column = covariates[factor.columns[0]]
            if factor.is_column and column.dtype.kind in "mM":
                raise InputError(
                    f"{column.name} holds dates or durations. Add a column with a number of days "
                    "or years, and use that."
                )
            if factor.is_categorical or not pd.api.types.is_numeric_dtype(column):
                n_columns *= column.nunique()
        looks_like_id = n_columns > max(_MAX_CATEGORIES_OF_FEW_ROWS, len(covariates) / 2)
        if looks_like_id or n_columns > _MAX_CATEGORIES:
            raise InputError(
                f"{term} has {n_columns:,} categories among {counted(len(covariates), 'row')}, "
                "too many to give each a coefficient. If it is an id, pass it as person= or "
                "cluster= to latent_regression. Otherwise join categories."
            )


def _evaluate(
    formula: str, parsed: ParsedFormula, covariates: pd.DataFrame, complete: pd.DataFrame
) -> pd.DataFrame:
    """Return formulaic's matrix for the `complete` rows, without any that give no number.

    As in R, a transform such as center(age) takes its mean from all who have an age, even from
    those who lack another covariate.
    """
    from formulaic import model_matrix

    try:
        with np.errstate(all="ignore"):
            learned: dict[str, object] = {}
            for factor in parsed.factors:
                if factor.is_column or factor.is_categorical or factor.handles_gaps:
                    continue
                available = _complete_rows(covariates[list(factor.columns)], factor.columns)
                if factor.columns and len(available) > len(complete):
                    alone = model_matrix(f"0 + {{{factor.text}}}", available, context={})
                    learned |= alone.model_spec.transform_state
            return model_matrix(
                parsed.right_hand_side, complete, context={}, transform_state=learned
            )
    except Exception as error:  # the user's Python can raise anything
        raise unreadable(formula, error) from None
