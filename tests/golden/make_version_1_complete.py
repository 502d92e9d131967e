"""How the files in version_1/ were made, at commit 8750f62. Never make them again.

Between them they hold every record and every foreign object that format 1 could store.
"""

import datetime
import decimal
import json
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import osmee
from tests.simulate import noisy

N = 90
F, L = sm.families, sm.families.links
DAYS = pd.date_range("2021-03-01", periods=N, freq="D")
#: Name -> (formula, simulated family, family, arguments of gam, arguments of fit).
MODELS = {
    "gaussian": ("y ~ g * z + me(w, se, k=6, x_dist='deconv')", "gaussian", None, {}, {}),
    "binomial": (
        "label ~ C(g, Sum) + me(w, reliability=0.8, k=5, bs='cr', given='z')",
        "binomial",
        F.Binomial(L.Probit()),
        {},
        {"method": "likelihood"},
    ),
    "trials": ("hits + misses ~ me(w, 0.5, k=5, bs='ps')", "binomial", None, {}, {"draws": 50}),
    "poisson": (
        "y ~ me(w, 0.4, k=5, error='berkson', bs='trunc') + offset(z)",
        "poisson",
        None,
        {"exposure": "years", "freq_weights": "times"},
        {"smoothing": "gcv"},
    ),
    "negative_binomial": (
        "y ~ me(positive, 0.3, k=5, error='multiplicative', x_dist='flexible')",
        "negative_binomial",
        None,
        {"offset": np.linspace(0, 0.2, N)},
        {"smoothing": {"me(positive)": 2.0}},
    ),
    "gamma": (
        "y ~ me(shared, 0.5, group=id, k=5) + re(id) + re(id, slope=z) + re(site)",
        "gamma",
        None,
        {},
        {},
    ),
    "inverse_gaussian": (
        "y ~ me(w, 0.5, k=5) + me(u, 0.4, bs='linear')",
        "inverse_gaussian",
        None,
        {"error_corr": {("w", "u"): 0.2}, "var_weights": "years"},
        {},
    ),
    "tweedie": ("y ~ me(w, replicates=[w2], k=5, by=z)", "tweedie", None, {}, {"select": "last"}),
    "quasipoisson": ("y ~ me(w, truth=known, k=5) + s(day, k=4)", "quasipoisson", None, {}, {}),
    "quasibinomial": (
        "y ~ band + me(w, 0.5, k=5, x_dist=stats.t(5, scale=0.9))",
        "quasibinomial",
        F.Binomial(L.CDFLink(stats.logistic)),
        {},
        {"method": "naive"},
    ),
    "quasi": ("y ~ me(w, 0.5, bs='linear')", "quasibinomial", None, {}, {}),
    "beta": ("y ~ me(w, group=id, k=5)", "beta", None, {}, {"method": "likelihood"}),
    "ordinal": ("grade ~ z + me(w, 0.5, k=5)", "ordinal", None, {}, {"smoothing": "cv"}),
    "multinomial": ("y ~ me(w, 0.5, k=4, by=g)", "multinomial", None, {}, {}),
    "variables": (
        "y ~ bs(z, knots=knots) + I(special.expit(v) * math.pi * table['by'])"
        " + I(day > start) + I(np.isin(id, few) * float(price)) + s(w, k=5)",
        "gaussian",
        F.Gaussian(L.Identity()),
        {},
        {},
    ),
    "objects": ("y ~ me(w, 0.5, k=5) + I(z * len(objects))", "gaussian", None, {}, {}),
}
INDEXES = {
    "gaussian": pd.Index([f"row {i}" for i in range(N)], name="who"),
    "binomial": DAYS.tz_localize("Europe/Paris"),
    "trials": pd.period_range("2000-01", periods=N, freq="M"),
    "poisson": pd.MultiIndex.from_arrays([np.arange(N) // 9, DAYS], names=["a", "b"]),
    "gamma": pd.interval_range(0, N),
    "beta": pd.Index(pd.array(range(N), "Int64")),
    "ordinal": pd.CategoricalIndex(np.resize(["p", "q"], N)),
    "tweedie": pd.timedelta_range(0, periods=N, freq="h"),
}
knots, table, few = [0.4, 0.6], {"by": 2}, [1, 2, 3]
start, price = datetime.datetime(2021, 4, 1), decimal.Decimal("1.5")
objects = (
    pd.NA, pd.NaT, range(3), {1}, frozenset([2]), slice(1, 2), datetime.date(2020, 1, 2),
    datetime.time(3, 4), datetime.timedelta(5), pd.Period("2020-01"), math.inf, np.log,
)  # fmt: skip
assert special and math


def frame(name, simulated):
    rng, ids = np.random.default_rng(7), np.arange(N) // 3
    x = rng.normal(size=N // 3)[ids] if name in ("gamma", "beta") else None
    data = noisy(N, simulated, 0.5, seed=5, x=x)
    data = data.assign(
        g=np.resize(["a", "b"], N),
        z=rng.random(N),
        se=rng.uniform(0.3, 0.6, N),
        id=ids,
        site=np.resize(list("pqrs"), N),
        years=rng.uniform(1, 2, N),
        times=1 + np.arange(N) % 2,
        positive=np.exp(0.6 * data.w),
        shared=data.w.to_numpy()[3 * ids],
        u=rng.normal(data.v, 0.4),
        w2=data.x[:50] + 0.5 * rng.normal(size=50),
        known=data.x[:30],
        day=DAYS,
        band=pd.cut(data.v, 3),
    )
    if simulated == "binomial":
        hits = rng.binomial(6, special.expit(data.x))
        data = data.assign(label=np.where(data.y, "case", "ace"), hits=hits, misses=6 - hits)
    if simulated == "ordinal":
        data["grade"] = pd.Categorical.from_codes(data.y, ["d", "c", "b", "a"], ordered=True)
    return data.set_axis(INDEXES.get(name, data.index))


def numbers(results):
    values = {
        "params": results.params,
        "bse": results.bse,
        "naive": results.naive.params,
        "edf": results.edf,
        "lambdas": results.lambdas,
        "sigma_w": results.sigma_w,
        "reliability": results.reliability,
        "conf_int": results.conf_int(),
        "true": results.get_prediction(at="true").summary_frame().head(),
        "observed": results.get_prediction(at="observed").summary_frame().head(),
        "facts": [results.scale, results.deviance, results.df_resid, results.nobs, results.llf],
        "history": results.history,
    }
    return {key: np.asarray(each, float).tolist() for key, each in values.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, expected = Path(__file__).parent / "version_1", {}
    for name, (formula, simulated, family, arguments, options) in MODELS.items():
        model = osmee.gam(formula, frame(name, simulated), family or simulated, **arguments)
        results = model.fit(**options)
        results = results.bootstrap(8) if name == "tweedie" else results
        results.save(folder / f"{name}.osmee")
        expected[name] = numbers(results)
        if name == "gaussian":
            (folder / "results.pickle").write_bytes(pickle.dumps(results, 4))
            (folder / "model.pickle").write_bytes(pickle.dumps(model, 4))
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
