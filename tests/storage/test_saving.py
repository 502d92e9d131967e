import copy
import datetime
import json
import pickle
import re
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401  (a formula uses it)

import osmee
from osmee.storage import version_1
from tests.golden import make_version_1_complete as complete
from tests.golden.make_version_1 import MODELS
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages
from tests.simulate import noisy

GOLDEN = Path(__file__).parents[1] / "golden"


def assert_same(first, second, data):
    assert str(first.summary()) == str(second.summary())
    for at in ("true", "observed"):
        pd.testing.assert_frame_equal(
            *(r.get_prediction(data, at=at).summary_frame() for r in (first, second)),
            check_exact=True,
        )
    assert first.fittedvalues.equals(second.fittedvalues)
    assert first.naive.params.equals(second.naive.params)


@pytest.fixture
def results(wages):
    wages = wages.assign(
        band=pd.cut(wages.experience, 3), when=pd.date_range("2020", periods=534, tz="Europe/Paris")
    )
    data = wages.set_index(["region", "when"])
    formula = (
        "union ~ band + center(age) + C(sector, Sum)"
        " + me(wage, 2, k=8, x_dist=stats.gamma(3, scale=3))"
    )
    return osmee.gam(formula, data, sm.families.Binomial(sm.families.links.Probit())).fit(), data


@pytest.mark.slow
def test_every_route_gives_the_same_model(results, tmp_path):
    results, data = results
    results.save(tmp_path / "model")
    joblib.dump(results, tmp_path / "joblib")
    routes = (
        osmee.load(tmp_path / "model"),
        joblib.load(tmp_path / "joblib"),
        pickle.loads(pickle.dumps(results)),
    )
    for other in (*routes, copy.deepcopy(results), copy.copy(results)):
        assert_same(results, other, data)
    assert routes[0].sensitivity([1]).to_frame().equals(results.sensitivity([1]).to_frame())
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert json.loads(archive.read("model.json"))["version"] == 4
        assert all(
            not np.load(archive.open(name)).dtype.hasobject for name in archive.namelist()[1:]
        )


def test_an_unfitted_model_pickles(wages):
    model = osmee.gam("union ~ me(wage, 2)", wages, "binomial")
    assert pickle.loads(pickle.dumps(model)).fit().params.equals(model.fit().params)


@pytest.mark.slow
def test_a_new_process_needs_none_of_the_callers_variables(wages, tmp_path):
    knots, log, scale = [30, 40], np.log, {"by": 10}  # noqa: F841
    results = osmee.gam(
        "union ~ bs(age, knots=knots) + I(education / scale['by']) + me(log(wage), 0.2)",
        wages,
        "binomial",
    ).fit()
    line = results.plot().axes[0].lines[0].get_ydata().tolist()
    expected = f"{results.summary()}{results.predict(wages).tolist()}{line}"
    knots[0], scale["by"] = 20, 1
    results.save(tmp_path / "model")
    script = (
        "import osmee, sys; r = osmee.load(sys.argv[1]); d = osmee.datasets.load_wage_union();"
        "line = r.plot().axes[0].lines[0].get_ydata().tolist();"
        "print(r.summary(), r.predict(d).tolist(), line, sep='', end='')"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "model"], text=True)
        == expected
    )


def test_what_cannot_be_stored_is_named_and_the_old_file_survives(wages, tmp_path):
    def halve(values):
        return values / 2

    results, path = osmee.gam("wage ~ halve(age)", wages).fit(), tmp_path / "model"
    path.write_text("old")
    for store in (lambda: results.save(path), lambda: pickle.dumps(results)):
        with pytest.raises(osmee.OsmeeError, match="the formula's halve .* cannot be stored"):
            store()
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("model", "old")]
    assert_same(results, copy.deepcopy(results), wages)


def test_a_file_holds_only_the_columns_used(wages, tmp_path):
    osmee.gam("wage ~ gender", wages).fit().save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        text = archive.read("model.json").decode()
    assert "female" in text
    assert "hispanic" not in text


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b[:-3000] + bytes(20) + b[-2980:],
        lambda b: b"y,w\n",
    ],
)
def test_damaged_files(damage, tmp_path):
    (tmp_path / "model").write_bytes(damage((GOLDEN / "v1_designs.osmee").read_bytes()))
    with pytest.raises(osmee.OsmeeError, match="truncated, damaged or not"):
        osmee.load(tmp_path / "model")


def test_a_newer_format(tmp_path):
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "osmee", "version": 99}))
    with pytest.raises(osmee.OsmeeError, match="format version 99.*Upgrade"):
        osmee.load(tmp_path / "model")


