"""The one list of the results' methods. Each call gives its answers without their units.

A call names the public members that it uses, and every public member must be named by one.
"""

import re
import tempfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import summary_col

import osmee
from osmee.diagnostics.warn import held_warnings
from tests.laws.population import study

#: True values, in the units of x.
GRID = np.array([4.2, 5.0, 5.9])
INTERVAL = ["estimate", "se", "lower", "upper"]


class Call(NamedTuple):
    """`kind` says which laws can compare its answers.

    ============  ==========================================================================
    estimate      Numbers that describe the population, which every law compares
    fit           Numbers that depend on how the data are laid out, such as a deviance
    refit         As an estimate, but from further fits
    rendering     Text, pictures and resamples, which only the very same fit reproduces
    lengthy       As a rendering, but slow, so that it is asked of a seeded part of the designs
    ============  ==========================================================================
    """

    answer: Callable
    kind: str
    members: tuple[str, ...]


CALLS: dict[str, Call] = {}


def call(kind, of_results="", **of_others):
    def register(function):
        owners = {"GAMResults": of_results, **of_others}
        members = (f"{owner}.{name}" for owner, names in owners.items() for name in names.split())
        CALLS[function.__name__] = Call(function, kind, tuple(members))
        return function

    return register


class Refused(NamedTuple):
    message: str


class Asked:
    """A case's results, with what a call needs in order to ask them and to remove the units."""

    def __init__(self, case, results=None):
        self.case, self.x, self.known = case, case.scales.x, {}
        with held_warnings() as self.warnings:
            self.results = case.fit() if results is None else results
        formula = case.design.formula
        response, terms = formula.split("~")
        #: The units of the response, and those of its linear predictor.
        self.link = case.scales.y if re.match(r"(me\()?y(\b|_)", response) else 1.0
        self.y = case.scales.y if re.match("amount|cost", response) else self.link
        # A response with error bars has its residuals in their SDs.
        self.residual_unit = (
            1.0 if response.startswith("me(") and "truth" not in response else self.y
        )
        noisy = re.search(r"\b(m[ec])\((\w+)", terms)
        self.term = f"{noisy[1]}({noisy[2]})" if noisy else "s(z)"
        self.curve = self.term if self.term.startswith("me") else "me(w)"
        self.times = case.scales.time * 0.5 if formula.startswith("Surv") else None

    @cached_property
    def rows(self):
        """Other people's rows, whose identifiers the fit has not seen."""
        rows, data = study(self.case.scales, seed=2, rows=6), self.case.data
        seen = data.loc[data.index == 1, ["stratum", "matched"]].iloc[0]
        return rows.assign(id=-1 - rows.id, site=-1, **seen)

    def at(self, x):
        """Those rows, with this true value behind each reading."""
        readings = re.findall(r"\bme\((\w+)", self.case.design.formula.split("~")[1])
        return self.rows.assign(**dict.fromkeys(readings, x * self.x))

    def by_row(self, values):
        """One value for each of the study's rows, however often and wherever the data hold it."""
        return values.groupby(level=0).mean()

    def answer(self, name):
        if name not in self.known:
            try:
                with held_warnings():
                    self.known[name] = CALLS[name].answer(self, self.results)
            except osmee.OsmeeError as error:
                self.known[name] = Refused(str(error))
            finally:
                plt.close("all")
        return self.known[name]


def _z_scores(frame):
    return frame["estimate"] / frame["se"]


def _drawn(figure):
    lines = (line for panel in figure.axes for line in panel.lines)
    return np.concatenate([[], *(np.ravel(line.get_xydata()) for line in lines)])


@call(
    "estimate",
    "predict get_prediction",
    PredictionResults="predicted_mean se_mean summary_frame conf_int",
)
def predictions(asked, results):
    rows = pd.concat([asked.at(x) for x in GRID])
    table = results.get_prediction(rows)
    return {
        "mean": results.predict(rows) / asked.y,
        "table": table.summary_frame() / asked.y,
        "parts": np.array([table.predicted_mean, table.se_mean]) / asked.y,
        "interval": table.conf_int() / asked.y,
    }


