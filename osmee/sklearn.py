"""scikit-learn estimators, which predict at the readings. They need scikit-learn 1.6 or later."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from osmee.api.model import GAM
from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows, show

__all__ = ["GAMClassifier", "GAMRegressor"]

_RESPONSE = "_response"


def _model(*_arguments: Any, **_options: Any) -> GAM:
    """Make the model from here, so that its formula sees none of an estimator's variables."""
    return GAM.from_formula(*_arguments, **_options)


class _Estimator(BaseEstimator):
    terms: str
    method: str
    smoothing: Any

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Keep a frame's names, types and gaps. The columns of an array are x0, x1 and so on."""
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = X if isinstance(X, pd.DataFrame) else X.to_pandas()
            return frame.reset_index(drop=True)
        values = validate_data(self, X, reset=reset, ensure_min_samples=1 + reset)
        return pd.DataFrame(values).add_prefix("x")

    def _target(self, y: Any) -> Array:
        if y is None:
            raise OsmeeError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return np.asarray(column_or_1d(y, warn=True))

    def _fit(self, frame: pd.DataFrame, y: Array, family: Any, **options: Any) -> None:
        if not isinstance(self.terms, str) or "~" in self.terms:
            raise OsmeeError(
                f"terms={show(self.terms)} must be the right side of a formula, such as "
                '"z + me(w, sigma_w=0.5)". The response is y.'
            )
        check_consistent_length(frame, y)
        data = frame.assign(**{_RESPONSE: y})
        model = _model(f"{_RESPONSE} ~ {self.terms}", data, family, **options)
        self.results_ = model.fit(self.method, smoothing=self.smoothing)

    def _means(self, X: Any) -> Array:
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        means = np.asarray(self.results_.predict(frame, at="observed"))
        if (blank := np.isnan(means).reshape(len(frame), -1).any(axis=1)).any():
            raise OsmeeError(
                f"X has a missing value in {name_rows(frame.index, blank)}, so there is no "
                "prediction. Impute it in a Pipeline, or write me(w, ..., missing='keep')."
            )
        return means


class GAMRegressor(RegressorMixin, _Estimator):
    """This predicts a number from noisy readings, as a scikit-learn estimator.

    Parameters
    ----------
    terms : str
        The right side of a formula. It may use `np`, and the columns of X. Those of an array are
        named x0, x1 and so on.
    family : str or statsmodels family, default "gaussian"
    zeros, hurdle, dispersion
        As for `osmee.gam`.
    method, smoothing
        As for `GAM.fit`.

    Attributes
    ----------
    results_ : GAMResults
        The fit, with its corrected curves and its summary.
    """

    def __init__(
        self,
        terms: str,
        family: Any = "gaussian",
        *,
        zeros: str | None = None,
        hurdle: bool = False,
        dispersion: str | None = None,
        method: str = "pql",
        smoothing: Any = "reml",
    ) -> None:
        self.terms, self.family = terms, family
        self.zeros, self.hurdle, self.dispersion = zeros, hurdle, dispersion
        self.method, self.smoothing = method, smoothing

    def fit(self, X: Any, y: Any) -> GAMRegressor:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like
        y : array_like
            It is matched to the rows of `X` by position.

        Returns
        -------
        GAMRegressor
        """
        if isinstance(self.family, str) and self.family in ("ordinal", "multinomial"):
            raise OsmeeError(f"family={self.family!r} predicts classes. Use GAMClassifier.")
        parts = {"zeros": self.zeros, "hurdle": self.hurdle, "dispersion": self.dispersion}
        self._fit(self._frame(X, reset=True), self._target(y).astype(float), self.family, **parts)
        return self

    def predict(self, X: Any) -> Array:
        """Predict the mean response, given each row's readings.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        numpy.ndarray
        """
        return self._means(X)


class GAMClassifier(ClassifierMixin, _Estimator):
    """This predicts a class from noisy readings, as a scikit-learn estimator.

    The model is logistic for two classes, and multinomial for more.

    Parameters
    ----------
    terms, method, smoothing
        As for `GAMRegressor`.

    Attributes
    ----------
    classes_ : numpy.ndarray
    results_ : GAMResults
        The fit, whose classes are the positions in `classes_`.
    """

    def __init__(self, terms: str, *, method: str = "pql", smoothing: Any = "reml") -> None:
        self.terms, self.method, self.smoothing = terms, method, smoothing

    def fit(self, X: Any, y: Any) -> GAMClassifier:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like
        y : array_like
            It is matched to the rows of `X` by position.

        Returns
        -------
        GAMClassifier
        """
        frame, labels = self._frame(X, reset=True), self._target(y)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise OsmeeError(
                f"y has only one class, {show(self.classes_[0])}. It needs two or more."
            )
        self._fit(frame, codes, "binomial" if len(self.classes_) == 2 else "multinomial")
        return self

    def predict_proba(self, X: Any) -> Array:
        """Predict the chance of each class, given each row's readings.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        numpy.ndarray
            A column for each of `classes_`.
        """
        chances = self._means(X)
        return np.column_stack([1 - chances, chances]) if chances.ndim == 1 else chances

    def predict(self, X: Any) -> Array:
        """Predict the likeliest class, given each row's readings.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        numpy.ndarray
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])
