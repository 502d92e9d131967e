"""Student's t: a regression that outliers in y hardly move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, stdtr

from osmee.common.arrays import Array, robust_sd, weighted_quantile
from osmee.responses.family import Family
from osmee.responses.response import Predictors, Response, Rows, WorkingResiduals
from osmee.responses.two_moments import MomentResponse, bind

#: The range of the degrees of freedom. From 3 up, y has a variance.
_LEAST_DF, _MOST_DF = 3.0, 1000.0


@dataclass(frozen=True, eq=False)
class StudentT(Family):
    """This is y = mean + s t, where t has `df` degrees of freedom and s^2 is the dispersion.

    The variance is s^2 df / (df - 2). It is fitted by likelihood, since two moments would give
    least squares.
    """

    df: float = 6.0

    name = "t"
    stored = Family.stored | {"df": "df"}

    @property
    def needs_likelihood(self) -> bool:
        return True

    def prepared(self, y: Array, counts: Array) -> StudentT:
        return replace(super().prepared(y, counts), dispersion=robust_sd(y[0], counts) ** 2)

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return self.on_link_scale(weighted_quantile(y[0], weights, [0.5])), np.zeros(0)

    def variance_parts(self, mean: Array) -> tuple[float, float]:
        return 0.0, self.df / (self.df - 2)

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Give s^2 (df + 1) log(1 + t^2 / df), which tends to the squared residual as df grows."""
        squares = (y - mean) ** 2 / (self.df * self.dispersion)
        return np.asarray(self.dispersion * (self.df + 1) * np.log1p(squares))

    def log_density(self, y: Array, node_means: Array, precision: Array) -> Array:
        spread = self.df * self.dispersion / precision
        kernel = -0.5 * (self.df + 1) * np.log1p((y[0] - node_means[0]) ** 2 / spread)
        return np.asarray(kernel - 0.5 * np.log(spread) - betaln(0.5, self.df / 2))

    def score_by_mean(self, y: Array, node_means: Array, precision: Array) -> Array:
        residual = y[:, None] - node_means
        return (self.df + 1) * residual / (self.df * self.dispersion / precision + residual**2)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return np.asarray(stdtr(self.df, (y - mean) / np.sqrt(variance * (1 - 2 / self.df))))

    @property
    def free(self) -> Array:
        """Give the log dispersion and 1 / df, in which the normal is an ordinary point."""
        return np.array([np.log(self.dispersion), 1 / self.df])

    def with_free(self, free: Array) -> StudentT:
        df = 1 / float(np.clip(free[1], 1 / _MOST_DF, 1 / _LEAST_DF))
        return replace(super().with_free(free), df=df)

    def shapes(self) -> dict[str, float]:
        return {"df": self.df}


class StudentResponse(MomentResponse):
    family: StudentT

    def working_residuals(self) -> WorkingResiduals:
        """Give the working residuals of a t whose s^2 includes the variance that comes from x.

        The score is (df + 1) r / (df s^2 + r^2), and the information (df + 1) / ((df + 3) s^2).
        """
        df, rows = self.family.df, self.rows
        square = self.variance_parts[0] + self.family.dispersion / rows.precision
        residual = rows.response - self.mean
        score = (df + 1) * residual / (df * square + residual**2)
        information = (df + 1) / (df + 3) / square
        root_weights = np.sqrt(rows.counts * information)
        return WorkingResiduals(root_weights, score * np.sqrt(rows.counts / information))

    @property
    def shared_scatter(self) -> None:
        return None


@bind.register(StudentT)
def _(family: StudentT, rows: Rows, predictors: Predictors) -> Response:
    return StudentResponse(family, rows, predictors)