@pytest.mark.parametrize("name", MODELS)
def test_version_1_files_still_open(name):
    results, expected = (
        osmee.load(GOLDEN / f"v1_{name}.osmee"),
        json.loads((GOLDEN / "v1.json").read_text())[name],
    )
    assert_allclose(results.params, expected["params"], rtol=1e-9, atol=1e-12)
    assert_allclose(results.bse, expected["bse"], rtol=1e-9)
    assert_allclose(results.predict(at="true").head(), expected["true"], rtol=1e-9)
    assert_allclose(results.fittedvalues.head(), expected["observed"], rtol=1e-4)
    assert "Measurement error" in str(results.summary())
    assert results.plot().axes


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("name", complete.MODELS)
def test_every_version_1_record_gives_its_numbers(name):
    results = osmee.load(GOLDEN / "version_1" / f"{name}.osmee")
    expected = json.loads((GOLDEN / "version_1" / "expected.json").read_text())[name]
    for key, values in complete.numbers(results).items():
        # What is integrated again may move by the error of the nodes.
        tolerance = 1e-4 if key in ("observed", "facts") else 1e-9
        assert_allclose(values, expected[key], rtol=tolerance, atol=1e-12, err_msg=key)
    assert [*results.fittedvalues.index] == [*complete.INDEXES.get(name, range(complete.N))]
    assert complete.MODELS[name][0][:20] in str(results.summary())
    assert results.plot().axes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("name", complete.MODELS)
def test_version_1_files_refit_and_save_again(name, tmp_path):
    results = osmee.load(GOLDEN / "version_1" / f"{name}.osmee")
    assert np.isfinite(results.bootstrap(4).bse).all()
    results.save(tmp_path / "model")
    np.testing.assert_equal(*map(complete.numbers, (osmee.load(tmp_path / "model"), results)))


def test_version_1_pickles_open():
    model, results = (
        pickle.loads((GOLDEN / "version_1" / f"{name}.pickle").read_bytes())
        for name in ("model", "results")
    )
    expected = json.loads((GOLDEN / "version_1" / "expected.json").read_text())["gaussian"]
    assert_allclose(results.params, expected["params"], rtol=1e-9)
    assert (np.abs(model.fit().params - results.params) < results.bse).all()


