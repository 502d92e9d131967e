"""Series with no trend, whose residuals have a correlation of 0.7: false trends, and the slope.

Beside the corrected fit stand the same fit without `correlation=`, and regression calibration with
it, which is generalised least squares on E[x | w].
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.special import expit

import osmee
from benchmarks.shared.runner import Study, grid_of, rates
from benchmarks.shared.truths import SIGMA, covers

N, RHO, SLOPE = 1000, 0.7, 0.5
#: The autocorrelations of x and of its error, whether both are skewed, and the number of series.
DESIGNS = {
    "exact": (0.8, None, False, 1),
    "independent x": (0.0, 0.0, False, 1),
    "x runs on": (0.8, 0.0, False, 1),
    "x and its error run on": (0.8, 0.6, False, 1),
    "skewed, with gaps": (0.8, 0.0, True, 1),
    "50 subjects": (0.0, 0.0, False, 50),
}


def autoregression(rho: float, rng: np.random.Generator, series: int = 1) -> np.ndarray:
    shocks = rng.normal(size=(series, N // series))
    shocks[:, 1:] *= (1 - rho**2) ** 0.5
    return signal.lfilter([1], [1, -rho], shocks).ravel()


def simulate(design: str, family: str, rng: np.random.Generator) -> pd.DataFrame:
    """Events and counts keep the slope on average over the residual process."""
    of_x, of_error, is_skewed, series = DESIGNS[design]
    x, error = (autoregression(rho or 0, rng, series) for rho in (of_x, of_error))
    if is_skewed:
        x, error = (stats.gamma.ppf(stats.norm.cdf(each), 4) / 2 - 2 for each in (x, error))
    eta, process = SLOPE * x, autoregression(RHO, rng, series)
    y = {
        "gaussian": eta + process,
        "binomial": 1 * (stats.norm.cdf(process) < expit(eta)),
        "poisson": rng.poisson(np.exp(1 + eta + 0.4 * process)),
    }[family]
    subject, time = np.divmod(np.arange(N), N // series)
    w = x + SIGMA * error * (of_error is not None)
    data = pd.DataFrame({"y": y, "w": w, "t": time, "id": subject})
    return data.sample(frac=0.8 if is_skewed else 1, random_state=rng)


def false_trends(design: str, family: str, replicate: int) -> dict:
    data = simulate(design, family, np.random.default_rng([36, replicate]))
    sigma, rest = SIGMA * (design != "exact"), "s(t)" + " + re(id)" * bool(data.id.max())
    formula, series = f"y ~ me(w, {sigma}, bs='linear') + {rest}", osmee.AR1("t", "id")
    data["m"] = data.w.mean() + (1 - sigma**2 / data.w.var()) * (data.w - data.w.mean())
    results = osmee.gam(formula, data, family, correlation=series).fit()
    ignored = osmee.gam(formula, data, family).fit()
    calibrated = osmee.gam(f"y ~ m + {rest}", data, family, correlation=series).fit()
    found = {"converged": float(results.converged)}
    for prefix, each, name in (
        ("", results, "me(w)"),
        ("ignored_", ignored, "me(w)"),
        ("calibrated_", calibrated, "m"),
    ):
        found |= {
            f"{prefix}slope": each.params[name] / SLOPE,
            f"{prefix}mse": (each.params[name] / SLOPE - 1) ** 2,
            f"{prefix}covered": covers(each, name, SLOPE),
            f"{prefix}trend": float(each.smooth_tests().loc["s(t)", "p_flat"] < 0.05),
        }
    return found


def main() -> None:
    study = Study.from_arguments(__doc__)
    settings = grid_of(design=tuple(DESIGNS), family=("gaussian", "binomial", "poisson"))
    rates(study, false_trends, settings[-1:] if study.quick else settings, 100, [*settings[0]])


if __name__ == "__main__":
    main()