@call("estimate", "predict_quantiles")
def quantiles(asked, results):
    """A count's quantiles move in whole steps, so its chance of a zero stands for them."""
    if asked.case.design.family in ("poisson", "negative_binomial", "binomial"):
        return {"zeros": results.predict(asked.at(5), which="prob-zero")}
    return {"table": results.predict_quantiles(asked.at(5), [0.6, 0.9]) / asked.y}


@call("estimate", "naive")
def naive_predictions(asked, results):
    table = results.naive.get_prediction(pd.concat([asked.at(x) for x in GRID]))
    return {"parts": np.array([table.predicted_mean, table.se_mean]) / asked.y}


@call("estimate")
def predictions_from_readings(asked, results):
    return {"table": results.get_prediction(asked.rows, at="observed").summary_frame() / asked.y}


@call("estimate", "contrast", ContrastResults="predicted_mean se_mean summary_frame conf_int")
def contrasts(asked, results):
    table = results.contrast(asked.at(6), asked.at(4.5))
    return {
        "table": table.summary_frame() / asked.y,
        "parts": np.array([table.predicted_mean, table.se_mean]) / asked.y,
        "interval": table.conf_int() / asked.y,
    }


@call("estimate")
def average_contrast(asked, results):
    rows = asked.case.data
    table = results.contrast(rows.assign(z=asked.case.scales.z), rows.assign(z=0), average=True)
    return {"table": table.summary_frame() / asked.y}


@call("estimate", "smooth")
def curve(asked, results):
    table = results.smooth(asked.curve, at=GRID * asked.x, ref=4.6 * asked.x)
    return {"table": table[["fit", "se", "lower", "upper"]] / asked.link}


@call("estimate", "categories")
def categories(asked, results):
    table = results.categories(asked.curve, 3)
    return {
        "cuts": table["high"].replace(np.inf, 0) / asked.x,
        "table": table[["fit", "se", "lower", "upper", "naive"]] / asked.link,
    }


@call("estimate", "turning_point")
def turning_point(asked, results):
    return {"x": results.turning_point(asked.curve, "max")["x"] / asked.x}


@call("estimate", "get_margeff", MarginalEffects="summary_frame conf_int")
def marginal_effects(asked, results):
    effects = results.get_margeff()
    table = effects.summary_frame()
    names = table.index.get_level_values(-1)
    units = [asked.x if "me(" in n else asked.case.scales.z if "z" in n else 1 for n in names]
    ends = effects.conf_int() * np.array(units)[:, None] / asked.y
    return {"effects": table.iloc[:, :2].mul(units, axis=0) / asked.y, "interval": ends}


@call("estimate", "scenario")
def scenario(asked, results):
    table = results.scenario(asked.curve, lambda x: np.minimum(x, 5.3 * asked.x), times=asked.times)
    means = table[table.index.get_level_values(-1).isin(["observed", "scenario", "difference"])]
    return {"table": means / asked.y}


def _of_the_response(table, unit):
    """Remove the response's units from every row but a ratio or a share."""
    return table[~table.index.get_level_values(-1).isin(["ratio", "share"])] / unit


@call("estimate", "effect")
def effect_of_a_term(asked, results):
    values = GRID[:2] * asked.x if asked.term.startswith("me") else None
    return {
        "table": _of_the_response(results.effect(asked.term, values, times=asked.times), asked.y)
    }


@call("estimate", "effect")
def effect_of_a_column(asked, results):
    values = np.array([-0.5, 0.5]) * asked.case.scales.z
    table = results.effect("z", values, times=asked.times, among="z > 0")
    return {"table": _of_the_response(table, asked.y)}


@call("estimate", "mediation")
def mediation(asked, results):
    values = np.array([-0.5, 0.5]) * asked.case.scales.z
    table = results.mediation("z", asked.curve, values, times=asked.times)
    return {"table": _of_the_response(table, asked.y)}


@call("lengthy", PooledResults="effect mediation", SensitivityResults="effect mediation")
def effects_across_fits(asked, results):
    values, found = np.array([-0.5, 0.5]) * asked.case.scales.z, {}
    for fits in osmee.pool([results, results]), results.sensitivity([0], asked.curve):
        found[type(fits), "effect"] = fits.effect("z", values, times=asked.times)
        found[type(fits), "mediation"] = fits.mediation("z", asked.curve, values, times=asked.times)
    return found


