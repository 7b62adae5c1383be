"""Cleaning a covariate: any column that describes the people, such as a group, an age or a site.

Every function that takes a covariate reads it through `clean_covariate`, so that a column means the
same whatever its dtype, and whichever function gets it. The steps are:

1. Blank text is missing, and so are the codes in `missing=`.
2. Text that differs only in letter case, spaces or a final full stop is one value.
3. Numbers are numbers, even if pandas holds them as objects or in a nullable or Arrow type.
4. Where the covariate may be a quantity, it is checked for text among its numbers, for a code
   such as -99 that nobody declared, and for a word so rare that it may be a slip.

Whatever is changed or doubted is counted in a note, which is also given as a warning.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from irtkit.responses.codes import as_code, as_codes
from irtkit.responses.keywords import Code, MissingCodes
from irtkit.responses.missing_codes import looks_like_no_response
from irtkit.responses.names import Names
from irtkit.support.arrays import Ints
from irtkit.support.errors import InputError, counted, listing, warn

# Digits held as text are categories if they have at most this many values, and else a quantity.
_MAX_CATEGORIES_OF_DIGITS = 10
_MAX_ROWS_OF_A_SLIP = 2
_MIN_ROWS_IF_COMMON = 10
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)")


def clean_covariate(
    values: pd.Series,
    missing: MissingCodes,
    columns: Iterable[Hashable] = (),
    *,
    may_be_quantity: bool = False,
    are_ids: bool = False,
    known: Collection[Code] = (),
) -> tuple[pd.Series, list[str]]:
    """Return a covariate with its gaps as missing values, and the notes of which it has warned.

    `missing` is the user's argument, in which a dict names the covariate by `values.name`, or in a
    range of the table's `columns`. With `may_be_quantity`, numbers will be used as amounts and not
    merely as labels. With `are_ids`, the values name people or clusters, so "a1" and "A1" are not
    merged. `known` holds the classes that a model already has for this covariate, which stay.
    """
    is_plain_number = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    if is_plain_number and missing is None:
        if not may_be_quantity:
            return values, []
        # Narrow types go on, and are widened so that age ** 2 cannot overflow.
        if values.dtype in (np.int64, np.float64) and not _has_far_codes(values):
            return values, []
    column = _DistinctValues.of(values)
    column.drop_blanks()
    column.drop_missing_codes(missing, columns, known)
    column.refuse_spreadsheet_errors()
    column.merge_spellings(known, are_ids)
    if may_be_quantity and not column.is_categorical:
        column.read_digits()
        column.question_far_codes()
        column.question_rare_words()
    for note in column.notes:
        warn(note)
    return column.as_series(), column.notes


def with_clean_covariates(
    frame: pd.DataFrame, classes: Mapping[Hashable, Collection[Code]], missing: MissingCodes
) -> pd.DataFrame:
    """Return a copy of the table in which some columns are cleaned, to serve as classes.

    `classes` names those columns, each with the classes that a model already has for it. A column
    that the table lacks is passed over.
    """
    frame = frame.copy(deep=False)
    finder = Names(list(frame.columns), "split", "columns")
    for name, known in classes.items():
        position = finder.find(name)
        if position is not None:
            cleaned, _ = clean_covariate(
                frame.iloc[:, position], missing, frame.columns, known=known
            )
            frame.isetitem(position, cleaned.array)
    return frame


def missing_codes_among(missing: MissingCodes, columns: Iterable[Hashable]) -> MissingCodes:
    """Return `missing` for a table that has only these columns.

    A dict comes back with an entry for each of the columns that it names, singly or in a list or a
    range. Its other names are passed over; `read_columns` refuses those that the data lack.
    """
    if not isinstance(missing, Mapping):
        return missing
    names = list(columns)
    finder = Names(names, "missing", "columns")
    by_column = {
        names[k]: codes for spec, codes in missing.items() for k in finder.select_present(spec)
    }
    return by_column or None


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _spelling(text: str) -> str:
    """Return the text without differences of letter case, width, spacing or a final full stop."""
    words = unicodedata.normalize("NFKC", text).casefold().split()
    return " ".join(words).rstrip(".")


@dataclass(eq=False)
class _DistinctValues:
    """A covariate while it is cleaned. Row r holds values[of_row[r]], or nothing if that is -1.

    The steps change the short list `values`, in which None stands for a value that became missing.
    """

    original: pd.Series
    values: list[Code]
    of_row: Ints
    n_rows: Ints  # the number of rows that hold each value
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, values: pd.Series) -> "_DistinctValues":
        if isinstance(values.dtype, pd.ArrowDtype) and "dictionary" in str(values.dtype):
            values = values.astype(object).astype("category")
        try:
            of_row, distinct = pd.factorize(values)
        except TypeError:
            raise InputError(
                f"{values.name or 'group'} holds lists or the like. Give each row one value."
            ) from None
        n_rows = np.bincount(of_row + 1, minlength=len(distinct) + 1)[1:]
        return cls(values, distinct.tolist(), of_row, n_rows)

    @property
    def name(self) -> Hashable:
        return "group" if self.original.name is None else self.original.name

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.original.dtype, pd.CategoricalDtype)

    def drop_blanks(self) -> None:
        blank = [k for k, value in enumerate(self.values) if isinstance(value, str)]
        blank = [k for k in blank if not self.values[k].strip()]
        if blank:
            self.notes.append(f"{self.name} is blank in {self._rows(blank)}, and so is missing.")
        for k in blank:
            self.values[k] = None

    def drop_missing_codes(
        self, missing: MissingCodes, columns: Iterable[Hashable], known: Collection[Code]
    ) -> None:
        """Make the codes of `missing` missing.

        A code that a dict gives for this column always counts. A code for all columns was probably
        meant for the items, and 0 or 9 may be a real arm or age. So it counts only if it stands
        apart from the column's other values, and either way there is a note.
        """
        is_for_this_column = isinstance(missing, Mapping)
        if isinstance(missing, Mapping):
            entries = missing_codes_among(missing, dict.fromkeys([*columns, self.original.name]))
            missing = entries.get(self.original.name) if isinstance(entries, Mapping) else None
        codes = [code for code in as_codes(missing) if code is not None]
        if not codes:
            return
        as_written = as_codes(self.values)
        others = [code for code in as_written if code is not None and code not in codes]
        for k, code in enumerate(as_written):
            # In Python False equals 0, but it is no code for a missing answer.
            if code not in codes or (isinstance(code, bool) and not is_for_this_column):
                continue
            where = f"{self.name} is {code!r} in {self._rows([k])}"
            if is_for_this_column:
                self.values[k] = None
            elif code in known:
                continue
            elif known or _stands_apart(code, others):
                self.values[k] = None
                self.notes.append(f"{where}. That is a code in missing=, so it counts as missing.")
            else:
                self.notes.append(
                    f"{where}. That is a code in missing=, but it fits among the other values of "
                    f"{self.name}, so it was kept. To remove the doubt, give missing= as a dict "
                    f"with each column's own codes. List the items' codes and, if {code!r} means "
                    f"missing here too, include this column, as in missing={{{self.name!r}: "
                    f"{code!r}}}."
                )

    def refuse_spreadsheet_errors(self) -> None:
        for k, value in enumerate(self.values):
            if isinstance(value, str) and _SPREADSHEET_ERROR.fullmatch(value.strip()):
                raise self._unreadable(k, "an error from a spreadsheet")

    def merge_spellings(self, known: Collection[Code], are_ids: bool) -> None:
        """Give the spellings of one word the form that a model knows, or else the commonest.

        They are kept apart, with a note, in ids, in a Categorical, whose categories somebody chose,
        and if nothing else tells the rows apart, as with the genotypes AA, Aa and aa.
        """
        by_word: dict[str, list[int]] = {}
        for k, value in enumerate(self.values):
            if isinstance(value, str) and as_code(value) not in known:
                by_word.setdefault(_spelling(value), []).append(k)
        known_forms = {_spelling(label): label for label in known if isinstance(label, str)}
        for word, positions in by_word.items():
            if len(positions) == 1 and word not in known_forms:
                continue
            positions.sort(key=lambda k: (-self.n_rows[k], self.values[k]))
            forms = [self.values[k] for k in positions]
            is_only_word = len(forms) == sum(value is not None for value in self.values)
            if word not in known_forms and (are_ids or self.is_categorical or is_only_word):
                self.notes.append(
                    f"{self.name} has the values {listing(map(repr, forms))}, which look like "
                    "spellings of one word. They were kept apart as different values. If they mean "
                    "the same, correct them."
                )
                continue
            chosen = known_forms.get(word, forms[0])
            changed = [k for k in positions if self.values[k] != chosen]
            self.notes.append(
                f"In {self._rows(changed)}, {self.name} is "
                f"{listing(repr(self.values[k]) for k in changed)}, which was read as {chosen!r}. "
                "If they are different values, give them different words."
            )
            for k in changed:
                self.values[k] = chosen

    def read_digits(self) -> None:
        """Decide whether a column with numbers and text in it is a quantity or categories."""
        texts = [value for value in self.values if isinstance(value, str)]
        if not texts or any(re.fullmatch(r"0\d+", text) for text in texts):
            return  # Leading zeros mark labels.
        codes = as_codes(self.values)
        numbers = {code for code in codes if _is_number(code)}
        words = [k for k, code in enumerate(codes) if isinstance(code, str)]
        if len(numbers) <= len(words):
            return
        if len(numbers) > _MAX_CATEGORIES_OF_DIGITS:
            if words:
                raise self._unreadable(words[0], f"text among {len(numbers):,} different numbers")
            self.values = codes
            self.notes.append(
                f"{self.name} holds numbers as text, which were read as a quantity. If they are "
                "labels, make the column a Categorical."
            )
        elif words or len(numbers) > 2:
            held = f"numbers and {codes[words[0]]!r}" if words else "numbers as text"
            self.notes.append(
                f"{self.name} holds {held}, so each of its values is a category. If it is a "
                "quantity, convert it with pd.to_numeric."
            )

    def question_far_codes(self) -> None:
        """Note a number such as -99 or 999 that is further from the others than they spread."""
        numbers = sorted(value for value in self.values if _is_number(value))
        far_codes = _far_codes(numbers)
        others = [number for number in numbers if number not in far_codes]
        for code in as_codes(far_codes):
            self.notes.append(
                f"{self.name} is {code} in {self._rows([self.values.index(code)])}, far from its "
                f"other values, {others[0]:g} to {others[-1]:g}. It was used as a number. If it "
                f"stands for no answer, pass missing={{{self.name!r}: {code}}}."
            )

    def question_rare_words(self) -> None:
        """Note a word that only one or two rows have, if the other words are all common."""
        rows_by_word: Counter[str] = Counter()
        for value, n_rows in zip(self.values, self.n_rows, strict=True):
            if isinstance(value, str):
                rows_by_word[value] += n_rows
        rare = [word for word, n_rows in rows_by_word.items() if n_rows <= _MAX_ROWS_OF_A_SLIP]
        common = [word for word, n_rows in rows_by_word.items() if n_rows >= _MIN_ROWS_IF_COMMON]
        if rare and common and len(rare) + len(common) == len(rows_by_word):
            self.notes.append(
                f"{self.name} is {listing(map(repr, rare))} in only "
                f"{counted(sum(rows_by_word[word] for word in rare), 'row')}. Each value is a "
                "category of its own. Correct any typing error, or merge rare categories with "
                "others."
            )

    def as_series(self) -> pd.Series:
        """Return the covariate in a plain dtype: numbers, booleans, objects or a Categorical."""
        original = self.original
        values = pd.Series([*self.values, None], dtype=object).to_numpy()[self.of_row]
        cleaned = pd.Series(values, index=original.index, name=original.name, dtype=object)
        present = [value for value in self.values if value is not None]
        if self.is_categorical:
            added = [
                value for value in dict.fromkeys(present) if value not in original.cat.categories
            ]
            categories = original.cat.add_categories(added).dtype
            return cleaned.astype(categories)
        if original.dtype.kind in "mM":
            return original
        has_gaps = cleaned.hasnans
        if present and all(map(_is_number, present)):
            is_whole = all(isinstance(value, int | np.integer) for value in present)
            if not is_whole or max(map(abs, present)) >= 2**63:
                return cleaned.astype(float)
            # Whole numbers stay whole, so that a group 1 is not called 1.0.
            return cleaned.astype("Int64" if has_gaps else np.int64)
        return cleaned.astype(bool) if original.dtype.kind == "b" and not has_gaps else cleaned

    def _rows(self, positions: list[int]) -> str:
        """Return the number of rows that hold these values, in words."""
        return counted(self.n_rows[positions].sum(), "row")

    def _unreadable(self, k: int, problem: str) -> InputError:
        value = self.values[k]
        row = self.original.index[(self.of_row == k).argmax()]
        return InputError(
            f"{self.name} is {value!r} in row {row}, which is {problem}. Correct it, or declare it "
            f"with missing={{{self.name!r}: {value!r}}}."
        )


def _has_far_codes(numbers: pd.Series) -> bool:
    """Return whether a column of plain numbers has `_far_codes`, without a loop over its values."""
    return bool(_far_codes(np.unique(numbers.dropna()).tolist()))


def _far_codes(numbers: list[float]) -> list[float]:
    """Return the usual missing codes at either end of these sorted numbers that lie far out.

    They do if the gap to the others is wider than the range of the others.
    """

    def is_usual(position: int) -> bool:
        return looks_like_no_response(as_code(numbers[position]))

    # numbers[first : last + 1] are what remains without any codes at the ends.
    first, last = 0, len(numbers) - 1
    while last - first > 1 and numbers[first] < 0 and is_usual(first):
        first += 1
    while last - first > 1 and is_usual(last):
        last -= 1
    # Take back those that lie near, as a grade of 7 does beside 5 and 6.
    while first > 0 and numbers[first] - numbers[first - 1] <= numbers[last] - numbers[first]:
        first -= 1
    while (
        last + 1 < len(numbers)
        and numbers[last + 1] - numbers[last] <= numbers[last] - numbers[first]
    ):
        last += 1
    return [*numbers[:first], *numbers[last + 1 :]]


def _stands_apart(code: Code, others: list[Code]) -> bool:
    """Return whether a code is unlike a covariate's other values, of which two must remain.

    It is if it is text, a number among text, or the one negative number. It also is if it lies
    beyond the others by more than their usual step, as 9 does beyond 1 and 2, but 0 does not.
    """
    numbers = np.unique([float(other) for other in others if _is_number(other)])
    if not _is_number(code) or (others and not len(numbers)):
        return True
    if len(numbers) < 2:
        return False
    distance = max(numbers[0] - code, code - numbers[-1])
    return bool(code < 0 <= numbers[0] or distance > np.median(np.diff(numbers)))
