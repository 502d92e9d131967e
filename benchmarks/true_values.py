"""Percentiles of the true value, foods that are not eaten daily, and attributable fractions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.shared import real_repeats
from benchmarks.shared.real_sets import read
from benchmarks.shared.runner import Study

Rng = np.random.Generator
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
WITH_ZEROS = [*real_repeats.WITH_ZEROS, "daily rain"]


def shrunken(readings: pd.DataFrame) -> np.ndarray:
    """Each unit's mean, shrunk until the variance is that of x (National Research Council 1986)."""
    means, error = readings.mean(axis=1), readings.var(axis=1).mean() / readings.shape[1]
    kept = max(1 - error / means.var(), 0) ** 0.5
    return np.asarray(means.mean() + kept * (means - means.mean()))


def fresh_sample(study: str, rng: Rng) -> tuple[pd.DataFrame, pd.Series]:
    """Draw units with replacement, with two new readings each. Give the population's x too."""
    if study != "daily rain":
        population = real_repeats.clean(study)[0]["x"]
        return real_repeats.fresh_sample(study, len(population), rng), population
    days = read("crch/RainIbk")
    months = days.groupby(days["rownames"].str[:7])["rain"]
    pools = [each for _, each in months]
    drawn = rng.integers(len(pools), size=5 * len(pools))
    readings = [rng.choice(pools[month], 2) for month in drawn]
    return pd.DataFrame(readings, columns=["w", "w2"]), months.mean()


def _scored(data: pd.DataFrame, population: pd.Series, options: str) -> dict:
    """Mean squared errors of the quantiles, in variances of x. A refusal is the plain mean."""
    truth, readings = np.quantile(population, LEVELS), data[["w", "w2"]]
    found = {"shrinkage": shrunken(readings), "means": readings.mean(axis=1)}
    found, covered = {name: np.quantile(each, LEVELS) for name, each in found.items()}, 0.0
    try:
        table = osmee.distribution(f"me(w, replicates=[w2]{options})", data).quantiles(LEVELS)
        found["osmee"], covered = (
            table.estimate,
            np.mean((table.lower <= truth) & (truth <= table.upper)),
        )
    except osmee.OsmeeError:
        found["osmee"] = found["means"]
    errors = {name: np.mean((each - truth) ** 2) / population.var() for name, each in found.items()}
    return errors | {"covered": covered}


def real_quantiles(study: str, error: str, replicate: int) -> dict:
    return _scored(
        *fresh_sample(study, np.random.default_rng([21, replicate])), f", error='{error}'"
    )


def recalls(rng: Rng, n: int, zeros: float = 0.5) -> pd.DataFrame:
    """The NCI method's own model, with a true slope of 1. `zeros` is on the logit scale."""
    person = rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.16]], n)
    chance, amount = expit(person[:, 0] - zeros), np.exp(person[:, 1])
    w, w2 = (rng.random((2, n)) < chance) * amount * rng.lognormal(-0.125, 0.5, (2, n))
    return pd.DataFrame({"x": chance * amount, "w": w, "w2": w2}).eval(
        "y = x + @rng.normal(size=@n)"
    )


def episodic(error: str, replicate: int) -> dict:
    data = recalls(np.random.default_rng([22, replicate]), 4000)
    results = osmee.gam(f"y ~ me(w, replicates=[w2], error='{error}')", data).fit()
    table, grid = (
        results.distribution().quantiles([0.25, 0.75]),
        np.quantile(data.x, np.r_[5:96] / 100),
    )
    truth = np.quantile(data.x, [0.25, 0.75])
    return {
        "false_bend": bool(results.smooth_tests().p_linear.iloc[0] < 0.05),
        "curve_mse": float(np.mean((results.predict({"w": grid}, at="true") - grid) ** 2)),
        "lower_quartile": table.estimate[0.25] / truth[0],
        "upper_quartile": table.estimate[0.75] / truth[1],
        "covered": float(np.mean((table.lower < truth) & (truth < table.upper))),
    }


#: From x to the linear predictor.
_CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "line": lambda x: 0.6 * x,
    "curve": lambda x: 0.9 * np.logaddexp(0, 2 * x) / 2,
}


def _risks(family: str, eta: np.ndarray) -> np.ndarray:
    if family == "cox":  # by the time 1
        return -np.expm1(-np.exp(eta - 1.5))
    return expit(eta - 1.5) if family == "binomial" else np.exp(eta - 1)


def fractions(family: str, shape: str, x_dist: str, replicate: int) -> dict:
    """The share that would be prevented if no true value were above the mean."""

    def people(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray]:
        z = rng.integers(2, size=n)
        x = rng.normal(size=n) if x_dist == "normal" else (rng.gamma(4, size=n) - 4) / 2
        return x + 0.4 * (z - 0.5), z

    curve, rng = _CURVES[shape], np.random.default_rng([23, replicate])
    x, z = people(np.random.default_rng(0), 400_000)
    means = [_risks(family, curve(each) + 0.3 * z).mean() for each in (np.minimum(x, 0), x)]
    truth, (x, z) = 1 - means[0] / means[1], people(rng, 3000)
    eta, (w, w2) = curve(x) + 0.3 * z, rng.normal(x, 0.8, (2, len(x)))
    data, time = pd.DataFrame({"z": z, "w": w, "w2": w2}), rng.exponential(np.exp(1.5 - eta))
    data["t"], mean = np.minimum(time, 1.2), _risks(family, eta)
    responses = {
        "cox": time < 1.2,
        "binomial": rng.random(len(x)) < mean,
        "poisson": rng.poisson(mean),
    }
    left, basis = (
        "Surv(t, y)" if family == "cox" else "y",
        "bs='linear'" if shape == "line" else "k=10",
    )
    model = osmee.gam(
        f"{left} ~ z + me(w, replicates=[w2], {basis})",
        data.assign(y=1 * responses[family]),
        family,
    )
    table = model.fit().scenario(
        "me(w)", lambda x: np.minimum(x, 0), times=1 if family == "cox" else None
    )
    row = table.loc["attributable"]
    return {
        "estimate": row.estimate / truth,
        "naive": row.naive / truth,
        "covered": bool(row.lower < truth < row.upper),
    }


def main() -> None:
    study = Study.from_arguments(__doc__)
    cells = [
        {"study": name, "error": "classical"} for name in [*real_repeats.BY_NAME, "daily rain"]
    ]
    cells += [{"study": name, "error": "episodic"} for name in WITH_ZEROS]
    study.publish("real_quantiles", study.means(real_quantiles, cells, 5))
    cells = [{"error": error} for error in ("classical", "episodic")]
    study.publish("episodic", study.means(episodic, cells, 30))
    cells = [
        {"family": family, "shape": shape, "x_dist": x_dist}
        for family in ("poisson", "cox", "binomial")
        for shape in _CURVES
        for x_dist in ("normal", "skewed")
    ]
    study.publish("attributable", study.means(fractions, cells, 40))


if __name__ == "__main__":
    main()
