"""From a fit to a paper: categories, ratios, tipping points, words, reports and pooling."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

import osmee
from tests.golden.make_version_2_terms import MODELS, frame
from tests.simulate import FAMILIES, curve, noisy

LINE = "me(w, 0.6, bs='linear')"


@pytest.mark.parametrize("x", [stats.norm(), stats.gamma(3, -(3**0.5), 3**-0.5)])
def test_quartiles_are_those_of_the_true_value(x):
    data = noisy(6000, x=x.rvs(6000, np.random.default_rng(1)))
    table = osmee.gam("y ~ me(w, 0.6)", data).fit().categories("me(w)")
    averages = curve(x.ppf((np.arange(4000) + 0.5) / 4000)).reshape(4, -1).mean(axis=1)
    assert_allclose(table.high[:3], x.ppf([0.25, 0.5, 0.75]), atol=0.06)
    assert (abs(table.fit - (averages - averages[0])) <= 3 * table.se).all()
    assert table.se.max() < 0.2
    by_reading = data.y.groupby(pd.qcut(data.w, 4), observed=True).mean().to_numpy()
    assert_allclose(table.naive, by_reading - by_reading[0], atol=0.06)
    assert table.fit[3] - table.naive[3] > 0.25


def test_categories_of_an_exact_variable_average_its_curve():
    data = noisy(400, "binomial")
    results = osmee.gam("y ~ s(x)", data, "binomial").fit()
    table = results.categories("s(x)", [-np.inf, -0.5, 1], ref=1, exp=True)
    bins = pd.cut(data.x, [-np.inf, -0.5, 1, np.inf])
    wanted = results.predict(which="linear").groupby(bins, observed=True).mean().to_numpy()
    assert_allclose(table.fit, np.exp(wanted - wanted[1]))
    assert table.se[1] == 0 and list(table.low) == [-np.inf, -0.5, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": [1, 0]}, "increasing order"),
        ({"bins": [-3.5, 0]}, "no rows in bin 0"),
        ({"bins": 1}, "bins"),
        ({"ref": 4}, "from 0 to 3"),
        ({"ref": 0.5}, "number of a bin"),
    ],
)
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_bad_bins_are_refused(arguments, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("y ~ s(x)", noisy(100)).fit().categories("s(x)", **arguments)


def test_the_median_is_that_of_the_true_values():
    data = noisy(5000, x=np.random.default_rng(0).exponential(size=5000))
    table = osmee.gam("y ~ me(w, 0.6)", data).fit().smooth("w", n=2000, ref="median")
    assert table.x[table.se.idxmin()] == pytest.approx(np.log(2), abs=0.06)
    assert data.w.median() > np.log(2) + 0.1


def test_odds_ratios_are_those_of_statsmodels():
    data = noisy(500, "binomial")
    results = osmee.gam(f"y ~ v + {LINE}", data, "binomial").fit()
    table, peer = results.summary_frame(exp=True), smf.logit("y ~ v + w", data).fit(disp=0)
    assert_allclose(table.loc["v", "naive"], np.exp(peer.params["v"]), rtol=1e-4)
    ends = table.loc["me(w)", ["naive_lower", "naive_upper"]]
    assert_allclose(ends, np.exp(peer.conf_int().loc["w"]), rtol=1e-3)
    assert_allclose(table.iloc[:, 0], np.exp(results.params))
    text = str(results.summary(exp=True))
    assert "Odds ratios" in text and f"{table.upper['me(w)']:.4f}" in text


def test_a_ratio_of_rates_is_the_exponential_of_its_coefficient():
    data = noisy(300, "poisson")
    results = osmee.gam(f"y ~ v + {LINE}", data, "poisson").fit()
    ratio = results.contrast(data.assign(v=1), data.assign(v=0), average=True, ratio=True)
    assert_allclose(ratio.summary_frame().iloc[0], results.summary_frame(exp=True).loc["v"][:4])
    with pytest.raises(osmee.OsmeeError, match="positive predictions"):
        osmee.gam("x ~ w", data).fit().contrast({"w": -2}, {"w": 2}, ratio=True)


def test_a_cox_contrast_names_what_it_is():
    results = osmee.gam("Surv(t, d) ~ z", frame()).fit()
    table = results.contrast({"z": 1}, {"z": 0}).summary_frame()
    assert table.columns[0] == "hr_difference"
    assert table["mean"].equals(table["hr_difference"]) and table.mean_se[0] > 0
    ratio = results.contrast({"z": 1}, {"z": 0}, ratio=True).predicted_mean
    assert_allclose(ratio, np.exp(results.params["z"]))


def test_the_intrinsic_scatter():
    data = noisy(3000, f=lambda x: x).assign(se=0.3)  # of a total SD of 0.4
    table = osmee.gam("me(y, se) ~ x", data).fit().intrinsic_scatter()
    assert table.lower["SD"] < 0.07**0.5 < table.upper["SD"] < 0.3


def test_the_tipping_point_of_a_confounded_coefficient():
    """v has no effect, and only seems to have one while the error of w is understated."""
    data = noisy(1500, f=lambda x: x)
    data["v"] += data.x

    def fit(sigma):
        return osmee.gam(f"y ~ v + me(w, {sigma}, bs='linear', x_dist='normal')", data).fit()

    found = fit(0.2).tipping_point("v")
    assert 0.5 < found["sigma_w"] < 0.62
    assert fit(found["sigma_w"]).pvalues["v"] == pytest.approx(0.05, abs=0.01)
    assert found["reliability"] == pytest.approx(1 - found["sigma_w"] ** 2 / data.w.var(), abs=0.01)
    with pytest.raises(osmee.OsmeeError, match="not a coefficient"):
        fit(0.2).tipping_point("u")


@pytest.mark.slow
def test_a_strong_effect_never_tips():
    results = osmee.gam("y ~ me(w, 0.6, k=6)", noisy(500, "binomial", f=np.abs), "binomial").fit()
    assert results.tipping_point("me(w)", test="flat", alpha=1e-200).isna().all()


def test_sensitivity_stays_sensible_and_keeps_each_row_its_share():
    data = noisy(600).assign(se=np.resize([0.3, 0.8], 600))
    varied = osmee.gam("y ~ me(w, se, k=6)", data).fit().sensitivity()
    assert varied.to_frame().reliability.min() == pytest.approx(0.3, abs=0.05)
    halved = osmee.gam("y ~ me(w, se, k=6)", data.assign(se=data.se / 2)).fit()
    assert_allclose(list(varied.results.values())[1].predict(data), halved.predict(data), atol=0.01)
    ax = varied.plot(ref="median", exp=True).axes[0]
    assert len(ax.get_legend().texts) == 5 + len(ax.collections) == 6 and ax.get_yscale() == "log"


def test_the_methods_are_those_of_this_fit():
    data = noisy(300)
    data.loc[:6, "y"] = np.nan
    model = osmee.gam("y ~ me(w, 0.6, x_dist='normal', k=6)", data)
    results = model.fit()
    for words in ("293 observations", "excluded 7 rows", "SD of 0.6", "was normal", "Hattab"):
        assert words in results.methods()
    assert f"{results.reliability.iloc[0]:.2f}" in results.methods()
    assert osmee.__version__ in results.methods()
    assert "Hattab" not in model.fit("likelihood").methods()
    assert "no correction" in results.naive.methods() and "SD of" not in results.naive.methods()
    assert "3 bootstrap resamples" in results.bootstrap(3).methods()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_has_a_report(name, tmp_path):
    formula, arguments, options = MODELS[name]
    osmee.gam(formula, frame(), **arguments).fit(**options).save(tmp_path / "model")
    figures = plt.get_fignums()
    osmee.load(tmp_path / "model").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") >= 2 and "We fitted a" in page and "the fit converged" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert plt.get_fignums() == figures


@pytest.mark.slow
def test_labels_stay_text_in_a_report(tmp_path):
    data = noisy(200).assign(g=np.resize(["<script>a</script>", "<b>$x$"], 200))
    results = osmee.gam("y ~ me(w, 0.6, by=g, k=4)", data).fit()
    for _ in range(2):
        results.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
        results.remove_data()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_every_family_has_categories_and_a_qq_plot(family):
    extra = {"var_weights": np.full(800, 5)} if family == "quasibinomial" else {}
    model = osmee.gam("y ~ me(w, 0.6, k=8)", noisy(800, family), family, **extra)
    results = model.fit("likelihood" if family == "gamma" else "pql")  # for a precise scale
    table = results.categories("me(w)")
    assert (table.fit.loc[[3]].abs() > 2 * table.se.loc[[3]]).all()
    last = results.plot_diagnostics().axes[2]
    if family in ("ordinal", "multinomial", "quasibinomial"):
        assert last.get_title() == "Iterations"
    elif family not in ("tweedie", "quasipoisson"):  # whose distributions are approximations
        assert stats.kstest(last.lines[0].get_ydata(), "norm").pvalue > 0.01


def test_plots_hold_their_bands_and_leave_the_data_in_place():
    data = noisy(200).assign(g=np.resize(["a", "b"], 200))
    data["y"] += 50
    results = osmee.gam("y ~ me(w, 0.6)", data).fit()
    ax = results.plot(color="red", lw=3, figsize=(3, 2)).axes[0]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert ax.get_ylim()[0] <= band.min() and band.max() <= ax.get_ylim()[1]
    assert (ax.lines[0].get_color(), ax.lines[0].get_linewidth()) == ("red", 3)
    ax = results.plot(points=True).axes[0]
    assert_allclose(ax.lines[-1].get_xydata(), data[["w", "y"]])
    assert ax.get_xlabel() == "w"
    line = results.plot(derivative=True).axes[0].lines[0]
    assert_allclose(line.get_ydata(), results.smooth("w", at=line.get_xdata(), derivative=True).fit)
    linear = osmee.gam("y ~ g + s(x)", data).fit()
    assert_allclose(linear.plot("g").axes[0].lines[0].get_xdata(), linear.params["g[T.b]"])
    x, y = linear.plot(residuals=True).axes[0].lines[1].get_data()
    assert_allclose(y, linear.smooth("x", at=x).fit + linear.resid_response)
    with pytest.raises(osmee.OsmeeError, match="no argument colour="):
        results.plot(colour="red")


def imputed(count):
    data = noisy(400)
    data["y"] += data.v
    for seed in range(count):
        yield data.assign(
            v=data.v + np.random.default_rng(seed).normal(size=400) * (data.index < 60)
        )


def test_pooling_follows_rubins_rules():
    fits = [osmee.gam("y ~ v + me(w, 0.6, k=8)", each).fit() for each in imputed(4)]
    pooled = osmee.pool(fits)
    values, errors = np.array([[each.params["v"], each.bse["v"]] for each in fits]).T
    within, between = np.mean(errors**2), 1.25 * values.var(ddof=1)
    complete = 400 - np.mean([400 - each.df_resid for each in fits])
    observed = (complete + 1) / (complete + 3) * complete * within / (within + between)
    df = 1 / (1 / (3 * (1 + within / between) ** 2) + 1 / observed)
    wanted = stats.t.interval(0.95, df, values.mean(), (within + between) ** 0.5)
    assert_allclose(pooled.conf_int().loc["v"], wanted)
    curves = [each.smooth("w", at=[-1, 1], ref=0) for each in fits]
    table = pooled.smooth("w", at=[-1, 1], ref=0)
    assert_allclose(table.fit, np.mean([each.fit for each in curves], axis=0))
    assert (table.se > np.mean([each.se for each in curves], axis=0)).all()
    assert "No. Imputations:" in str(pooled.summary()) and len(pooled.plot().axes) == 1
    with pytest.raises(osmee.OsmeeError, match="formula of fit 1"):
        osmee.pool([fits[0], osmee.gam("y ~ v", noisy(400)).fit()])


def test_statsmodels_mice_runs():
    data = next(imputed(1))[["y", "w", "v"]]
    data.loc[:59, "v"] = np.nan
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        pooled = mice.MICE(f"y ~ v + {LINE}", osmee.GAM, mice.MICEData(data)).fit(2, 4)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    assert pooled.params[1] == pytest.approx(1, abs=0.15)


def test_a_report_undoes_a_log_and_gives_a_warning_once_in_its_tables(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(np.log(50), 0.5, 600)
    data = {"a": rng.lognormal(x, 0.3), "b": rng.lognormal(x - 0.2, 0.3), "y": rng.normal(x, 0.3)}
    with pytest.warns(osmee.OsmeeWarning, match="differ systematically"):
        results = osmee.gam("y ~ me(np.log(a), replicates=[np.log(b)], k=6)", data).fit()
    results.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    median = float(re.search(r"above the median, ([\d.]+)", page)[1])
    assert median == pytest.approx(50 * np.exp(-0.1), rel=0.06)
    assert "Not shown" not in page
    assert "differ systematically" not in page.split("Sensitivity to")[1].split("Robustness")[0]
