"""The documentation of the keywords that many public functions share, written once.

A function's docstring has a line such as `{items, levels}` in its Parameters section, and the
decorator `with_shared_keywords` replaces that line by the entries below.
"""

import re
from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])

_KEYWORDS = {
    "items": """str or list, optional
        The item columns, by name or in ranges such as "Q1-Q8, Q12". By default all columns, or
        all of a model's items. docs/responses.md has more on this and the next keywords.""",
    "levels": """list, or dict from items to list, optional
        The response codes from lowest to highest. Whole-number codes need not be listed.""",
    "missing": """code or list, or dict from columns to those, optional
        The codes that stand for no response or for an unknown covariate, besides empty cells.""",
    "reverse": """str or list, optional
        The items to score in reverse.""",
    "freq": """column name or array, optional
        The number of people that each row stands for.""",
    "weights": """column name or array, optional
        Sampling weights.""",
    "cluster": """column name or array, optional
        Each row's primary sampling unit: its school or clinic or, if people have several rows, its
        person.""",
    "strata": """column name or array, optional
        Each row's stratum. With any of `weights`, `cluster` and `strata`, standard errors and
        tests allow for the sampling design; see docs/surveys.md.""",
    "group": """column name, array or label, optional
        For a model with several groups: each row's group, or one group's label for all rows.
        By default the groups are read from the column that the fit used.""",
    "drop_constant": """bool
        Set aside, with a warning, the items that have no finite estimate because everybody gave
        them the same response, or nobody answered them. They keep their rows in every table.""",
    "recode": """dict from items to a dict from code to code, optional
        Merge or renumber codes, as in ``{"q1": {3: 2}}``. The model remembers `recode`,
        `testlets` and `split`, so it still takes data in their original columns and codes; see
        docs/repair.md.""",
    "testlets": """dict from name to items, optional
        Replace each set of items by one item, their sum, under the given name.""",
    "split": """dict from items to column name, optional
        Give an item or a testlet its own parameters for each value of that column.""",
    "metric": """"T", "0-100" or (intercept, slope), optional
        Report scores as intercept + slope × theta. "T" is 50 + 10 theta, and warns if theta is not
        standardised. "0-100" runs from the lowest to the highest score on all the model's
        items.""",
    "prior": """(mean, sd), optional
        Score under this normal population of theta, in place of the model's.""",
    "limits": """dict, optional
        The limits that decide whether misfit matters in practice. Give any of these keys to
        replace its default: ``{"correlation": 0.99, "share_moved": 0.05, "reliability_loss": 0.03,
        "reliability": 0.70, "group_difference": 0.10}``. See docs/analyze.md.""",
    "bootstrap": """int
        The number of data sets to simulate, refit and test. They give bootstrap p-values, whose
        false-positive rate stays close to the significance level.""",
    "seed": """int or numpy.random.Generator, optional
        The same seed gives the same result on any number of threads or workers.""",
    "refit": """bool, optional
        Estimate the parameters again from each simulated data set. By default only if they were
        estimated from the data that are tested.""",
    "executor": """concurrent.futures.Executor or Dask client, optional
        Run the bootstrap replicates on it instead of in this process; see docs/bootstrap.md.""",
    "progress": """bool
        Show a progress bar for a run that takes more than a second.""",
}
_PLACEHOLDER = re.compile(r"^( *)\{([a-z_, ]+)\}$", re.MULTILINE)


def with_shared_keywords(function: F) -> F:
    """Expand each line like `{items, levels}` of a docstring to those keywords' entries."""

    def entries(line: re.Match[str]) -> str:
        indent, names = line.groups()
        text = "\n".join(f"{name} : {_KEYWORDS[name]}" for name in names.split(", "))
        # Take off the four spaces that the entries owe to this file, and indent like the line.
        text = text.replace("\n    ", "\n")
        return indent + text.replace("\n", "\n" + indent)

    if function.__doc__:  # python -OO strips it
        function.__doc__ = _PLACEHOLDER.sub(entries, function.__doc__)
    return function
