"""The public `Fit` class: a Model together with its data and the uncertainty of its estimates.

A `Fit` is a thin wrapper. Its data are in a `FitRecord` (see `record`), which is what the rest of
the package passes around, and its tables are built in `tables`.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from irtkit.fits import tables
from irtkit.fits.pattern_fit import withheld_pattern_fit
from irtkit.fits.record import FitRecord
from irtkit.fits.rotated import rotate
from irtkit.models.factors import subscale_of
from irtkit.models.model import Model
from irtkit.models.rotation import Rotation, as_rotation
from irtkit.support.blas import one_blas_thread
from irtkit.support.display import Summary
from irtkit.support.errors import InputError
from irtkit.support.faces import Face


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Face[FitRecord]):
    """A fitted model, together with its data and the uncertainty of its estimates.

    Estimators such as `fit_mml` and `fit_cml` return a Fit; you do not construct one yourself.
    Pass it to functions such as `score` and `model_fit`. To keep the item parameters without the
    data, save its `model`.

    Examples
    --------
    >>> import irtkit as irt
    >>> fit = irt.fit_mml(irt.datasets.lsat7())
    >>> fit.n, fit.n_parameters, fit.converged
    (1000, 10, True)
    """

    _record: FitRecord

    @cached_property
    def model(self) -> Model:
        """The fitted `Model`: the item parameters, response codes and population, without data."""
        fit = self._record
        settings = fit.call.settings(fit.model, fit.item_notes) if fit.call else None
        # The Model gets a function, so that standard errors are computed only if it needs them.
        return Model(replace(fit.model, settings=settings), partial(tables.saved_errors, fit))

    @property
    def loglik(self) -> float:
        """The conditional, joint or marginal log-likelihood. It never includes a prior.

        Log-likelihoods can be compared only between fits by the same estimator.
        """
        return self._record.loglik

    @property
    def n(self) -> int:
        """The number of people whom the fit used."""
        return self._record.n

    @property
    def n_parameters(self) -> int:
        """The number of free parameters. After joint ML these include one for each person."""
        return self._record.n_parameters

    @property
    def converged(self) -> bool:
        """Whether the estimation converged to a maximum."""
        return self._record.converged

    @property
    def history(self) -> pd.DataFrame:
        """The progress of the estimation, with one row for each iteration.

        The columns are `step`, `loglik` and `max_change`. Row 0 describes the start values.
        """
        return self._record.history

    @property
    def glm(self) -> Any:
        """statsmodels' Poisson regression after conditional ML with the GLM engine, else None."""
        return self._record.glm

    @property
    def regression(self) -> Any:
        """The `LatentRegression` after ``fit_mml(regression=...)``, else None."""
        return self._record.regression

    @property
    def effects(self) -> pd.DataFrame | None:
        """The effects that `fit_lltm` or `fit_facets` estimated, or None for other fits.

        After `fit_lltm` there is a row for each term of the design, and after `fit_facets` for
        each level of each facet. The columns are `estimate`, `se`, the 95% confidence limits
        `lower` and `upper`, and `p_value`.
        """
        effects = self._record.effects
        return effects.table() if effects else None

    @cached_property
    def start(self) -> Model | None:
        """The start values as a `Model` after marginal ML, or None for other fits."""
        start = self._record.start
        return None if start is None else Model(start)

    @property
    def aic(self) -> float:
        """Akaike's information criterion; NaN with weights or clusters."""
        return self._record.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `n` people; NaN with weights or clusters."""
        return self._record.bic

    @property
    def pattern_fit(self) -> pd.Series:
        """The tests of fit over all possible response patterns, after marginal ML.

        The Series holds the likelihood-ratio statistic `G2`, Pearson's `X2`, their `df`, and the
        p-values `p_G2` and `p_X2`. They are NaN when the tests are not valid, as with missing
        responses or too few people for the number of patterns. Then `note` gives the reason.
        """
        statistics = self._record.pattern_fit
        return (
            withheld_pattern_fit("only for marginal ML")
            if statistics is None
            else statistics.copy()
        )

    @property
    def items(self) -> pd.DataFrame:
        """The item parameters: the table `Model.items`, with an added column `note`.

        An item that was set aside keeps its row, and its note gives the reason.
        """
        return tables.item_table(self._record)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, as `covariance()` returns it by default."""
        return self.covariance()

    def covariance(self, form: str | None = None) -> pd.DataFrame:
        """Return the covariance matrix of the parameter estimates.

        Parameters
        ----------
        form : {"threshold", "intercept", "location"}, optional
            How the item parameters are expressed, as in `Fit.parameters`.

        Returns
        -------
        DataFrame
            A square table whose rows and columns are labelled by item and parameter, and first by
            group if the model has groups. The square roots of its diagonal are the standard errors.

        Examples
        --------
        >>> import irtkit as irt
        >>> fit = irt.fit_mml(irt.datasets.lsat7())
        >>> covariance = fit.covariance()
        >>> covariance.shape
        (10, 10)
        >>> print(round(covariance.iloc[0, 0] ** 0.5, 2))  # standard error of the first slope
        0.18
        """
        return tables.covariance_table(self._record, form)

    def parameters(self, form: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the parameter estimates with standard errors and Wald confidence limits.

        Parameters
        ----------
        form : {"threshold", "intercept", "location"}, optional
            How the item parameters are expressed. "threshold" gives thresholds on the scale of
            theta. "intercept" gives the intercepts, which papers on the Rasch model call eta.
            "location" gives each item a `location` and the parameters `category1`, `category2` and
            so on, where threshold = location - category. The default is "threshold", except for a
            model with several factors, which has only intercepts.
        level : float
            The confidence level of the limits.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns `item`, `parameter`, `estimate`, `se`,
            `lower`, `upper` and `note`. If the population's `mean`, `variance`, `floor` or
            `ceiling` was estimated, it is listed under the item "(population)". With groups, the
            first column is `group`, and a parameter that the groups share has a row in each group.

        Examples
        --------
        >>> import irtkit as irt
        >>> fit = irt.fit_mml(irt.datasets.lsat7())
        >>> fit.parameters().drop(columns="note").head(2).round(2)
            item   parameter  estimate    se  lower  upper
        0  item1       slope      0.99  0.18   0.64   1.33
        1  item1  threshold1     -1.88  0.26  -2.40  -1.36
        """
        return tables.parameter_table(self._record, form, level)

    @one_blas_thread
    def rotate(self, rotation: Rotation | str | None) -> "Fit":
        """Rotate the factors of an exploratory fit, without fitting the model again.

        A rotation changes the loadings and, if it is oblique, the correlations of the factors. It
        changes neither the response probabilities nor the log-likelihood.

        Parameters
        ----------
        rotation : str, Rotation or None
            The name of a method, such as "varimax" (orthogonal) or "quartimin" (oblique), or a
            `Rotation`, which lists all the methods and their options. None gives the principal
            axes of the slopes.

        Returns
        -------
        Fit
            A new fit with the rotated factors. The original is unchanged.

        Raises
        ------
        InputError
            If the fit is not exploratory, that is, not from `fit_mml` with ``factors=2`` or more.

        Examples
        --------
        >>> import irtkit as irt
        >>> fit = irt.fit_mml(irt.datasets.verbal_aggression().iloc[:, :12], factors=2)
        >>> oblique = fit.rotate("quartimin")
        >>> oblique.model.correlations.round(1)  # doctest: +NORMALIZE_WHITESPACE
                 F1   F2
        factor
        F1      1.0  0.5
        F2      0.5  1.0
        >>> oblique.loglik == fit.loglik
        True
        """
        if not self._record.exploratory:
            raise InputError("Only exploratory factors can be rotated. Fit with factors=2 or more.")
        call = self._record.call
        if call is not None:
            call = replace(call, options={**call.options, "rotation": rotation})
        return Fit(replace(rotate(self._record, as_rotation(rotation)), call=call))

    def for_factor(self, name: str) -> "Fit":
        """Fit a one-factor model to the items that load on one factor and on no other.

        Use this for the functions that need a single factor, such as `score_table`. The items are
        fitted again on their own, so that tests of fit are valid for the result. They stay on the
        factor's scale and keep their item models, groups, repairs, weights and constraints. The
        estimates differ a little from those of `Model.for_factor`, which does not fit again.

        Parameters
        ----------
        name : str
            The name of the factor.

        Returns
        -------
        Fit
            The fit of that factor's items. A fit that has only one factor is returned as it is.

        Examples
        --------
        >>> import irtkit as irt
        >>> data = irt.datasets.verbal_aggression().iloc[:, :8]
        >>> fit = irt.fit_mml(data, factors={"want": data.columns[0::2], "do": data.columns[1::2]})
        >>> fit.for_factor("do").items.index.tolist()
        ['S1DoCurse', 'S1DoScold', 'S1DoShout', 'S2DoCurse']
        """
        fit = self._record
        if subscale_of(fit.model, name) is fit.model:
            return self
        assert fit.fit_subscale is not None
        return Fit(fit.fit_subscale(fit, name))

    def summary(self) -> Summary:
        """Return a readable summary of the fit, with its estimates and notes.

        Returns
        -------
        Summary
            The main figures in `facts`, the estimates with their standard errors in `tables`, and
            `notes` on anything to be aware of, such as collapsed categories or items that were set
            aside. Print it to read it all.

        Examples
        --------
        >>> import irtkit as irt
        >>> fit = irt.fit_mml(irt.datasets.lsat7())
        >>> summary = fit.summary()
        >>> summary.facts["People"], summary.facts["Converged"]
        ('1,000', 'yes')
        >>> list(summary.tables)
        ['Estimates (standard errors)', 'Population']
        """
        return tables.fit_summary(self._record)
