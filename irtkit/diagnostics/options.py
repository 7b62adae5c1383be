"""How the options of multiple-choice items work, and which keys they put in doubt.

The people who choose a right answer should do well on the other items, and those who choose a
distractor should not. A key is in doubt if another option correlates with the rest score beyond
chance, and either its people are abler than the key's or both options act as right answers. That
spares the tempting distractor of a hard item, which draws people of middling ability.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from irtkit.diagnostics.shared.ranks import rank_groups
from irtkit.responses.names import item_index
from irtkit.support.arrays import Flags, Floats, Ints
from irtkit.support.display import Summary
from irtkit.support.errors import counted
from irtkit.support.faces import Face

# The chance that any distractor of a sound exam correlates positively beyond the critical value.
_ALPHA = 0.05
# An option is better than the key if it has this correlation with the rest score, and its people
# lead the key's by so many SDs of that score.
_MIN_R_OF_A_BETTER_OPTION = 0.1
_MIN_LEAD = 0.1
# It is right too if both have this correlation, and its people lag by no more than so many SDs.
_MIN_R_OF_TWO_RIGHT_OPTIONS = 0.15
_MAX_LAG = 0.15
# With a smaller r √n, the key itself shows no sign of being right.
_MIN_Z_OF_A_RIGHT_KEY = 2.5
_MIN_PEOPLE_FOR_AN_OPTION = 5
_N_SCORE_GROUPS = 5
_SUSPECT_COLUMNS = ["key", "better", "kind", "n_changed"]


@dataclass(frozen=True, eq=False)
class ItemOptions:
    """The answers to one item."""

    labels: tuple[Hashable, ...]
    # By option. An option that is no answer stands for the people who omitted the item.
    is_keyed: Flags
    is_answer: Flags
    # Each row's option, or -1 if the row does not count.
    of_row: Ints

    @property
    def is_right(self) -> Flags:
        return (self.of_row >= 0) & self.is_keyed[self.of_row]


@dataclass(frozen=True, eq=False)
class OptionsRecord:
    items: Mapping[Hashable, ItemOptions]
    # By `item`, `option` and fifth of the people: their mean `score`, and the option's `share`.
    curves: pd.DataFrame

    def totals(self, suspects: pd.DataFrame | None = None) -> Ints:
        """Return each row's number right, under the key or with these suspects corrected."""
        total = np.sum([item.is_right for item in self.items.values()], axis=0)
        for name, row in () if suspects is None else suspects.iterrows():
            item = self.items[name]
            total += item.of_row == item.labels.index(row["better"])
            total -= item.is_right * (row["kind"] == "wrong")
        return total


@dataclass(frozen=True, repr=False, eq=False)
class Distractors(Face[OptionsRecord]):
    """The result of `distractors`.

    Attributes
    ----------
    table : DataFrame
        By `item` and `option`: whether it is `keyed`, the `n` and the `share` of the people who
        chose it, and `r_rest`, the correlation of choosing it with the score on the other items.
    suspects : DataFrame
        By item whose key is in doubt: the `key` and the `better` option. `kind` is "wrong" if the
        key shows no sign of being right, and "double" if both options act as right answers.
        `n_changed` counts the people whose score would change with that correction.
    """

    table: pd.DataFrame
    suspects: pd.DataFrame
    _record: OptionsRecord

    def summary(self) -> Summary:
        """The table, and a sentence on each key that is in doubt."""
        notes = suspect_sentences(self) or ["No key is in doubt."]
        return Summary("Distractors", tables={"The options": self.table}, notes=notes)


def suspect_sentences(result: Distractors) -> list[str]:
    sentences = []
    for name, row in result.suspects.iterrows():
        options, better = result.table.loc[name], row["better"]
        r_key = options.loc[options["keyed"], "r_rest"].max()
        key = (
            f"{r_key:z.2f} for the key"
            if np.isfinite(r_key)
            else "no correlation for the key that nobody chose"
        )
        evidence = (
            f"choosing it correlates {options.loc[better, 'r_rest']:.2f} with the other items, "
            f"against {key}, {row['key']}"
        )
        claim = "seems to be the right answer" if row["kind"] == "wrong" else "seems right too"
        sentences.append(
            f"Check the key of {name}. Option {better} {claim}: {evidence}. Correcting that would "
            f"change the scores of {counted(row['n_changed'], 'person', 'people')}."
        )
    return sentences