@call("rendering", PooledResults="get_risk", SensitivityResults="get_risk")
def risks_across_fits(asked, results):
    rows, time = asked.at(5.5), asked.times or 1
    pooled = osmee.pool([results, results]).get_risk(rows, time)
    varied = results.sensitivity([0], asked.curve).get_risk(rows, time)
    return {"pooled": pooled[["risk", "se"]], "varied": varied[["risk", "se"]]}


@call("estimate", "distribution", DistributionResults="quantiles mean std share")
def distribution(asked, results):
    found = results.distribution(asked.curve)
    tables = found.quantiles([0.2, 0.7]), found.mean(), found.std()
    return {
        "table": pd.concat(tables)[INTERVAL] / asked.x,
        "share": found.share(above=5.2 * asked.x)[INTERVAL],
    }


@call("estimate", "predict_survival get_risk")
def risks(asked, results):
    rows = asked.at(5.5)
    time = asked.times or 1
    average = results.get_risk(asked.case.data, time, average=True, at="observed")
    return {
        "survival": results.predict_survival(rows, time),
        "risk": results.get_risk(rows, time)[["risk", "se"]],
        "average": average[["risk", "se"]],
    }


@call("estimate", "intrinsic_scatter")
def intrinsic_scatter(asked, results):
    return {"SD": results.intrinsic_scatter().loc["SD"] / asked.y}


@call("estimate", "sigma_w reliability converged")
def error_model(asked, results):
    is_logged = "multiplicative" in asked.case.formula
    return {
        "SD": results.sigma_w / (1 if is_logged else asked.x),
        "reliability": results.reliability,
        "converged": results.converged,
    }


@call("estimate", "smooth_tests")
def tests_of_curves(asked, results):
    return {"table": results.smooth_tests()}


@call("fit", "params bse tvalues pvalues cov_params conf_int summary_frame")
def coefficients(asked, results):
    ses, ends = results.bse.to_numpy(), results.conf_int().to_numpy()
    return {
        "z": np.array([results.params / results.bse, results.tvalues]),
        "p": results.pvalues,
        "correlations": results.cov_params() / ses / ses[:, None],
        "interval": ends / ses[:, None],
        "frame": _z_scores(results.summary_frame()),
    }


@call("fit", "t_test wald_test f_test wald_test_terms")
def hypotheses(asked, results):
    last = np.eye(len(results.params))[-1:]
    tests = results.t_test(last), results.wald_test(last), results.f_test(last)
    return {
        "p": [np.squeeze(each.pvalue) for each in tests],
        "terms": results.wald_test_terms().table["pvalue"],
    }


@call("fit", "nobs df_resid df_model edf scale deviance null_deviance pearson_chi2 lambdas")
def sizes(asked, results):
    sums = np.array([results.deviance, results.null_deviance, results.pearson_chi2])
    return {
        "degrees": [results.nobs, results.df_resid, results.df_model, *results.edf],
        "scale": results.scale / asked.y**2,
        "sums": sums / asked.residual_unit**2,
        "lambdas": len(results.lambdas),
    }


@call("fit", "llf llnull aic bic bic_llf")
def likelihoods(asked, results):
    criteria = np.array([results.aic, results.bic, results.bic_llf]) + 2 * results.llf
    return {"ratio": results.llf - results.llnull, "criteria": criteria}


@call("fit", "rsquared rsquared_adj pseudo_rsquared")
def shares_explained(asked, results):
    return {"R2": [results.rsquared, results.rsquared_adj, results.pseudo_rsquared()]}


@call("rendering", "default_model_infos")
def regression_table(asked, results):
    return {"text": f"{summary_col([results.naive, results])} {[*results.default_model_infos]}"}


@call("fit", "fittedvalues mu resid resid_response resid_pearson resid_deviance resid_working")
def residuals(asked, results):
    units = dict.fromkeys(["fittedvalues", "resid", "resid_response", "resid_working"], asked.y)
    units |= dict.fromkeys(["resid_pearson", "resid_deviance"], asked.residual_unit)
    found = {name: asked.by_row(getattr(results, name)) / unit for name, unit in units.items()}
    return found | {"mu": np.nanmax(results.mu) / asked.y}


