"""The mean response if everyone's true value were changed, and the attributable fraction.

Each row's mean is averaged over its possible true values, as they are and as they would be:

    observed = mean_i E[mu(x, z_i) | readings],
    scenario = mean_i E[mu(change(x), z_i) | readings].

This is standardisation, or the g-formula. The standard errors have three parts: the coefficients,
the first stage, and the sampling of the rows themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial, links

from osmee.common.arrays import Array, matrix_root
from osmee.common.errors import OsmeeError, listing, show
from osmee.data.design.survey import Clusters
from osmee.data.outcome.follow_up import first_entry
from osmee.diagnostics.of_data.new_rows import change_cautions
from osmee.diagnostics.of_data.survival_checks import late_time_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.population_averages import covariance_of_parts
from osmee.fitting.model_matrix import build_problem
from osmee.formula.grammar import same_code
from osmee.formula.scales import Scale
from osmee.inference.estimate import Estimate
from osmee.inference.predictive.absolute_risk import Jumps
from osmee.inference.predictive.estimands import Estimand, mean_estimands
from osmee.inference.predictive.means import predict
from osmee.responses import resolve_family
from osmee.results.curves.pooled_posterior import true_values
from osmee.results.curves.traces import variable_code
from osmee.results.tables.intervals import interval
from osmee.results.tables.survival import read_times
from osmee.solver.problem import Problem
from osmee.terms.curve import Curve

Change = Callable[[Array], Array]
ROWS = ["observed", "scenario", "difference", "ratio", "attributable"]
#: The quantiles of the true value past which a change is beyond the data.
_ENDS = np.array([0.001, 0.999])
_STEP = 1e-5


def scenario_frame(
    fitted: Fitted, term: Any, change: Any, times: Any, original: bool, alpha: float
) -> pd.DataFrame:
    inputs = fitted.setup.inputs
    inputs.require_rows()
    inputs.refuse(
        {"scenario()": True, "matched sets": inputs.is_matched or inputs.formula.is_conditional}
    )
    if inputs.formula.survival != (times is not None):
        raise OsmeeError(
            "A Cox model's scenario is of the risk by some time. Give it, as in times=5."
            if times is None
            else "times= is for Cox models. Drop it."
        )
    curve = _curve_of(fitted, term)
    smooth = inputs.formula.smooths[curve.smooth]
    found = true_values(fitted, curve)
    on_scale = _checked(
        change,
        Scale.of(variable_code(fitted, curve), original),
        found.quantiles(np.linspace(0, 1, 41)[1:-1]),
    )
    low, high = found.quantiles(_ENDS)
    moved = on_scale(found.values)
    beyond = found.masses @ (
        ((moved < low) | (moved > high)) & ~np.isclose(moved, found.values, 0, 1e-9 * (high - low))
    )
    if not smooth.period:
        warn(*change_cautions(smooth.label, beyond, (low, high)))
    labels, at = (None, [None]) if times is None else read_times(inputs, times)
    ours, naive = (_Worlds.of(each, smooth.label, on_scale) for each in (fitted, fitted.naive))
    frames = {}
    for number, time in enumerate(at):
        pairs = zip(ours.means(time), naive.means(time), strict=True)
        for output, (pair, plain) in enumerate(pairs):
            frames[number, output] = _table(fitted, pair, plain.value, alpha)
    if inputs.family.n_outputs > 1:
        return pd.concat(frames.values(), keys=inputs.facts.classes, names=["class", None])
    if np.ndim(times):
        return pd.concat(frames.values(), keys=labels, names=["time", None])
    return frames[0, 0]


def _curve_of(fitted: Fitted, term: Any) -> Curve:
    smooths = fitted.setup.inputs.formula.smooths
    for curve in fitted.columns.variables:
        smooth = smooths[curve.smooth]
        if any(same_code(str(term), name) for name in (smooth.label, smooth.variable)):
            return curve
    raise OsmeeError(
        f"{show(term)} is not an me() or s() term. The model has: "
        f"{listing(dict.fromkeys(s.label for s in smooths)) or 'none'}. To change another column, "
        "use contrast(a, b, average=True)."
    )


def _checked(change: Any, scale: Scale, typical: Array) -> Change:
    """Put the user's function on the model's scale. It must treat each value on its own."""
    advice = "Write a function of an array, as in lambda x: np.minimum(x, 25) or lambda x: 0.9 * x."

    def apply(x: Array) -> Array:
        try:
            result = np.broadcast_to(np.asarray(change(scale.shown(x.copy())), float), x.shape)
        except Exception as error:  # the code is the user's, so it may raise anything
            raise OsmeeError(
                f"change= failed ({type(error).__name__}: {error}). {advice}"
            ) from error
        # A node far in a normal tail may be a value that the function was not meant for.
        result = result if scale.function is None else getattr(np, scale.function)(result)
        is_typical = (x >= typical[0]) & (x <= typical[-1])
        if (bad := ~np.isfinite(result) & is_typical).any():
            raise OsmeeError(
                f"change= gives no usable value at {scale.shown(x[bad][0]):.4g}. It must give a "
                f"possible value of {scale.name} for every true value."
            )
        return np.asarray(np.where(np.isfinite(result), result, x))

    if not np.allclose(apply(typical)[:9], apply(typical[:9]), rtol=1e-12, atol=0):
        raise OsmeeError(
            "change= must give each true value its new one whatever the others are, so it cannot "
            "use their mean or quantiles. Take such a number from distribution() first."
        )
    return apply


@dataclass(frozen=True, eq=False)
class _Worlds:
    """This holds a fit's rows as they are and as they would be, with their population shares."""

    fitted: Fitted
    problems: tuple[Problem, ...]
    shares: Array

    @classmethod
    def of(cls, fitted: Fitted, label: str, change: Change) -> _Worlds:
        formula, sample = (
            fitted.setup.inputs.formula,
            replace(fitted.sample, corr=None, details=None),
        )
        posterior = changed = fitted.posterior if fitted.corrected else None
        variables = list(sample.variables)
        for at, smooth in enumerate(formula.smooths):
            if smooth.label == label and posterior is not None and smooth.predictor is not None:
                changed = replace(posterior, changes={smooth.predictor: change})
            elif smooth.label == label:
                variables[at] = change(variables[at])
        problems = (
            build_problem(formula, fitted.columns, sample, posterior),
            build_problem(
                formula, fitted.columns, replace(sample, variables=tuple(variables)), changed
            ),
        )
        counts = sample.people
        if sample.entry is not None and sample.subjects is not None:  # a risk runs from the start
            is_first = first_entry(sample.entry, sample.subjects) == sample.entry
            counts = counts * is_first
        return cls(fitted, problems, counts / counts.sum())

    def means(self, time: float | None) -> list[Estimand]:
        """Give, for each output, the observed mean and the scenario's."""
        fitted, sample = self.fitted, self.fitted.sample
        estimate, problems = fitted.estimate, self.problems
        if time is not None:
            estimate, log_hazard, by_coef, variances = _risk_model(fitted, time)
            strata = np.zeros(len(self.shares), int) if sample.strata is None else sample.strata
            problems = tuple(replace(p, offset=p.offset + log_hazard[strata]) for p in problems)
        directions, moves = fitted.first_stage()
        by_row = np.array([predict(problem, estimate).value for problem in problems])
        averages = (
            mean_estimands(replace(problem, first_stage=directions), estimate, False, self.shares)
            for problem in problems
        )
        design = fitted.clusters
        if design is None and sample.subjects is not None:
            design = Clusters("HC0", "subjects", sample.subjects)
        # A row's trials were sampled one by one, unless they share an unknown true value.
        sampled = sample.counts if fitted.setup.error_model.is_noisy else sample.people
        found = []
        for output, both in enumerate(zip(*averages, strict=True)):
            pair = Estimand.stacked(both)
            parts = (by_row[:, output] - pair.value[:, None]) * self.shares
            loadings = matrix_root(covariance_of_parts(parts, sampled, design))
            if time is not None:
                raised = (replace(p, offset=p.offset + _STEP) for p in problems)
                slopes = (np.array([predict(p, estimate).value for p in raised]) - by_row)[:, 0]
                slopes = (
                    np.array(
                        [
                            np.bincount(strata, by_output * self.shares, len(variances))
                            for by_output in slopes
                        ]
                    )
                    / _STEP
                )
                pair.jacobian[:, : by_coef.shape[1]] += slopes @ by_coef
                loadings = np.hstack([loadings, slopes * variances**0.5])
            found.append(pair.carried(moves).with_loadings(loadings))
        return found


