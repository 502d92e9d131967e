"""Summaries, curves, plots and the iteration history."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osmee
from tests.simulate import FAMILIES, noisy


@pytest.fixture
def results(wages):
    return osmee.gam(
        'union ~ education + me(wage, sigma_w=2, bs="tp", k=40)', wages, "binomial"
    ).fit()


def test_labels(results):
    assert list(results.params.index) == [
        "Intercept",
        "education",
        *(f"me(wage)[{j}]" for j in range(39)),
    ]
    for series in (results.edf, results.lambdas, results.sigma_w, results.reliability):
        assert list(series.index) == ["me(wage)"]
    assert results.df_resid == pytest.approx(534 - 2 - results.edf.sum())
    assert_allclose(np.diag(results.cov_params()), results.bse**2)


def test_the_naive_fit_is_the_ordinary_gam(results, wages):
    ordinary = osmee.gam("union ~ education + s(wage, k=40)", wages, "binomial").fit()
    asked = osmee.gam("union ~ education + me(wage, 2)", wages, "binomial").fit("naive")
    for naive in (results.naive, asked):
        assert_allclose(naive.params, ordinary.params)
        assert_allclose(naive.fittedvalues, ordinary.fittedvalues)


def test_a_vanishing_error_gives_the_naive_fit(wages):
    results = osmee.gam("union ~ me(wage, 1e-4)", wages, "binomial").fit()
    assert_allclose(
        results.get_prediction().summary_frame(),
        results.naive.get_prediction().summary_frame(),
        atol=1e-4,
    )


def test_summary_shows_naive_beside_corrected(results):
    summary = results.summary()
    row = next(line for line in str(summary).splitlines() if line.startswith("education"))
    assert row.split()[1:5:2] == [
        f"{each.params['education']:.4f}" for each in (results.naive, results)
    ]
    for text in (str(summary), summary._repr_html_(), summary.as_csv()):
        for part in (
            f"{results.edf['me(wage)']:.2f}",
            f"{results.lambdas['me(wage)']:.4g}",
            "0.849",
            "normal",
        ):
            assert part in text


@pytest.mark.slow
def test_users_text_stays_text(wages):
    data = wages.assign(g=wages.gender.map({"male": "<b>$1$", "female": "$\\x$ & <i>"})).rename(
        columns={"wage": "$w_$<"}
    )
    results = osmee.gam("union ~ me(Q('$w_$<'), 2, by=g, k=6)", data, "binomial").fit()
    page = results.summary()._repr_html_()
    assert "&lt;b&gt;" in page
    assert not any(raw in page for raw in ("<b>", "<i>", "$1$"))
    for figure in (results.plot(), results.plot_diagnostics(), results.sensitivity([1]).plot()):
        figure.canvas.draw()  # mathematics that does not parse would raise here
    assert results.plot().axes[0].get_xlabel().startswith(r"\$w_\$<")


def test_smooth_is_the_centred_part_of_the_prediction(results):
    curve = results.smooth("me(wage)", n=50)
    assert list(curve) == ["x", "fit", "se", "lower", "upper"]
    eta = results.predict({"wage": curve.x, "education": 0}, which="linear")
    assert_allclose(eta - curve.fit, results.params["Intercept"])
    with pytest.raises(osmee.OsmeeError, match=r"Did you mean 'me\(wage\)'"):
        results.smooth("s(wage)")


def test_derivatives_and_simultaneous_bands(results):
    curve, slope = (results.smooth("me(wage)", n=2000, derivative=flag) for flag in (False, True))
    assert_allclose(slope.fit, np.gradient(curve.fit, curve.x), atol=1e-4)
    band = results.smooth("me(wage)", simultaneous=True)
    critical = (band.upper - band.fit) / band.se
    assert_allclose(critical, critical[0])
    assert 2.3 < critical[0] < 3.3


def test_plot_draws_curve_band_naive_and_rug(results, wages):
    _, ax = plt.subplots()
    assert results.plot(ax=ax) is ax.figure
    corrected, naive, rug = ax.lines
    x = corrected.get_xdata()
    assert_allclose(corrected.get_ydata(), results.smooth("me(wage)", at=x).fit)
    assert_allclose(naive.get_ydata(), results.naive.smooth("me(wage)", at=x).fit)
    assert_allclose(rug.get_xdata(), np.sort(wages.wage[wages.wage.between(x[0], x[-1])]))
    assert len(ax.collections) == 1
    x, mean = results.plot(which="mean").axes[0].lines[0].get_data()
    assert_allclose(mean, results.predict({"wage": x, "education": wages.education.mean()}))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_can_be_shown(family):
    data = noisy(300, family).assign(id=np.arange(300) // 10)
    results = osmee.gam("y ~ s(v, k=5) + me(w, 0.6, k=6) + re(id)", data, family).fit()
    assert family in str(results.summary())
    assert len(results.plot(which="mean").axes) == 2
    titles = [ax.get_title() for ax in results.plot_diagnostics().axes]
    assert len(titles) == 3 and titles[1] == "Distribution of x in me(w)"


def test_plot_errors(wages):
    with pytest.raises(osmee.OsmeeError, match="no curve"):
        osmee.gam("wage ~ 1", wages).fit().plot()
    results = osmee.gam("wage ~ s(age) + s(education) + s(I(age * education))", wages).fit()
    with pytest.raises(osmee.OsmeeError, match="3 panels"):
        results.plot(ax=plt.subplots(2)[1])
    assert len(results.plot(ax=plt.subplots()[1]).axes[0].child_axes) == 3


def test_qgcv_keeps_the_lowest_score(wages):
    model = osmee.gam("union ~ me(wage, 3)", wages, "binomial")
    chosen, last = model.fit(select="qgcv"), model.fit()
    assert chosen.history.selected.idxmax() == chosen.history.qgcv.idxmin() < len(chosen.history)
    assert last.history.selected.iloc[-1]
    for results in (chosen, last):
        score = results.history.qgcv[results.history.selected].item()
        assert score == pytest.approx(534 * results.deviance / results.df_resid**2, rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_fixed_lambdas(family):
    model = osmee.gam("y ~ s(v) + me(w, 0.6)", noisy(400, family), family)
    free = model.fit(select="last")
    assert_allclose(
        model.fit(smoothing=free.lambdas, select="last").fittedvalues, free.fittedvalues, atol=1e-3
    )
    stiff = model.fit(smoothing={"me(w)": 1e9})
    assert_allclose([stiff.lambdas["me(w)"], stiff.edf["me(w)"]], [1e9, 1], rtol=1e-3)
    assert (stiff.smooth("me(w)").se > 0).all()


def test_every_table_escapes_the_users_text():
    data = (
        noisy(100).assign(g=np.resize(["!", r"<b>\x{~</b>_%"], 100)).rename(columns={"x": "a\\b"})
    )
    results = osmee.gam(r"y ~ g + s(Q('a\\b'))", data).fit()
    summary = results.summary()
    assert "&lt;b&gt;" in summary.tables[1].as_html()
    for latex in (summary.as_latex(), summary.tables[1].as_latex_tabular()):
        assert r"\textless{}b\textgreater{}\textbackslash{}x\{\textasciitilde{}" in latex
        assert r"\_\%" in latex
    assert results.plot().axes[0].get_xlabel() == "a\\b"
