"""What a regression formula reads, and whether it is safe to evaluate.

formulaic splits a formula into terms, and each term into factors. A factor is the name of a column,
or a piece of Python such as `I(age > 65)` or `np.log(dose)`. Nothing in this file evaluates one.

A formula that the user types may hold any Python, as in statsmodels. One that comes from a saved
file must first pass `refuse_code`, because such files go from hand to hand.
"""

import ast
import builtins
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

from irtkit.responses.names import Names
from irtkit.support.errors import InputError, listing

# The functions that a formula from a file may call. Each only computes with its arguments.
_TRANSFORMS = ("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_ARITHMETIC = ("log", "log2", "log10", "exp", "exp2")
_NUMPY_FUNCTIONS = (
    *_ARITHMETIC,
    *("log1p", "sqrt", "square", "power", "abs", "sign", "floor", "ceil", "round", "sin", "cos"),
    *("minimum", "maximum", "clip", "where"),
)
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly")
_SAFE_NAMES = frozenset(
    [
        *_TRANSFORMS,
        *_ARITHMETIC,
        *("exp10", "abs", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
        *(f"np.{name}" for name in _NUMPY_FUNCTIONS),
        *(f"contr.{name}" for name in _CONTRASTS),
    ]
)
# The parts of Python's grammar that hold only numbers, text and operators.
_SAFE_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
# A factor that calls one of these says for itself what a missing value means.
_GAP_HANDLERS = frozenset(["fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"])


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor of a formula, with the columns of the data that it reads."""

    text: str
    columns: tuple[str, ...]  # as the formula writes them, which may be in another letter case
    is_column: bool  # whether it is just the name of a column
    is_categorical: bool = False  # whether it is C(column), with or without contrasts
    handles_gaps: bool = False
    functions: frozenset[str] = frozenset()  # the names that it uses as functions or modules
    unsafe_part: str | None = None  # the first part that a formula from a file may not have


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """The right-hand side of a formula, and the factors of each of its terms."""

    right_hand_side: str
    terms: dict[str, list[Factor]]

    @classmethod
    def of(cls, formula: object, columns: Collection[Hashable]) -> "ParsedFormula":
        """Parse a formula whose left-hand side is empty or "theta", for data with these columns."""
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

        if not isinstance(formula, str) or formula.rpartition("~")[0].strip() not in ("", "theta"):
            raise InputError(f"The formula must be like '~ arm + age', not {formula!r}.")
        right_hand_side = formula.rpartition("~")[2].strip() or "1"
        names = [name for name in columns if isinstance(name, str)]
        try:
            # In a formula, "." stands for all the available columns.
            context = {"__formulaic_variables_available__": names}
            parsed = Formula.from_spec(right_hand_side, context=context)
            if not isinstance(parsed, SimpleFormula):
                raise InputError(
                    f"The formula {formula!r} has a |, which is not supported. For repeated "
                    "measurements use person=, and for people within sites cluster= or C(site)."
                )
            terms = {
                str(term): [
                    _read_factor(factor.expr, factor.eval_method.value, names)
                    for factor in term.factors
                ]
                for term in parsed
            }
        except InputError:
            raise
        except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError) as error:
            raise unreadable(formula, error) from None
        return cls(right_hand_side, terms)

    @property
    def factors(self) -> list[Factor]:
        """Every factor, once."""
        return list(
            {factor.text: factor for term in self.terms.values() for factor in term}.values()
        )

    @property
    def columns(self) -> list[str]:
        """Every column that the formula reads, once."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


def unreadable(formula: str, error: Exception) -> InputError:
    """Return the error for a formula that formulaic could not parse or evaluate."""
    return InputError(
        f"The formula {formula!r} cannot be read: {str(error).rstrip('.')}. Check its columns, and "
        "put a name with spaces or dots between backticks."
    )


def refuse_code(formula: object, columns: Collection[Hashable]) -> None:
    """Refuse a formula with anything but these columns, numbers, text, operators and transforms."""
    for factor in ParsedFormula.of(formula, columns).factors:
        if factor.unsafe_part is not None:
            raise InputError(
                f"The saved model's formula has {factor.unsafe_part!r}, which is neither a column "
                f"of the data nor a transform such as {listing(_TRANSFORMS[:2])} or center. For "
                "safety, irtkit does not run Python code from a file. If you have read the formula "
                f"and trust it, pass it yourself as regression=. It is {formula!r}."
            )


def _read_factor(text: str, kind: str, columns: Sequence[str]) -> Factor:
    """Describe a factor, whose `kind` is formulaic's "literal", "lookup" or "python"."""
    from formulaic.utils.code import sanitize_variable_names

    if kind == "literal":
        return Factor(text, (), is_column=False)
    if kind == "lookup":
        Names(columns, "formula", "columns").one(text)  # refuses a name that the data lack
        return Factor(text, (text,), is_column=True)

    # Names between backticks are replaced by valid Python names, as formulaic does to evaluate.
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(text, {}, aliases), mode="eval").body

    def column_of(node: ast.AST) -> str | None:
        """Return the column that a node stands for: a name, or Q("name")."""
        if isinstance(node, ast.Name):
            name = aliases.get(node.id, node.id)
        elif _calls(node, "Q") and isinstance(_first_argument(node), ast.Constant):
            name = ast.literal_eval(ast.unparse(_first_argument(node)))
        else:
            return None
        if name in columns:
            return str(name)
        # Letter case is ignored, unless the name as it is written means something in Python.
        if not isinstance(name, str) or name in _SAFE_NAMES or hasattr(builtins, name):
            return None
        return None if Names(columns, "formula").find(name) is None else name

    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    modules = [node.value for node in attributes if ast.unparse(node.value) in ("np", "contr")]
    functions = [node for node in (*called, *modules) if isinstance(node, ast.Name)]
    read = [column_of(node) for node in nodes if node not in functions]

    def unsafe_parts(node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Name | ast.Attribute):
            is_column = node not in called and column_of(node) is not None
            if not (is_column or ast.unparse(node) in _SAFE_NAMES):
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) not in _SAFE_NAMES:
            yield ast.unparse(node.func)
        elif _calls(node, "Q") and column_of(node) is None:
            yield ast.unparse(node)
        elif isinstance(node, (ast.Call, *_SAFE_SYNTAX)):
            for child in ast.iter_child_nodes(node):
                yield from unsafe_parts(child)
        else:
            yield ast.unparse(node)

    return Factor(
        text,
        tuple(dict.fromkeys(name for name in read if name is not None)),
        is_column=_calls(tree, "Q"),
        is_categorical=_calls(tree, "C") and column_of(_first_argument(tree)) is not None,
        handles_gaps=any(node.attr in _GAP_HANDLERS for node in attributes),
        functions=frozenset(node.id for node in functions),
        unsafe_part=next(unsafe_parts(tree), None),
    )


def _calls(node: ast.AST, function: str) -> bool:
    """Return whether the node calls the function of this name, with at least one argument."""
    return isinstance(node, ast.Call) and ast.unparse(node.func) == function and bool(node.args)


def _first_argument(node: ast.AST) -> ast.expr:
    assert isinstance(node, ast.Call)
    return node.args[0]
