"""The regression of a true value on covariates, from readings with known error SDs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import BSpline
from scipy.special import expit

from osmee.common.arrays import Array, weighted_gram, weighted_quantile, weighted_variance

#: The SD of the normal prior on each standardised log odds ratio, which keeps it finite.
_LOG_ODDS_SD = 5.0


class Regression(NamedTuple):
    """This holds the moment estimates of the regression of a true value on covariates.

    Attributes
    ----------
    coef : (g,) array
    variance : float
        Of the true residual. It is not positive if the error leaves no room for one.
    weights : (u,) array
        One over the variance of each reading's residual.
    coef_root : (g, r) array
        A square root of the covariance of `coef`.
    """

    coef: Array
    variance: float
    weights: Array
    coef_root: Array


def regress(values: Array, sd: Array, covariates: Array, counts: Array) -> Regression:
    """Regress x on (g, u) covariates by moments, from (u,) readings with known error SDs.

    The first covariate is a constant.

    Each reading is weighed by its precision. With equal errors this is least squares, and the
    residual variance minus sigma_w^2.
    """
    error, n = sd**2, counts.sum()
    centre = counts @ values / n
    value, equal = values - centre, error.min() == error.max()
    variance = float(counts @ value**2 / n)
    floor = 1e-3 * variance
    given, restore = standardised_covariates(covariates, counts)
    for _ in range(1 if equal else 50):
        precision = 1 / (max(variance, floor) + error)
        spectrum, vectors = np.linalg.eigh(weighted_gram(given, counts * precision))
        keep = spectrum > 1e-11 * spectrum[-1]
        root = vectors[:, keep] / np.sqrt(spectrum[keep])
        coef = root @ (root.T @ (given @ (counts * precision * value)))
        squares = (value - coef @ given) ** 2 * (n / max(n - keep.sum(), 0.5))
        weight = counts * precision**2
        previous, variance = variance, float(weight @ (squares - error) / weight.sum())
        if abs(variance - previous) <= 1e-10 * floor + 1e-9 * abs(variance):
            break
    final = 1 / (max(variance, floor) + error)
    coef[0] += centre
    root = restore @ root * np.sqrt(precision[0] / final[0])
    return Regression(restore @ coef, variance, final, root)


def standardised_covariates(given: Array, counts: Array) -> tuple[Array, Array]:
    """Standardise covariates, and give the matrix that takes coefficients back to their units."""
    mean = given @ counts / counts.sum()
    mean[0] = 0
    centred = given - mean[:, None]
    sd = np.sqrt(np.einsum("gu,gu,u->g", centred, centred, counts) / counts.sum())
    scale = np.where(sd > 1e-13 * np.abs(mean), 1 / np.where(sd, sd, 1), 0)
    restore = np.diag(scale)
    restore[0] -= mean * scale
    centred *= scale[:, None]
    return centred, restore


def logistic_fit(events: Array, predictors: Array, counts: Array) -> Array:
    """Give the fitted chances of a logistic regression on (p, n) standardised predictors."""

    def loss(coef: Array) -> tuple[float, Array]:
        eta, ridge = coef @ predictors, coef / _LOG_ODDS_SD**2
        value = counts @ (np.logaddexp(0, eta) - events * eta) + coef @ ridge / 2
        return value, predictors @ (counts * (expit(eta) - events)) + ridge

    coef = optimize.minimize(loss, np.zeros(len(predictors)), jac=True, method="BFGS").x
    return np.asarray(expit(coef @ predictors))


def ridge_penalty(rows: float, columns: int) -> float:
    """Give the penalty p^2 / n for p standardised columns that n validated rows must determine.

    Their degrees of freedom are then p n^2 / (n^2 + p^2). That is nearly p once n is several times
    p, and never more than n / 2, so there is no count at which the columns must be left out.
    """
    return columns**2 / rows


def broken_line(x: Array, y: Array, counts: Array) -> tuple[Array, Array]:
    """Fit a continuous, piecewise linear function by least squares, and give its knots and values.

    It has a piece for every ten rows, up to 15, and its knots are close together in both tails.
    """
    levels = (1 - np.cos(np.linspace(0, np.pi, int(min(16, counts.sum() // 10 + 2))))) / 2
    knots = np.unique(weighted_quantile(x, counts, levels))
    hats = BSpline.design_matrix(x, np.pad(knots, 1, "edge"), 1)
    gram = (hats.T @ hats.multiply(counts[:, None])).toarray()
    return knots, np.linalg.lstsq(gram, hats.T @ (counts * y), rcond=None)[0]


def unexplained_share(x: Array, y: Array, counts: Array) -> float:
    """Compute the share of the variance of y that a `broken_line` in x leaves."""
    left = y - np.interp(x, *broken_line(x, y, counts))
    return weighted_variance(left, counts) / weighted_variance(y, counts)
