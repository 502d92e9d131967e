"""The public model object."""

from __future__ import annotations

import copy
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from osmee.common.errors import check_choice
from osmee.common.runtime import numerics
from osmee.data.columns.names import PROVIDED
from osmee.data.columns.table import in_memory
from osmee.data.design.series import AR1, with_series
from osmee.data.design.survey import Survey
from osmee.data.training import learn_inputs
from osmee.diagnostics.of_fits.family_checks import option_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.arguments import check_options, with_scale
from osmee.fitting.clustering import read_clusters
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.setup import Setup, prepare
from osmee.formula.correlations import with_correlations
from osmee.formula.further_parts import with_parts
from osmee.formula.parse import parse_formula
from osmee.formula.pointers import UnknownArgumentError, refuse_arguments
from osmee.responses import resolve_family, with_further_parts
from osmee.results.gam_results import GAMResults
from osmee.storage.archive import Stateful


class GAM(Stateful):
    """This is a generalized additive model whose predictors may be measured with error.

    Make one with `GAM.from_formula`, which is also called `osmee.gam`.
    """

    __module__ = "osmee"  # pickles name the class by its public home
    _state: Setup

    def __init__(self, state: Any = None, *arrays: Any, **others: Any) -> None:
        if not isinstance(state, Setup):
            raise UnknownArgumentError(
                "GAM takes no arrays. Make a model with osmee.gam(formula, data), as in "
                'osmee.gam("y ~ s(x)", {"y": endog, "x": exog}).'
            )
        super().__init__(state)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        error_corr: Mapping[tuple[str, str], float | str] | None = None,
        missing: str = "drop",
        validation: Any = None,
        survey: Survey | None = None,
        subset: Any = None,
        correlation: AR1 | None = None,
        readings: Any = None,
        zeros: str | None = None,
        hurdle: bool = False,
        dispersion: str | None = None,
        **others: Any,
    ) -> GAM:
        """Build a model from a formula.

        Parameters
        ----------
        formula : str
            A patsy formula, with ``me(w, sigma_w=...)`` for a smooth of a noisy predictor,
            ``s(z)`` for a smooth of an exact one, ``te(a, b)`` for a surface, ``mc(s, ...)`` for a
            misclassified factor, ``re(id)`` for random effects and ``offset(...)``. The response
            may be ``me(y, sigma_w=...)``, or ``Surv(time, event)`` with ``strata(g)``. It may use
            the caller's variables. It is code, so use only formulas that you trust.
        data : pandas.DataFrame, polars.DataFrame, pyarrow.Table or mapping of arrays
            The columns that the model uses are copied.
        family : str or statsmodels family, optional
            A statsmodels GLM family keeps its link and shape. A name estimates its shape:
            "gaussian", "t", "binomial", "poisson", "negative_binomial", "gamma", "tweedie",
            "inverse_gaussian", "quasipoisson", "quasibinomial", "beta", "ordinal", "multinomial".
            The default is "cox" for a response ``Surv(time, event)``, and otherwise "gaussian".
        offset, exposure : str or array_like, optional
            Added to the linear predictor; `exposure` as its logarithm. A column name is read
            again from new data.
        var_weights, freq_weights : str or array_like, optional
            A row's variance given x is divided by its variance weight (for a binomial
            proportion, the trials). A frequency weight repeats the row.
        error_corr : mapping, optional
            Correlations between the errors of ``me()`` predictors, or of one and the response, such
            as ``{("a", "b"): 0.3}``. A column's name gives one for each row. It overrides the
            correlation that is otherwise learned from repeats or validated rows.
        missing : {"drop", "raise"}, default "drop"
            What to do about rows with a missing value in a column that is used.
        validation : DataFrame or mapping, optional
            An outside study with the readings, their ``truth=`` or ``replicates=`` columns and
            the covariates, but no response. `data` need not have those extra columns.
        survey : Survey, optional
            A sampling design. Its weights enter the error model and the fit, and the standard
            errors are design-based.
        subset : array_like, optional
            The rows to use: a boolean for each, or their labels. With `survey` it is a domain.
        correlation : AR1, optional
            Residuals that are correlated along time, as in a daily series.
        readings : DataFrame or mapping, optional
            A long table, with a row for each visit. In ``me(w, group=id)``, `w` is then one of its
            columns, and `id` is in both tables. A subject may have any number of readings.
        zeros : str, optional
            The terms of the log odds of an extra zero, as in ``"z + me(w)"``, for the Poisson,
            negative binomial and gamma families. A bare ``me(w)`` is the true value that `formula`
            defines, with a curve of its own.
        hurdle : bool, default False
            Whether all the zeros come from `zeros`, so that the count is cut off at 1. Otherwise a
            count is zero-inflated. A gamma response always has a hurdle.
        dispersion : str, optional
            The terms of the log of the scale, for the Gaussian, t and gamma families. For the
            negative binomial they are of log(alpha), and for the beta of log(1 / precision).
        **others
            Refused, with a pointer if the name is another package's.

        Returns
        -------
        GAM

        Raises
        ------
        OsmeeError
            If the formula or the data cannot be used.

        Examples
        --------
        >>> import osmee
        >>> df = osmee.datasets.load_wage_union()
        >>> model = osmee.gam("union ~ education + me(wage, sigma_w=2)", df, family="binomial")
        >>> model.fit().converged
        True
        """
        refuse_arguments(cls.from_formula, others)
        data, caller = in_memory(data), sys._getframe(1)
        namespace = ChainMap(dict(caller.f_locals), caller.f_globals)
        check_choice("missing", missing, ("drop", "raise"))
        arguments = {
            "offset": offset,
            "exposure": exposure,
            "var_weights": var_weights,
            "freq_weights": freq_weights,
        }

        def constant(code: str) -> Any:
            return eval(code, {**PROVIDED, **namespace})

        with numerics():
            parsed = parse_formula(formula, constant)
            parsed = with_series(with_correlations(parsed, error_corr), correlation)
            is_class = parsed.response_classes or (parsed.guessed and parsed.guessed.is_class)
            default = "binomial" if is_class else "gaussian"
            default = "cox" if parsed.survival else default
            resolved = resolve_family(default if family is None else family)
            resolved = with_further_parts(
                resolved, zeros is not None, hurdle, dispersion is not None
            )
            texts = {"zeros": zeros, "dispersion": "1" if dispersion is None else dispersion}
            parsed = with_parts(parsed, {part: texts[part] for part in resolved.parts}, constant)
            warn(*option_cautions(family))
            inputs = learn_inputs(
                parsed,
                resolved,
                data,
                namespace,
                arguments,
                missing,
                validation,
                survey,
                subset,
                readings,
            )
            model = cls(prepare(inputs))
        model._data = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        return model

    def fit(
        self,
        method: str = "pql",
        *,
        smoothing: str | Mapping[str, float] = "reml",
        prior: bool = True,
        select: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        maxiter: int = 100,
        tol: float = 1e-3,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        scale: float | None = None,
        **others: Any,
    ) -> GAMResults:
        """Fit the model.

        Parameters
        ----------
        method : {"pql", "likelihood", "calibration", "naive"}, default "pql"
            The estimator of Hattab and Ruppert, which needs only the family's mean and variance;
            penalised marginal likelihood, which is more accurate if the family is right and
            dangerous if it is not; regression calibration, which is the ordinary GAM on the best
            linear prediction of x; or no correction. A censored response takes the likelihood in
            place of PQL, and so does a model with ``zeros=`` or ``dispersion=``.
        smoothing : {"reml", "gcv", "cv"} or mapping, default "reml"
            How each lambda is chosen. A mapping from term label to lambda fixes those terms,
            and leaves the others to REML.
        prior : bool, default True
            Whether a noisy curve is kept from chasing waves: by a prior on the wiggles that the
            noise hides, an allowance for overdispersion, and random effects for the uncertainty of
            the error model. Without it, lambda is chosen by plain REML, as in the paper.
        select : {"last", "qgcv"}, optional
            Which PQL iteration to keep: the converged one, or as in the paper that with the lowest
            quasi-GCV score. The default is "last", or "qgcv" with ``prior=False``. Other fits, and
            those with ``re`` or ``correlation=``, always keep the converged one.
        draws : int, optional
            Integrate with this many Monte Carlo draws for each row (the paper takes 3000),
            rather than deterministically.
        seed : int, optional
            For the draws and the cross-validation folds. The default is a fixed seed.
        maxiter : int, default 100
            The most iterations from one start.
        tol : float, default 0.001
            Stop when the remaining step is shorter than this many standard errors.
        cov_type : {"auto", "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, default "auto"
            "nonrobust" is the model's covariance. "HC0" and "cluster" are sandwiches over rows or
            clusters, through both the error model and the fit. "HC1" to "HC3" add the small-sample
            corrections that statsmodels' OLS has. "auto" is the model's, except that a noisy
            straight line takes the sandwich's variance where that is the larger. Only "nonrobust"
            lets the test of linearity rest on the shapes that repeats were given.
        cov_kwds : mapping, optional
            For "cluster": ``groups``, a column name or a label for each row, and as in
            statsmodels ``use_correction``.
        start_params : array_like, optional
            Accepted so that statsmodels' ``MICE`` can refit the model, and not used: each data set
            has its own basis, so a fit always starts from its own naive fit.
        scale : float, optional
            For a response ``me(y, ...)``, its intrinsic variance, if that is known. With 0 all the
            scatter is measurement error, and a line is fitted by York's or Deming's regression.
        **others
            Refused, with a pointer if the name is another package's.

        Returns
        -------
        GAMResults

        Warns
        -----
        OsmeeWarning
            If the fit has not converged, the data are separated, or the family does not suit them.
        """
        refuse_arguments(self.fit, others)
        options = method, smoothing, select, draws, seed, maxiter, tol, prior, cov_type
        setup = self._state if scale is None else with_scale(self._state, scale)
        settings = check_options(setup, *options)
        with numerics():
            clusters = read_clusters(self._state.inputs, cov_type, cov_kwds, self._data, method)
            fitted = Fitted.fit(setup, settings, clusters)
        warn(*fitted.cautions)
        results = GAMResults(fitted)
        results._data = self._data
        return results

    @property
    def formula(self) -> str:
        """str: The formula as it was given."""
        return self._state.inputs.formula.text

    @property
    def family(self) -> Any:
        """Family: The statsmodels family before fitting, or None if statsmodels has none."""
        return copy.deepcopy(self._state.inputs.family.to_statsmodels())

    @property
    def endog_names(self) -> str | list[str]:
        """str or list: The response, or its two columns."""
        names = self._state.inputs.formula.response
        return names[0] if len(names) == 1 else list(names)

    @property
    def exog_names(self) -> list[str]:
        """list: The names of the coefficients."""
        return self._state.parameter_names(self._state.columns)

    def __repr__(self) -> str:
        inputs = self._state.inputs
        return f"<GAM: {inputs.formula.whole_text}, {inputs.family.name}>"
