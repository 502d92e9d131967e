"""The distribution of a true value over the population, such as that of usual intake."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from osmee.common.arrays import Array, weighted_variance
from osmee.common.errors import OsmeeError, check_alpha, show
from osmee.common.runtime import numerics
from osmee.fitting.finished.population_averages import Population, at_or_below
from osmee.fitting.finished.subgroups import Described
from osmee.formula.scales import Scale
from osmee.results.curves.pooled_posterior import WeightedValues, pooled
from osmee.results.plots.distribution_plots import plot_distributions
from osmee.results.reports.methods import distribution_text
from osmee.results.tables.intervals import interval

_COLUMNS = ["estimate", "se", "lower", "upper", "naive", "naive_mean"]
_LEAST_SHARE = 1e-9


class DistributionResults:
    """This is the distribution of a true value.

    It comes from `osmee.distribution` or `GAMResults.distribution`.

    Each table has the columns ``estimate``, ``se``, ``lower`` and ``upper``. Beside them, ``naive``
    is the same figure for each unit's first reading, and ``naive_mean`` for the mean of its
    readings. The intervals allow for the error model, and for any survey's design.
    """

    def __init__(self, described: Described, original: bool = False) -> None:
        described.inputs.require_rows()
        self._described, self._spec = (
            described,
            described.inputs.formula.errors[described.predictor],
        )
        self._scale = Scale.of(self._spec.true_scale or self._spec.reading, original)
        self._known_groups: dict[str, tuple[Population, pd.Index, Array]] = {}

    def quantiles(
        self, q: Any = (0.05, 0.25, 0.5, 0.75, 0.95), *, by: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate percentiles of the true value.

        Parameters
        ----------
        q : float or sequence of float
            Between 0 and 1.
        by : str or array_like, optional
            A column of groups, each of which gets its own rows. The model of the true value is
            fitted again with the groups among its covariates, unless it has them already.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
        """
        levels = _numbers("q", q)
        if not ((levels > 0) & (levels < 1)).all():
            raise OsmeeError(f"q={show(q)} must lie between 0 and 1. The 95th percentile is 0.95.")

        def estimate(population: Population, members: Array, df: float) -> Sequence[Array]:
            """Give Woodruff's (1952) interval, which inverts that of the share below
            the quantile.
            """
            found = pooled(population.predictor, population.marginal, population.weights * members)
            cuts = found.quantiles(levels)
            covariance = population.average(population.expected(at_or_below(cuts)), members)[1]
            ends = _share_interval(levels, _ses(covariance), alpha, df)
            value, low, high = (
                self._scale.shown(found.quantiles(each)) for each in (levels, *ends)
            )
            width = np.ptp(interval(np.zeros(1), np.ones(1), None, alpha, df))
            return value, (high - low) / width, low, high

        def naive(values: Array, weights: Array) -> Array:
            return WeightedValues.of(values, weights).quantiles(levels)

        return self._table(pd.Index(levels, name="q"), estimate, naive, by, alpha)

    def share(
        self, above: Any = None, below: Any = None, *, by: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the share of the population whose true value is beyond a limit, or between two.

        Parameters
        ----------
        above, below : float or sequence of float, optional
            Several limits give a row each. A value that equals a limit counts as below it.
        by, alpha
            As for `quantiles`.

        Returns
        -------
        pandas.DataFrame
        """
        low, high, index = _limits(above, below)
        cuts = np.append(low, high)
        is_given = np.isfinite(cuts)
        cuts[is_given] = self._scale.modelled(cuts[is_given], "the limit")
        between = np.hstack([-np.eye(len(low)), np.eye(len(low))])

        def estimate(population: Population, members: Array, df: float) -> Sequence[Array]:
            rows = population.expected(at_or_below(cuts))
            value, covariance = population.average(rows, members)
            value, se = between @ value, _ses(between @ covariance @ between.T)
            return value, se, *_share_interval(value, se, alpha, df)

        def naive(values: Array, weights: Array) -> Array:
            return np.average((values > low[:, None]) & (values <= high[:, None]), 1, weights)

        return self._table(index, estimate, naive, by, alpha)

    def mean(self, *, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the mean of the true value.

        Parameters
        ----------
        by, alpha
            As for `quantiles`.

        Returns
        -------
        pandas.DataFrame
        """

        def estimate(population: Population, members: Array, df: float) -> Sequence[Array]:
            rows = population.expected(lambda x, _: self._scale.shown(x)[None])
            value, covariance = population.average(rows, members)
            return (
                value,
                _ses(covariance),
                *interval(value, _ses(covariance), None, alpha, df),
            )

        def naive(values: Array, weights: Array) -> Array:
            return np.average(values[None], 1, weights)

        return self._table(pd.Index(["mean"]), estimate, naive, by, alpha)

    def std(self, *, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the standard deviation of the true value.

        Parameters
        ----------
        by, alpha
            As for `quantiles`.

        Returns
        -------
        pandas.DataFrame
        """

        def estimate(population: Population, members: Array, df: float) -> Sequence[Array]:
            rows = population.expected(lambda x, _: self._scale.shown(x)[None])
            centre = population.average(rows, members)[0]
            rows = population.expected(lambda x, _: (self._scale.shown(x)[None] - centre) ** 2)
            variance, covariance = population.average(rows, members)
            sd, relative = variance**0.5, _ses(covariance) / (2 * variance)
            return sd, sd * relative, *np.exp(interval(np.log(sd), relative, None, alpha, df))

        def naive(values: Array, weights: Array) -> Array:
            return np.sqrt([weighted_variance(values, weights)])

        return self._table(pd.Index(["std"]), estimate, naive, by, alpha)

    def plot(self, *, by: Any = None, ax: Any = None, xlabel: str | None = None) -> Any:
        """Draw the densities of one reading, of each unit's mean reading, and of the true value.

        Parameters
        ----------
        by
            As for `quantiles`. Each group has a panel.
        ax : matplotlib.axes.Axes or sequence of them, optional
        xlabel : str, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        with numerics():
            population, levels, marks = self._groups(by)
            drawn = {}
            for level, members in zip(levels, marks, strict=True):
                weights = population.weights * members
                true = pooled(population.predictor, population.marginal, weights)
                readings = [
                    WeightedValues.of(each, weights * np.isfinite(each)) for each in self._readings
                ]
                title = "" if by is None else f"{levels.name} = {level}"
                drawn[title] = true._replace(values=self._scale.shown(true.values)), *readings
        return plot_distributions(drawn, xlabel or self._scale.name, ax)

    def methods(self) -> str:
        """Describe this estimate for a paper's methods section.

        Returns
        -------
        str
        """
        return distribution_text(self._described)

    def __repr__(self) -> str:
        return f"<DistributionResults: the true value of {self._scale.name}>"

    @cached_property
    def _readings(self) -> Array:
        """Give each row's unit's first reading and its mean one, as (2, n), with NaN if it has
        none.
        """
        sample = self._described.inputs.training
        readings, units = (
            sample.readings[self._described.predictor],
            self._described.whole.marginal.units,
        )
        scale = Scale.of(self._spec.reading, False) if self._spec.true_scale else self._scale
        values = scale.shown(readings.values)
        mean = units.total(np.nansum(values, axis=0)) / units.total(np.isfinite(values).sum(axis=0))
        first = np.full(len(mean), np.nan)
        read = np.flatnonzero(np.isfinite(readings.first))[::-1]
        first[units.to_rows(np.arange(len(mean)))[read]] = scale.shown(readings.first[read])
        return units.to_rows(np.array([first, mean]))

    def _groups(self, by: Any) -> tuple[Population, pd.Index, Array]:
        if by is None:
            whole = self._described.whole
            return whole, pd.Index([""]), np.ones((1, len(whole.weights)), bool)
        if not isinstance(by, str):
            return self._described.groups(by)
        if by not in self._known_groups:
            self._known_groups[by] = self._described.groups(by)
        return self._known_groups[by]

    def _table(
        self,
        index: pd.Index,
        estimate: Callable[[Population, Array, float], Sequence[Array]],
        naive: Callable[[Array, Array], Array],
        by: Any,
        alpha: float,
    ) -> pd.DataFrame:
        check_alpha(alpha)
        frames = []
        with numerics():
            population, levels, marks = self._groups(by)
            for members in marks:
                weights = population.weights * members
                read = np.isfinite(self._readings[0]) & (weights > 0)
                plain = [
                    naive(each[read], weights[read]) if read.any() else np.full(len(index), np.nan)
                    for each in self._readings
                ]
                found = estimate(population, members, population.df(members))
                columns = np.transpose([*found, *plain])
                if population.size(members) <= 1:  # one unit shows nothing of its group's spread
                    columns[:, 1:4] = np.nan
                frames.append(pd.DataFrame(columns, index, _COLUMNS))
        if by is None:
            return frames[0]
        # A level may be a tuple, which the keys of pd.concat would take apart.
        table, groups = pd.concat(frames), levels.repeat(len(index))
        return table.set_axis([groups, table.index] if index.name else groups)


def _share_interval(share: Array, se: Array, alpha: float, df: float) -> Array:
    """Give the interval of a share, made on the logit scale."""
    share = np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
    return np.asarray(expit(interval(logit(share), se / (share * (1 - share)), None, alpha, df)))


def _ses(covariance: Array) -> Array:
    return np.sqrt(np.maximum(covariance.diagonal(), 0))


def _numbers(name: str, values: Any) -> Array:
    try:
        found = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim > 1 or not (len(found) and np.isfinite(found).all()):
        raise OsmeeError(f"{name}={show(values)} must be a number, or a list of numbers.")
    return found


def _limits(above: Any, below: Any) -> tuple[Array, Array, pd.Index]:
    """Give the lower and upper ends of some ranges, and their labels."""
    if above is None and below is None:
        raise OsmeeError("share() needs a limit, as in share(above=50) or share(below=25).")
    low = np.full(1, -np.inf) if above is None else _numbers("above", above)
    high = np.full(1, np.inf) if below is None else _numbers("below", below)
    if len({len(low), len(high)} - {1}) > 1 or (low >= high).any():
        raise OsmeeError(
            f"above={show(above)} and below={show(below)} must be the two ends of each range, with "
            "above the smaller. For two tails, call share() twice."
        )
    low, high = np.broadcast_arrays(low, high)
    if above is None or below is None:
        name = "below" if above is None else "above"
        return low, high, pd.Index(high if above is None else low, name=name)
    return low, high, pd.IntervalIndex.from_arrays(low, high, name="between")
