"""At each count where the model once changed, the estimate moves no more than it does elsewhere."""

import numpy as np
import pandas as pd
import pytest

import osmee
from tests.laws.designs import DESIGNS, Case

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
LINE = "bs='linear'"


def shifted_by_a_covariate(seed, validated, covariates=1):
    rng = np.random.default_rng(seed)
    x, *z = rng.normal(size=(1 + covariates, 800))
    data = {"w": rng.normal(x + 0.6 * z[0], 0.6), "y": rng.normal(x, 0.5)}
    data["gold"] = np.where(np.arange(800) < validated, x, np.nan)
    data |= {f"z{number}": each for number, each in enumerate(z)}
    terms = " + ".join(f"z{number}" for number in range(covariates))
    return osmee.gam(f"y ~ {terms} + me(w, truth=gold, {LINE})", data).fit()


@pytest.mark.parametrize(("validated", "covariates"), [(12, 1), (15, 1), (20, 5)])
def test_few_validated_rows_still_calibrate_on_the_covariates(validated, covariates):
    """The covariate has no effect. Left out of the calibration, it gets about -0.8."""
    fits = [shifted_by_a_covariate(seed, validated, covariates) for seed in range(6)]
    assert abs(np.mean([each.params["z0"] for each in fits])) < 0.2
    assert np.mean([each.naive.params["z0"] for each in fits]) < -0.35


def test_too_few_validated_rows_for_the_covariates_warn():
    with pytest.warns(osmee.OsmeeWarning, match="12 validated rows are few to show how 6"):
        shifted_by_a_covariate(0, 12, 6)
    assert shifted_by_a_covariate(0, 18, 6).check().ok.filter(like="enough validated").all()


def steps(fits):
    """Give the largest move of a coefficient from each fit to the next, in SEs."""
    values, ses = (np.array([getattr(each, name) for each in fits]) for name in ("params", "bse"))
    return (np.abs(np.diff(values, axis=0)) / ses[1:]).max(axis=1)


def test_one_more_event_in_each_stratum():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    data = pd.DataFrame({"w": rng.normal(x, 0.6), "t": rng.exponential(np.exp(-1.2 * x))})
    data["g"] = data.index % 40
    rank = data.groupby("g").t.rank()

    def fit(events):
        end = data.t.where(rank <= events).groupby(data.g).transform("max")
        rows = data.assign(t=np.minimum(data.t, end), e=rank <= events)
        return osmee.gam(f"Surv(t, e) ~ me(w, 0.6, {LINE}) + strata(g)", rows).fit()

    assert steps([fit(events) for events in range(18, 22)]).max() < 0.5


def test_the_errors_correlation_fades_in_with_the_rows_that_show_it():
    """Each term is validated on 100 rows, of which only a few are the same."""
    rng = np.random.default_rng(0)
    x, u, shared, first, second = rng.normal(size=(5, 1000))
    data = pd.DataFrame({"a": x + 0.5 * shared + 0.3 * first, "b": u + 0.5 * shared + 0.3 * second})
    data["y"], row = rng.normal(x, 0.5), data.index
    formula = f"y ~ me(a, truth=gx, {LINE}) + me(b, truth=gu, {LINE})"

    def correlation(common):
        gaps = {"gx": np.where(row < 100, x, np.nan)}
        gaps["gu"] = np.where((row >= 100 - common) & (row < 200 - common), u, np.nan)
        model = osmee.gam(formula, data.assign(**gaps))
        return model._state.error_model.joints[0].error_corr[0, 1]

    assert correlation(3) == 0
    found = [correlation(common) for common in range(8, 16)]
    assert min(found) > 0.3  # the true correlation is 0.74
    assert np.abs(np.diff(found)).max() < 0.1


@pytest.mark.parametrize("strata", [20, 21])
def test_the_summary_says_when_strata_are_too_many_for_x(strata):
    rng = np.random.default_rng(0)
    data = {"w": rng.normal(size=300), "t": rng.exponential(size=300), "g": np.arange(300) % strata}
    results = osmee.gam(f"Surv(t, t < 2) ~ me(w, 0.5, {LINE}) + strata(g)", data).fit()
    assert ("no mean of its own" in " ".join(str(results.summary()).split())) == (strata > 20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_rounding_does_not_change_the_cells_of_a_cut_sample():
    """The cells span ten SDs at eight to an SD, so their number is on the edge of a whole one."""
    data = Case.of(DESIGNS["cut"]).data
    formula = "y ~ me(w, 0.6, selected=(3.8, None), x_dist='flexible', bs='linear')"
    nudged = (data.assign(w=data.w * (1 + change)) for change in (0, 1e-14, 1e-13, 1e-12))
    assert np.ptp([osmee.gam(formula, each).fit().params["me(w)"] for each in nudged]) < 1e-6
