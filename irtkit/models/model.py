"""The public `Model` class: item parameters, response codes and populations, with no data.

A `Model` is a thin wrapper. Its contents are in a `ModelRecord` (see `record`), its tables are
built in `tables`, and `storage` saves and loads it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import cast

import pandas as pd

from irtkit.models import storage, tables
from irtkit.models.classes import by_class
from irtkit.models.factors import subscale_of
from irtkit.models.record import Group, ModelRecord
from irtkit.models.storage import Errors
from irtkit.models.theta import Theta, theta_points
from irtkit.responses.names import item_index
from irtkit.responses.repairs import Repairs
from irtkit.support.display import Summary, group_names, with_group_names
from irtkit.support.errors import InputError
from irtkit.support.faces import Face
from irtkit.support.files import FilePath


@dataclass(frozen=True, repr=False)
class Model(Face[ModelRecord]):
    """Item parameters, each item's original response codes, and a population. It holds no data.

    Get one from `Fit.model`, `load` or `read_parameters`; you do not construct one yourself. With
    several groups, every table has `group` as its first index level, and NaN for an item that
    has no parameters on that group's scale.

    Examples
    --------
    >>> import irtkit as irt
    >>> model = irt.fit_mml(irt.datasets.lsat7()).model
    >>> table = model.items[["model", "slope", "threshold1"]]
    >>> table.head(2).round(2)  # doctest: +NORMALIZE_WHITESPACE
          model  slope  threshold1
    item
    item1   2pl   0.99       -1.88
    item2   2pl   1.08       -0.75
    """

    _record: ModelRecord
    # The standard errors, or a function that computes them. They are costly, so a Fit's Model asks
    # for them only when they are needed.
    _errors: Errors | Callable[[], Errors] = field(default=(), compare=False)

    def __reduce__(self) -> tuple[type["Model"], tuple[ModelRecord, Errors]]:
        # Pickle the errors themselves: the function would bring the fit and its data along.
        return Model, (self._record, self._computed_errors())

    def _computed_errors(self) -> Errors:
        """Return the standard errors, which are computed on first use and then kept."""
        if callable(self._errors):
            object.__setattr__(self, "_errors", self._errors())
        return cast(Errors, self._errors)

    def parameters(self) -> pd.DataFrame:
        """Return the parameter estimates with their standard errors.

        Returns
        -------
        DataFrame
            The table of `Fit.parameters` in its default form, without the confidence limits.

        Raises
        ------
        InputError
            If the model has no standard errors, because it was imported, linked, taken from a
            larger model or saved without them. Its estimates are still in `Model.items`.

        Examples
        --------
        >>> import irtkit as irt
        >>> model = irt.fit_mml(irt.datasets.lsat7()).model
        >>> model.parameters().drop(columns="note").head(2).round(2)
            item   parameter  estimate    se
        0  item1       slope      0.99  0.18
        1  item1  threshold1     -1.88  0.26
        """
        rows = self._computed_errors()
        if not rows:
            raise InputError(
                "This Model has no standard errors: it was imported or linked, was taken from a "
                "larger model, or was saved without them. Its estimates are in .items."
            )
        table = pd.DataFrame(rows, columns=storage.ERROR_COLUMNS)
        return table if self._record.has_groups else table.drop(columns="group")

    @property
    def items(self) -> pd.DataFrame:
        """The item parameters, with one row for each item.

        The columns are `model`, `slope`, the thresholds from `threshold1` on, the lower and upper
        asymptotes `guessing` and `ceiling`, `codes` and `link`. `codes` lists the item's response
        codes from its lowest category to its highest, or is None for an imported model that was
        given no `min_code`. `link` is "logit" or "probit".

        Nominal items add columns from `slope1` and `intercept1` on. A model with several factors
        has `slope_<factor>` for each factor, and intercepts in place of thresholds. There is a
        column `label` if the data had item labels.
        """
        return tables.by_group(self._record, tables.items)

    @property
    def population(self) -> pd.DataFrame:
        """The `mean` and `sd` of each factor. The table is empty after conditional or joint ML.

        `floor` and `ceiling` are the shares of all people who are off the scale, which means that
        they give the lowest, or the highest, response to any item. The mean and the SD describe
        the remaining people.
        """
        return tables.by_group(self._record, tables.population)

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations of the factors."""
        return tables.by_group(self._record, tables.correlations)

    @property
    def loadings(self) -> pd.DataFrame:
        """Standardised loadings, a column for each factor, and each item's `communality`."""
        return tables.by_group(self._record, tables.loadings)

    @property
    def repairs(self) -> dict[str, object]:
        """The arguments `recode`, `testlets`, `split` and `dependence` of the fit, as a dict."""
        return Repairs.of(self._record.groups[0].bank.codings.values()).as_arguments()

    def for_group(self, label: Hashable) -> "Model":
        """Return the model of one group, with the items that have parameters on its scale.

        Parameters
        ----------
        label : str or number
            The group's value in the column that was given as `group`. For a model with split
            items, it may also be a value of the column that they are split by.

        Returns
        -------
        Model
            A model without groups, which has that group's item parameters and population.

        Examples
        --------
        >>> import irtkit as irt
        >>> data = irt.datasets.verbal_aggression()
        >>> model = irt.fit_mml(data.iloc[:, :4], "pcm", group=data["gender"]).model
        >>> men = model.for_group("male")
        >>> men.population[["mean", "sd"]].round(1)  # doctest: +NORMALIZE_WHITESPACE
                mean   sd
        factor
        theta    0.2  1.3
        """
        # With split items, `label` may also name a class of the covariate that they are split by.
        model = by_class(self._record)[0]
        if label not in model.labels and self._record.has_groups:
            model = self._record
        group = model.groups[model.group_number(label)]
        bank = group.without_placeholders(group.bank)
        return Model(self._record.alone(replace(group, bank=bank)))

    def for_factor(self, name: str) -> "Model":
        """Return the one-factor model of the items that load on one factor and on no other.

        Nothing is estimated again: the items keep their parameters, and each group keeps the
        factor's mean and SD. To test the fit of those items, use `Fit.for_factor` instead.

        Parameters
        ----------
        name : str
            The name of the factor.

        Returns
        -------
        Model
            The model of that factor's items. A model with only one factor is returned as it is.

        Examples
        --------
        >>> import irtkit as irt
        >>> data = irt.datasets.verbal_aggression().iloc[:, :8]
        >>> factors = {"want": data.columns[0::2], "do": data.columns[1::2]}
        >>> irt.fit_mml(data, factors=factors).model.for_factor("do").items.index.tolist()
        ['S1DoCurse', 'S1DoScold', 'S1DoShout', 'S2DoCurse']
        """
        subscale = subscale_of(self._record, name)
        return self if subscale is self._record else Model(subscale)

    def save(self, path: FilePath) -> None:
        """Write the model to a JSON file that `load` can read.

        The file holds the parameters and any standard errors, but nobody's responses.

        Parameters
        ----------
        path : str or path
            The file to write. An existing file is replaced only once the new one is complete.

        Examples
        --------
        >>> import tempfile
        >>> import irtkit as irt
        >>> model = irt.fit_mml(irt.datasets.lsat7()).model
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/lsat7.json")
        ...     loaded = irt.load(f"{folder}/lsat7.json")
        >>> loaded == model
        True
        """
        storage.write(path, self._record, self._computed_errors())

    def probabilities(self, theta: Theta) -> pd.DataFrame:
        """Return the probability of each response to each item at the given values of theta.

        Parameters
        ----------
        theta : float or array-like
            The values of the latent trait. With several factors, give a table with a row for each
            point and a column for each factor.

        Returns
        -------
        DataFrame
            A row for each value of theta, and a column for each pair of item and response code.

        Examples
        --------
        >>> import irtkit as irt
        >>> model = irt.fit_mml(irt.datasets.lsat7()).model
        >>> model.probabilities([-1, 0, 1])["item1"].round(2)  # doctest: +NORMALIZE_WHITESPACE
        code      0     1
        theta
        -1.0   0.30  0.70
         0.0   0.14  0.86
         1.0   0.06  0.94
        """
        points = theta_points(theta, self._record.factors)
        return tables.by_group(
            self._record, lambda group, model: tables.probabilities(group, model, points)
        )

    def information(self, theta: Theta) -> pd.DataFrame:
        """Return each item's Fisher information at the given values of theta.

        The model must have one factor. For a model with several, call `Model.for_factor` first.

        Parameters
        ----------
        theta : float or array-like
            The values of the latent trait.

        Returns
        -------
        DataFrame
            A row for each value of theta, and a column for each item. The sum of a row is the test
            information. With split items, each group that they are split by has its own rows.

        Examples
        --------
        >>> import irtkit as irt
        >>> model = irt.fit_mml(irt.datasets.lsat7()).model
        >>> information = model.information([-1, 0, 1])
        >>> information.sum(axis=1).round(2).tolist()  # the test information
        [1.46, 0.92, 0.4]
        """
        self._record.refuse_several_factors()
        points = pd.Index(theta_points(theta), name="theta")

        def table(group: Group, _: ModelRecord) -> pd.DataFrame:
            values = group.bank.information(points.to_numpy())
            return pd.DataFrame(values.T * group.known, points, item_index(group.bank.names))

        return tables.by_group(by_class(self._record)[0], table)

    def density(self, theta: Theta) -> pd.Series:
        """Return the population's probability density at the given values of theta.

        The model must have one factor and a population, which a model from conditional or joint ML
        lacks. The density leaves out any people at the floor or the ceiling (see
        `Model.population`), and integrates to 1.

        Parameters
        ----------
        theta : float or array-like
            The values of the latent trait.

        Returns
        -------
        Series
            The density, indexed by theta.

        Examples
        --------
        >>> import irtkit as irt
        >>> model = irt.fit_mml(irt.datasets.lsat7()).model
        >>> model.density([-1, 0, 1]).round(2).tolist()
        [0.24, 0.4, 0.24]
        """
        self._record.refuse_several_factors()
        points = pd.Index(theta_points(theta), name="theta")
        table = tables.by_group(self._record, lambda group, _: tables.density(group, points))
        return table["density"]

    def summary(self) -> Summary:
        """Return a readable summary of the item parameters and the population.

        Returns
        -------
        Summary
            The number of items and the source of the parameters in `facts`, and the item
            parameters and any population in `tables`. Print it to read it all.

        Examples
        --------
        >>> import irtkit as irt
        >>> model = irt.fit_mml(irt.datasets.lsat7()).model
        >>> list(model.summary().tables)
        ['Items', 'Population']
        """
        table = self.items
        # Leave out a column in which every item has the default.
        for column, default in (("guessing", 0), ("ceiling", 1), ("link", "logit")):
            if (table[column] == default).all():
                del table[column]
        facts = {
            "Items": f"{len(table) // len(self._record.groups):,}",
            "Source": self._record.estimator,
            **tables.repair_facts(self._record),
        }
        names = group_names(self._record.group_column, self._record.labels)
        by_caption = {"Items": table} | tables.population_summary(self._record)
        named = {caption: with_group_names(frame, names) for caption, frame in by_caption.items()}
        return Summary("Item response model", facts, named)


def load(path: FilePath) -> Model:
    """Read a model that `Model.save` wrote. It scores and tests new data without refitting.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Model

    References
    ----------
    See docs/parameters.md for the format.

    Examples
    --------
    >>> import irtkit as irt, tempfile
    >>> model = irt.fit_mml(irt.datasets.lsat7()).model
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/lsat7.json")
    ...     irt.load(f"{folder}/lsat7.json") == model
    True
    """
    return Model(*storage.read(path))