def analyse_options(items: Mapping[Hashable, ItemOptions]) -> Distractors:
    from scipy.special import ndtri

    counts = np.array([item.of_row >= 0 for item in items.values()])
    right = np.array([item.is_right for item in items.values()], float)
    # An item that a person was not given counts as an average one.
    deviations = (right - right.sum(axis=1)[:, None] / counts.sum(axis=1).clip(1)[:, None]) * counts
    totals = deviations.sum(axis=0)
    n_distractors = sum((item.is_answer & ~item.is_keyed).sum() for item in items.values())
    critical_z = -ndtri(_ALPHA / max(n_distractors, 1))

    tables, curves, suspects = [], [], {}
    for (name, item), rows, deviation in zip(items.items(), counts, deviations, strict=True):
        rest, option_of_row = (totals - deviation)[rows], item.of_row[rows]
        n = np.bincount(option_of_row, minlength=len(item.labels))
        z = (rest - rest.mean()) / rest.std() if len(rest) and rest.std() > 1e-9 else rest * np.nan
        sums = np.bincount(option_of_row, z, len(n)).astype(float)
        columns = {"keyed": item.is_keyed, "n": n, "share": n / max(len(rest), 1)}
        columns["r_rest"] = _correlations(sums, n, len(rest))
        tables.append(pd.DataFrame(columns, pd.Index(item.labels, dtype=object)))
        suspect = _suspect(item, sums, n, critical_z)
        if suspect:
            suspects[name] = suspect
        if len(rest):
            share_right = right[:, rows].sum(axis=0) / counts[:, rows].sum(axis=0)
            curves.append(_curves(name, item, option_of_row, rest, share_right))
    table = pd.concat(tables, keys=item_index(items), names=["item", "option"])
    by_item = pd.DataFrame(list(suspects.values()), item_index(suspects), _SUSPECT_COLUMNS)
    return Distractors(table, by_item, OptionsRecord(items, pd.concat(curves, ignore_index=True)))


def _correlations(sums: Floats, n: Ints, n_people: int) -> Floats:
    """Return the point-biserial correlations, from each option's sum of standardised scores."""
    variances = (n * (n_people - n)).astype(float)
    return sums / np.sqrt(np.where(variances > 0, variances, np.nan))


def _suspect(
    item: ItemOptions, sums: Floats, n: Ints, critical_z: float
) -> tuple[Hashable, Hashable, str, int] | None:
    """Return the item's row of `Distractors.suspects`, or None if its key is not in doubt."""
    n_people, n_key, sum_key = n.sum(), n[item.is_keyed].sum(), sums[item.is_keyed].sum()
    r = np.nan_to_num(_correlations(sums, n, n_people))
    z = r * np.sqrt(n_people)
    is_rival = item.is_answer & ~item.is_keyed & (n >= _MIN_PEOPLE_FOR_AN_OPTION) & (z > critical_z)
    if not is_rival.any():
        return None
    better = int(np.where(is_rival, z, -np.inf).argmax())
    r_key = np.nan_to_num(_correlations(np.array([sum_key]), np.array([n_key]), n_people))[0]
    lead = sums[better] / n[better] - sum_key / n_key if n_key else np.inf
    is_better = r[better] >= _MIN_R_OF_A_BETTER_OPTION and lead >= _MIN_LEAD
    is_right_too = min(r[better], r_key) >= _MIN_R_OF_TWO_RIGHT_OPTIONS and lead >= -_MAX_LAG
    if not (is_better or is_right_too):
        return None
    keys = [label for label, is_keyed in zip(item.labels, item.is_keyed, strict=True) if is_keyed]
    key = keys[0] if len(keys) == 1 else "/".join(map(str, keys))
    if r_key * np.sqrt(n_people) > _MIN_Z_OF_A_RIGHT_KEY:
        return key, item.labels[better], "double", int(n[better])
    return key, item.labels[better], "wrong", int(n[better] + n_key)


def _curves(
    name: Hashable, item: ItemOptions, option_of_row: Ints, rest: Floats, share_right: Floats
) -> pd.DataFrame:
    """Return the item's rows of `OptionsRecord.curves`. People are divided by the rest score."""
    group = rank_groups(rest.round(9), np.ones(len(rest)), _N_SCORE_GROUPS)
    rows = [
        (
            name,
            label,
            is_keyed,
            share_right[group == g].mean(),
            (option_of_row[group == g] == k).mean(),
        )
        for k, (label, is_keyed) in enumerate(zip(item.labels, item.is_keyed, strict=True))
        for g in np.unique(group)
    ]
    return pd.DataFrame(rows, columns=["item", "option", "keyed", "score", "share"])