def _risk_model(fitted: Fitted, time: float) -> tuple[Estimate, Array, Array, Array]:
    """Restate a Cox model's risk by time t as a complementary log-log model, offset by log H(t).

    Returns that model, and for each stratum log H, its slopes by the coefficients and its variance.
    """
    jumps = Jumps.of(fitted.problem(fitted.sample, True), fitted.estimate)
    warn(*late_time_cautions(np.array([time]), jumps.events.last))
    strata = [jumps.merged(at, np.array([time])) for at in range(len(jumps.events.last))]
    hazards, variances, means = (np.concatenate(each) for each in zip(*strata, strict=True))
    if not hazards.any():
        raise OsmeeError(
            f"times={time:g} is before the first event, so the risk is 0. Give a later one."
        )
    family = resolve_family(Binomial(links.CLogLog()))
    return replace(fitted.estimate, family=family), np.log(hazards + 1e-300), -means, variances


def _derived(observed: float, scenario: float) -> Array:
    ratio = scenario / observed
    return np.array([observed, scenario, scenario - observed, ratio, 1 - ratio])


def _table(fitted: Fitted, pair: Estimand, naive: Array, alpha: float) -> pd.DataFrame:
    """Tabulate a scenario.

    If the response cannot be negative, the interval of a mean or a ratio is made for its log.
    """
    value = _derived(*pair.value)
    observed, ratio = value[0], value[3]
    slopes = np.array([[1, 0], [0, 1], [-1, 1], [-ratio / observed, 1 / observed]])
    se = pair.combined(slopes).se(fitted.estimate)
    ends = np.array(interval(value[:4], se, None, alpha, fitted.df))
    if fitted.estimate.family.support[0] >= 0:
        logs = interval(np.log(value[:4]), se / value[:4], None, alpha, fitted.df)
        ends = np.where(np.arange(4) == 2, ends, np.exp(logs))
    lower, upper = np.column_stack([ends, 1 - ends[::-1, 3]])
    table = {"estimate": value, "se": np.append(se, se[3]), "lower": lower, "upper": upper}
    return pd.DataFrame(table | {"naive": _derived(*naive)}, ROWS)