@call("fit", "latent")
def true_values(asked, results):
    return {"table": asked.by_row(results.latent(asked.term)) / asked.x ** ("me" in asked.term)}


@call("fit", "random_effects")
def random_effects(asked, results):
    frames = results.random_effects.values()
    return {"effects": [np.sort(each["effect"] / each["sd"]) for each in frames]}


@call("fit", "check")
def checks(asked, results):
    table = results.check().dropna(subset="p")
    return {name.split(": ")[1]: p for name, p in table["p"].items()}


@call("refit", "sensitivity", SensitivityResults="summary_frame to_frame")
def sensitivity(asked, results):
    own = results.sigma_w.get(asked.term)
    varied = results.sensitivity([(0.9, 0.8)] if own is None else [0.8 * own], asked.term)
    return {"z": _z_scores(varied.summary_frame()), "made": varied.to_frame()["converged"]}


@call("rendering", "robustness", RobustnessResults="to_frame sentence")
def robustness(asked, results):
    found = results.robustness()
    return {"table": found.to_frame()[INTERVAL], "text": found.sentence()}


@call(
    "rendering", "summary methods model family history", GAM="formula family endog_names exog_names"
)
def words(asked, results):
    summary = results.summary()
    texts = [summary.as_text(), summary.as_html(), results.methods(), results.model.formula]
    model = results.model
    texts += [type(each.family).__name__ for each in (results, model)]
    texts.append(f"{model.endog_names} {model.exog_names}")
    return {"text": "".join(texts), "history": results.history.astype(float)}


@call("rendering", "plot")
def picture(asked, results):
    return {"lines": _drawn(results.plot())}


@call("rendering", "plot_diagnostics")
def diagnostic_pictures(asked, results):
    return {"lines": _drawn(results.plot_diagnostics())}


@call("rendering", "plot_risk")
def picture_of_risk(asked, results):
    rows = asked.at(5.5)
    return {"lines": _drawn(results.plot_risk(rows[:1]))}


@call("rendering", "bootstrap")
def bootstrap(asked, results):
    return {"se": results.bootstrap(2, seed=1).bse}


@call("rendering", osmee="pool", PooledResults="conf_int summary")
def pooled(asked, results):
    found = osmee.pool([results, results])
    return {"interval": found.conf_int(), "text": found.summary().as_text()}


@call("estimate", PooledResults="smooth")
def pooled_curve(asked, results):
    table = osmee.pool([results, results]).smooth(asked.curve, at=GRID * asked.x, ref=4.6 * asked.x)
    return {"table": table[["fit", "se"]] / asked.link}


@call("fit", osmee="compare")
def comparison(asked, results):
    table = osmee.compare(results, results.naive)
    return {"gains": table.iloc[0] - table.iloc[1]}


@call("rendering", MarginalEffects="summary")
def words_on_effects(asked, results):
    return {"text": results.get_margeff().summary().as_text()}


@call("lengthy", DistributionResults="plot methods")
def picture_of_distribution(asked, results):
    found = results.distribution(asked.curve)
    return {"lines": _drawn(found.plot()), "text": found.methods()}


@call("lengthy", SensitivityResults="plot sentence")
def picture_of_sensitivity(asked, results):
    varied = results.sensitivity(term=asked.term)
    return {"lines": _drawn(varied.plot()), "text": varied.sentence()}


@call("lengthy", RobustnessResults="plot")
def picture_of_robustness(asked, results):
    return {"lines": _drawn(results.robustness().plot())}


@call("lengthy", PooledResults="plot")
def pooled_picture(asked, results):
    return {"lines": _drawn(osmee.pool([results, results]).plot())}


@call("lengthy", "tipping_point")
def tipping_point(asked, results):
    return {"found": results.tipping_point(asked.term, term=asked.term)}


@call("lengthy", "report")
def report(asked, results):
    with tempfile.TemporaryDirectory() as folder:
        results.report(path := Path(folder, "report.html"))
        return {"text": path.read_text()}
