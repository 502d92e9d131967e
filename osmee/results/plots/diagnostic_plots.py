"""The diagnostic figure: residuals, their quantiles, and the error model against its readings."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from osmee.common.arrays import Array
from osmee.first_stage.fitted.densities import densities
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.quantile_residuals import quantile_residuals
from osmee.results.plots.axes import panels, plain
from osmee.results.plots.evidence_plots import evidence_panels

_MOST_POINTS = 5000


def plot_diagnostics(fitted: Fitted, fit: Array, residual: Array, ax: Any) -> Any:
    """Plot (K, n) Pearson residuals by means, or martingale residuals by log hazard ratios."""
    predictors = fitted.setup.error_model.predictors if fitted.corrected else ()
    evidence = [*evidence_panels(fitted)] if fitted.corrected else []
    basic = 2 + len(predictors)
    if ax is not None and 1 < np.size(ax) < basic + len(evidence):
        evidence = []
    figure, axes = panels(basic + len(evidence), ax, 2 if basic + len(evidence) == 4 else 3)
    _residuals(axes[0], fit.ravel(), residual.ravel())
    hazard = fitted.estimate.family.is_hazard
    axes[0].set(
        xlabel=f"{'log hazard ratio' if hazard else 'fitted mean'}, given the readings",
        ylabel=f"{'martingale' if hazard else 'Pearson'} residual",
    )
    for number, panel in enumerate(axes[1 : basic - 1]):
        _distribution(panel, fitted, number)
    scores = None
    if fitted.estimate.converged:
        scores = quantile_residuals(fitted.problem(fitted.sample, observed=True), fitted.estimate)
    if scores is None:
        _iterations(axes[basic - 1], fitted.estimate.history)
    else:
        _quantiles(axes[basic - 1], scores, fitted.sample.counts)
    for panel, draw in zip(axes[basic:], evidence, strict=True):
        draw(panel)
    return figure


def _residuals(ax: Any, fit: Array, residual: Array) -> None:
    order = np.argsort(fit, kind="stable")
    shown = order[:: -(-len(order) // _MOST_POINTS)]
    ax.plot(fit[shown], residual[shown], ".", color="0.55", ms=3, alpha=0.5)
    bins = np.array_split(order, int(np.clip(len(order) // 30, 1, 20)))
    centres = [np.median(fit[rows]) for rows in bins]
    averages = [residual[rows].mean() for rows in bins]
    errors = [2 * residual[rows].std() / np.sqrt(len(rows)) for rows in bins]
    ax.errorbar(centres, averages, errors, fmt="o", color="C0", ms=4, label="binned mean ± 2 SE")
    ax.axhline(0, color="0.2", lw=0.8)
    beyond = np.zeros(len(fit), bool)
    for values, limit in ((fit, ax.set_xlim), (residual, ax.set_ylim)):
        low, high = np.nanquantile(values, [0.01, 0.99])
        reach = (high - low) / 2
        if reach and (far := (values < low - reach) | (values > high + reach)).any():
            near = np.nanmin(values[~far]) - reach / 10, np.nanmax(values[~far]) + reach / 10
            limit(near)
            beyond |= far
    ax.set_title(f"Residuals ({beyond.sum()} beyond the axes)" if beyond.any() else "Residuals")
    ax.legend(frameon=False, fontsize="small")


def _quantiles(ax: Any, scores: Array, counts: Array) -> None:
    order = np.argsort(scores)[counts[np.argsort(scores)] > 0]
    expected = special.ndtri((counts[order].cumsum() - counts[order] / 2) / counts.sum())
    # Of many points, those in the middle lie on top of each other.
    shown = (np.arange(len(order)) % -(-len(order) // _MOST_POINTS) == 0) | (abs(expected) > 3)
    ax.plot(expected[shown], scores[order][shown], ".", color="C0", ms=3)
    ax.axline((0, 0), slope=1, color="0.2", lw=0.8)
    ax.set(title="Normal QQ plot", xlabel="normal quantile", ylabel="quantile residual")


def _distribution(ax: Any, fitted: Fitted, number: int) -> None:
    model, sample = fitted.setup.error_model, fitted.setup.inputs.training
    spec = model.predictors[number].spec
    curves = densities(model, number, sample.readings, sample.counts)
    bins = int(np.clip(np.sqrt(len(curves.values)), 10, 50))
    shown = "calibrated readings" if spec.is_regressed else "readings"
    ax.hist(curves.values, bins, weights=curves.counts, density=True, color="0.85", label=shown)
    if curves.reading is not None:
        ax.plot(curves.grid, curves.reading, color="0.2", ls="--", label="readings, as fitted")
    ax.plot(curves.grid, curves.true, color="C0", lw=2, label="true value")
    name = spec.form.working_name(spec.reading)
    ax.set(title=plain(f"Distribution of x in {spec.label}"), xlabel=plain(name), ylabel="density")
    ax.legend(frameon=False, fontsize="small")


def _iterations(ax: Any, history: dict[str, Array]) -> None:
    from matplotlib.ticker import MaxNLocator

    numbers, steps = np.arange(1, len(history["step"]) + 1), np.maximum(history["step"], 1e-12)
    ax.semilogy(numbers, steps, "o-", color="C0", ms=4)
    kept = history["selected"]
    ax.semilogy(
        numbers[kept], steps[kept], "o", color="C3", mfc="none", ms=11, label="iteration kept"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title="Iterations", xlabel="iteration", ylabel="step still to go (standard errors)")
    ax.legend(frameon=False, fontsize="small")
