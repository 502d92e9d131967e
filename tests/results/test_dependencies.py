"""Options and conventions of statsmodels, numpy and spreadsheets that are easy to miss."""

import csv
import io
import zipfile
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from osmee.storage.portable import read_array
from tests.simulate import noisy


def test_cluster_tests_have_statsmodels_degrees_of_freedom():
    data = noisy(600, f=lambda x: 0.03 * x)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.index.to_numpy() % 12}}
    ours, theirs = (make("y ~ x + v", data).fit(**options) for make in (osmee.gam, smf.glm))
    assert ours.f_test("x = 0, v = 0").pvalue == pytest.approx(
        theirs.f_test("x = 0, v = 0").pvalue, 1e-3
    )


@pytest.mark.filterwarnings("ignore:covariance of constraints")
def test_terms_are_tested_as_wald_test_would():
    data = noisy(900).assign(
        g=np.random.default_rng(1).integers(0, 20, 900), site=np.arange(900) % 12
    )
    clustered = osmee.gam("y ~ C(g)", data).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert clustered.wald_test_terms().table.loc["C(g)", "df_constraint"] == 11
    survey = osmee.gam("y ~ x + C(g % 3)", data, survey=osmee.Survey(psu="site")).fit()
    terms, joint = survey.wald_test_terms(), survey.wald_test(np.eye(4)[1:3])
    assert terms.distribution == "F" and "P>F" in str(terms)
    assert_allclose(terms.table.loc["C(g % 3)"].iloc[:2], [joint.statistic, joint.pvalue])


def test_a_probit_link_keeps_its_distribution():
    data = noisy(400, "binomial")
    family = sm.families.Binomial(sm.families.links.Probit(dbn=stats.logistic))
    logit = osmee.gam("y ~ x", data, "binomial").fit().params
    assert_allclose(osmee.gam("y ~ x", data, family).fit().params, logit, rtol=1e-4)


def test_an_option_that_is_not_kept_warns():
    with pytest.warns(osmee.OsmeeWarning, match="eql=True"):
        osmee.gam("y ~ x", noisy(100, "tweedie"), sm.families.Tweedie(var_power=1.5, eql=True))


def test_a_summary_as_csv_keeps_text_as_text():
    data = noisy(300).assign(kind=["10", "=1+1", "@a,b"] * 100)
    summary = osmee.gam("kind ~ x", data, "multinomial").fit().summary()
    summary.add_extra_txt(["-1 was, of course, not allowed"])
    cells = [cell for row in csv.reader(summary.as_csv().splitlines()) for cell in row]
    assert {"'=1+1:x", "'@a,b:x", "'-1 was, of course, not allowed"} <= set(cells)
    assert all(np.isfinite(float(cell)) for cell in cells if cell.startswith(tuple("=+-@")))
    assert all("not allowed" in text for text in (summary.as_text(), summary.as_html()))


def test_a_file_holds_no_long_double(tmp_path):
    results = osmee.gam("y ~ standardize(x)", noisy(50)).fit()
    results.remove_data()
    results.save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert not any(b"f16" in archive.read(name)[:64] for name in archive.namelist())


@pytest.mark.parametrize("fraction_bits", [63, 112])
def test_long_doubles_of_either_layout_are_read(fraction_bits):
    values, header = [50.25, -0.003, 0.0, 1e12], io.BytesIO()
    layout = {"descr": "<f16", "fortran_order": False, "shape": (4,)}
    np.lib.format.write_array_header_1_0(header, layout)

    def packed(value):
        if value == 0:
            return bytes(16)
        fraction, exponent = np.frexp(abs(value))
        digits = int(Fraction(2 * fraction) * 2**fraction_bits)
        head = (value < 0) << 15 | int(exponent) - 1 + 16383
        # x87 keeps the leading 1, and IEEE leaves it out.
        bits = head << 64 | digits if fraction_bits == 63 else head << 112 | digits - 2**112
        return bits.to_bytes(16, "little")

    assert read_array(header.getvalue() + b"".join(map(packed, values))).tolist() == values