DAYS = pd.date_range("2021-03-01", periods=40)
LETTERS = list("ab") * 20
INDEXES = {
    "named offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-4), "EDT")),
    "offset": DAYS.tz_localize("+02:00"),
    "utc": DAYS.tz_localize("UTC"),
    "place": DAYS.tz_localize("America/New_York"),
    "dateutil": DAYS.tz_localize("dateutil/Europe/London"),
    "years": pd.period_range("1980", periods=40, freq="Y"),
    "fiscal quarters": pd.period_range("1980", periods=40, freq="Q-MAR"),
    "weeks": pd.period_range("1980", periods=40, freq="W-WED"),
    "minutes": pd.period_range("1980", periods=40, freq="15min"),
    "nullable": pd.Index([*range(39), None], dtype="UInt8"),
    "text": pd.Index([*LETTERS[1:], None], dtype="string"),
    "arrow text": pd.Index(LETTERS, dtype="string[pyarrow]"),
    "arrow numbers": pd.Index(range(40), dtype="int32[pyarrow]"),
    "arrow dates": pd.Index(DAYS, dtype="timestamp[us][pyarrow]"),
    "arrow categories": pd.CategoricalIndex(pd.array(LETTERS, "large_string[pyarrow]")),
    "zoned intervals": pd.interval_range(pd.Timestamp("2020", tz="Asia/Tokyo"), periods=40),
    "identifiers": pd.Index([uuid.UUID(int=number) for number in range(40)]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_row_labels_survive_without_pandas_own_spellings(name, tmp_path):
    data = noisy(40).set_axis(INDEXES[name])
    osmee.gam("y ~ w", data).fit().save(tmp_path / "model")
    labels = osmee.load(tmp_path / "model").fittedvalues.index
    assert list(map(str, labels)) == list(map(str, data.index))
    with zipfile.ZipFile(tmp_path / "model") as archive:
        text = archive.read("model.json").decode()
    assert not any(word in text for word in ("arrow", "-DEC", "tzfile", "period["))


@pytest.mark.parametrize(
    ("builder", "parts", "expected"),
    [
        ("period", [10, "A-DEC"], pd.Period("1980")),
        ("period", [10, "Y-DEC"], pd.Period("1980")),
        (
            "zoned_dates",
            [DAYS[:1].to_numpy(), "pytz.FixedOffset(120)"],
            "2021-03-01 02:00:00+02:00",
        ),
        ("zoned_dates", [DAYS[:1].to_numpy(), "EDT"], "2021-03-01 00:00:00+00:00"),
        (
            "zoned_dates",
            [DAYS[:1].to_numpy(), "tzfile('/usr/share/zoneinfo/Asia/Tokyo')"],
            "2021-03-01 09:00:00+09:00",
        ),
        ("extension_array", [np.array(["a"], object), "dictionary<values=string>[pyarrow]"], "a"),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_version_1_printed_is_read_under_any_pandas(builder, parts, expected):
    found = version_1._PRINTED[builder](*parts)
    assert (found if builder == "period" else str(pd.Index(found)[0])) == expected


def test_saving_onto_a_folder_says_so(wages, tmp_path):
    with pytest.raises(OSError, match="it is a folder"):
        osmee.gam("wage ~ age", wages).fit().save(tmp_path)


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("version_[23]*/*.osmee")), ids=lambda p: p.stem)
def test_version_2_and_3_files_give_their_numbers(path):
    results, expected = (
        osmee.load(path),
        json.loads(path.with_name("expected.json").read_text())[path.stem],
    )
    if path.stem == "no_rows":
        assert str(results.summary().tables[1]) == expected["summary"]
        return
    numbers = error_numbers if "latent" in expected else complete.numbers
    for key, values in numbers(results).items():
        tolerance = 1e-4 if key in ("observed", "facts", "latent") else 1e-9
        # Releases of scipy differ in the tenth digit of Student's quantiles.
        assert_allclose(values, expected[key], rtol=tolerance, atol=1e-10, err_msg=key)


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*2_errors/*.osmee")), ids=lambda p: p.stem)
def test_old_error_models_report_and_save_again(path, tmp_path):
    results = osmee.load(path)
    printed = json.loads(path.with_name("expected.json").read_text())[path.stem]["summary"]
    sigma_w, reliability = results.sigma_w.iloc[0], results.reliability.iloc[0]
    assert f"{sigma_w:.4g}" in printed
    assert all(f"{reliability:.3f}" in text for text in (printed, str(results.summary())))
    assert results.plot_diagnostics().axes
    results.save(tmp_path / "model")
    np.testing.assert_equal(*map(error_numbers, (osmee.load(tmp_path / "model"), results)))


def cells(panel):
    """Read a summary's table by its headings, but for the chi-squared that version 3 printed."""
    header, _, *rows = (re.split(r"  +", line) for line in panel.splitlines())
    return [{k: v for k, v in zip(header, row, strict=True) if k != "chi2 (df)"} for row in rows]


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*3_errors/*.osmee")), ids=lambda p: p.stem)
def test_version_3_first_stages_print_their_tables_and_save_again(path, tmp_path):
    results = osmee.load(path)
    printed = json.loads(path.with_name("expected.json").read_text())[path.stem]["summary"]
    if "truth=" in printed:  # version 3 called a reading classical even where it is calibrated
        printed = printed.replace("  classical  ", "  calibrated  ")
    # The facts may be joined by others, and the notes that follow the last rule may be reworded.
    (_, facts, *panels, _), (_, old_facts, *old_panels, _) = (
        re.split(r"={10,}\n", text) for text in (str(results.summary()), printed)
    )
    assert [*map(cells, panels)] == [*map(cells, old_panels)]
    for name in ("Observations", "EDF", "Residuals", "Scale"):
        new, old = (float(text.split(f"{name}:")[1].split()[0]) for text in (facts, old_facts))
        assert new == old
    deviance = float(old_facts.split("Deviance:")[1].split()[0])
    assert results.deviance == pytest.approx(deviance, rel=1e-5)
    assert results.plot_diagnostics().axes
    results.save(tmp_path / "model")
    np.testing.assert_equal(*map(error_numbers, (osmee.load(tmp_path / "model"), results)))


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("version_4*/*.osmee")), ids=lambda p: p.stem)
def test_version_4_files_give_their_numbers(path):
    results = osmee.load(path)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    # A model with zeros= or dispersion= has no marginal effects.
    of_averages = {} if path.parent.name == "version_4_parts" else averages(results)
    for key, values in (error_numbers(results) | of_averages).items():
        assert_allclose(values, expected[key], rtol=1e-4, atol=1e-10, err_msg=key)
