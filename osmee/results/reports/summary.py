"""The summary's facts and tables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from osmee.common.runtime import progress
from osmee.fitting.finished.finished_fit import Fitted
from osmee.responses.families.measured import MeasuredGaussian
from osmee.responses.inverse_links import link_name
from osmee.results.reports.summary_layout import GAMSummary, Panel, number
from osmee.results.reports.summary_notes import summary_notes
from osmee.results.tables.coefficients import Coefficients, coefficient_frame, intrinsic_frame
from osmee.results.tables.fit_statistics import FitStatistics
from osmee.results.tables.intervals import interval
from osmee.results.tables.ratios import ratio_name
from osmee.results.tables.term_table import curve_tests, term_rows


def summarise(statistics: FitStatistics, alpha: float, title: str | None, exp: bool) -> GAMSummary:
    fitted = statistics.fitted
    with progress("osmee: summary", 3) as advance:
        facts = [*_model_facts(fitted), *_fit_facts(statistics)]
        advance()
        terms = _terms(fitted)
        advance()
        hazards = [*_hazards(fitted, alpha, exp)]
    sections = [
        *_linear(fitted, alpha, exp),
        *_labelled(fitted, alpha, exp),
        *terms,
        *hazards,
        *_errors(fitted),
        *_occasions(fitted, alpha),
        *_error_correlations(fitted),
        *_factors(fitted),
        *_intrinsic(fitted, alpha),
    ]
    if title is None:
        title = "GAM Results" + ", Corrected for Measurement Error" * fitted.corrected
    formula = fitted.setup.inputs.formula.whole_text
    ratio = ratio_name(fitted.estimate.family)
    term = "main linear term" if fitted.estimate.family.parts else "linear term"
    notes = [f"Each {term} is shown as exp(coef), the {ratio} for one unit."] * exp
    notes += summary_notes(fitted)
    return GAMSummary(title, formula, facts, [s for s in sections if len(s.rows) > 1], notes)


def _model_facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    inputs, estimate, settings = fitted.setup.inputs, fitted.estimate, fitted.settings
    family = estimate.family
    yield "Dep. Variable:", inputs.formula.shown_response
    yield "Family:", family.name
    yield "Link:", "logit" if inputs.formula.is_conditional else link_name(family.link)
    draws = f", {settings.draws} draws" if settings.draws and fitted.corrected else ""
    yield "Method:", fitted.engine + draws
    if len(settings.lambdas):
        is_chosen = np.isnan(settings.lambdas).any()
        yield "Smoothing:", settings.smoothing.upper() if is_chosen else "fixed"
    if fitted.clusters:
        yield "Covariance Type:", fitted.clusters.kind
    yield "Converged:", "yes" if estimate.converged else "NO"
    yield "No. Observations:", f"{fitted.nobs:.10g}"
    if inputs.dropped[0]:
        yield "Rows dropped (missing):", f"{inputs.dropped[0]}"
    if family.is_hazard:
        yield "No. Events:", f"{inputs.facts.events[not fitted.corrected]:.10g}"
    yield "Total EDF:", f"{round(estimate.edf, 2):g}"
    yield "Df Residuals:", f"{round(fitted.df_resid, 2):.10g}"


def _fit_facts(statistics: FitStatistics) -> Iterator[tuple[str, str]]:
    """Say how well the model fits, by whichever measures it has."""
    fitted, total = statistics.fitted, statistics.total
    family, formula = fitted.estimate.family, fitted.setup.inputs.formula
    is_noisy = fitted.corrected and fitted.setup.error_model.is_noisy
    at = " (readings)" * bool(is_noisy or formula.response_error)
    found = {}
    if np.isfinite(total("rsquared")):
        found[f"R-squared{at}"] = total("rsquared"), ".3f"
        if at:
            found["R-squared (true values)"] = total("rsquared_true"), ".3f"
        else:
            found["Adj. R-squared"] = statistics.rsquared_adj, ".3f"
    elif not (family.parts or family.is_hazard):
        found["Deviance"] = total("deviance"), ".6g"
        share = 1 - total("deviance") / (total("null_deviance") or np.nan)
        found[f"Deviance explained{at}"] = share, ".1%"
    if not (family.parts or family.is_hazard):
        found["Scale"] = family.reported_scale, ".5g"
    found |= {name.capitalize(): (value, ".4g") for name, value in family.shapes().items()}
    if fitted.estimate.dependence:
        found["AR(1) rho"] = fitted.estimate.dependence[0], ".3f"
    if fitted.setup.inputs.survey is None and fitted.estimate.labelled is None:
        found |= {"Log-Likelihood": (total("llf"), ".2f"), "AIC": (statistics.aic, ".2f")}
    for name, (value, form) in found.items():
        if not np.isnan(value):
            yield f"{name}:", format(value, form)


def _linear(fitted: Fitted, alpha: float, exp: bool) -> list[Panel]:
    table, scores = coefficient_frame(fitted, alpha, exp), Coefficients(fitted).z
    title = "Linear terms"
    estimate = ratio_name(fitted.estimate.family) if exp else "coef"
    first = ["naive", "(std err)", "corrected"] if fitted.corrected else [estimate]
    test = ("z", "P>|z|") if fitted.df == np.inf else ("t", "P>|t|")
    heading = estimate.replace("ratio", "ratios").capitalize()
    rows = [[heading if exp else title, *first, "std err", *test, *_ends(alpha)]]
    for row in table.itertuples():
        name = row.Index
        naive = [number(row.naive), f"({number(row.naive_se)})"] * fitted.corrected
        z = f"{scores[name]:.2f}" if abs(scores[name]) < 1e6 else f"{scores[name]:.1e}"
        cells = [number(row.estimate), number(row.se), z, f"{row.p:.3f}"]
        rows.append([str(name), *naive, *cells, number(row.lower), number(row.upper)])
    return [*_by_part(fitted, title, rows)]


def _by_part(fitted: Fitted, title: str, rows: list[list[str]]) -> Iterator[Panel]:
    """Give each further linear predictor a panel of its own, for the rows that bear its name."""
    (_, *headings), *body = rows
    parts = fitted.estimate.family.parts
    columns = fitted.columns
    owners = dict(zip(columns.names, columns.owners, strict=False))
    owners |= {each.label: columns.owners[each.columns.start] for each in columns.curves}
    yield Panel(title, [rows[0], *(row for row in body if not owners.get(row[0]))])
    for at, part in enumerate(parts, 1):
        own = [row for row in body if owners.get(row[0]) == at]
        yield Panel(f"{title}: {part}", [[f"{title}: {part}", *headings], *own])


def _labelled(fitted: Fitted, alpha: float, exp: bool) -> Iterator[Panel]:
    if (labelled := fitted.estimate.labelled) is not None:
        estimate = replace(fitted.estimate, fixed=labelled.fixed, covariance=labelled.covariance)
        table = Coefficients(replace(fitted, estimate=estimate, bootstrap=None)).frame(alpha, exp)
        rows = [
            [str(name), *map(number, values[:4])]
            for name, values in zip(table.index, table.to_numpy(), strict=True)
        ]
        title = "Labelled rows alone"
        yield Panel(title, [[title, "estimate", "std err", *_ends(alpha)], *rows])


def _ends(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _hazards(fitted: Fitted, alpha: float, exp: bool) -> list[Panel]:
    if not fitted.estimate.family.is_hazard or fitted.setup.inputs.formula.is_conditional:
        return []
    ratios = Coefficients(fitted).frame(alpha, True)[["estimate", "lower", "upper"]]
    rows = [["Hazard ratios", "HR", *_ends(alpha)]]
    rows += [[str(name), *map(number, values)] for name, values in ratios.iterrows()]
    tests = [["Proportional hazards", "p (constant ratio)"]]
    tests += [[name, f"{p:.3f}"] for name, p in fitted.proportionality.items()]
    return [Panel(each[0][0], each) for each in ([tests] if exp else [rows, tests])]


def _terms(fitted: Fitted) -> list[Panel]:
    smooth = [["Smooth terms", "EDF", "lambda", "p (flat)", "p (linear)"]]
    random = [["Random effects", "levels", "EDF", "variance", "SD"]]
    surfaces = [["Surfaces", "EDF", "p (flat)", "p (additive)"]]
    for row in term_rows(fitted):
        if row.is_tested:
            p_values = ["" if np.isnan(p) else f"{p:.3f}" for *_, p in curve_tests(fitted, row)]
            if row.shape == "surface":
                surfaces.append([row.label, f"{row.edf:.2f}", *p_values])
            else:
                penalty = "" if row.penalty is None else f"{row.penalty:.4g}"
                smooth.append([row.label, f"{row.edf:.2f}", penalty, *p_values])
        for part in row.parts or [row]:
            if part.variance is not None:
                spread = map(number, (part.variance, part.variance**0.5))
                random.append([part.label, f"{part.levels}", f"{part.edf:.1f}", *spread])
    shapes = [["Stated shapes", "shape", "p (it holds)"]]
    stated = [curve.shape for curve in fitted.columns.curves if curve.shape]
    for each, shape in zip(fitted.shape_checks, cycle(stated)):
        shapes.append([each.term, shape, f"{each.p:.3f}"])
    return [
        *_by_part(fitted, "Smooth terms", smooth),
        Panel("Stated shapes", shapes),
        Panel("Surfaces", surfaces),
        Panel("Random effects: variance components", random),
    ]


def _errors(fitted: Fitted) -> list[Panel]:
    rows = [["Measurement error", "type", "error SD", "reliability", "distribution of x"]]
    for predictor in fitted.setup.error_model.predictors if fitted.corrected else ():
        spec, distribution = predictor.spec, predictor.shape_description
        if not predictor.is_noisy or fitted.is_york:
            distribution = "not needed"
        elif spec.is_regressed:
            distribution = "normal around a regression"
        elif spec.time:
            distribution = "normal around each path"
        elif not spec.form.is_measured:
            distribution = "normal around the reading"
        elif spec.form.is_logged and isinstance(spec.x_dist, str):
            distribution += " in log x"
        rows.append(
            [
                spec.label,
                "calibrated" if spec.true_scale else spec.error,
                f"{spec.error_factor * predictor.design.sigma_in_x:.4g}",
                f"{predictor.reliability:.3f}",
                distribution,
            ]
        )
    return [Panel("Measurement error", rows)]


def _occasions(fitted: Fitted, alpha: float) -> Iterator[Panel]:
    for predictor in fitted.setup.error_model.predictors if fitted.corrected else ():
        if (visits := predictor.visits) is not None:
            title = f"Occasions: {predictor.spec.label}"
            ends = interval(visits.shifts, visits.shift_ses, None, alpha, fitted.df)
            table = np.transpose([visits.shifts, visits.shift_ses, *ends])
            rows = [
                [name, *map(number, numbers)]
                for name, numbers in zip(visits.names, table, strict=True)
            ]
            shift = "shift in the log" if visits.is_logged else "shift"
            yield Panel(title, [[title, shift, "std err", *_ends(alpha)], *rows])


def _error_correlations(fitted: Fitted) -> list[Panel]:
    model, title = fitted.setup.error_model, "Correlated errors"
    rows = [[title, "correlation", "std err", "learned from"]]
    for pair, estimate in model.learned_correlations.items() if fitted.corrected else ():
        first, second = (model.predictors[q].spec for q in pair)
        source = f"validated {first.unit_name}" if first.truth else "repeats"
        source = "references" if first.reference and second.reference else source
        rows.append([f"{first.label}, {second.label}", *(f"{x:.3f}" for x in estimate), source])
    return [Panel(title, rows)]


def _factors(fitted: Fitted) -> Iterator[Panel]:
    inputs, model = fitted.setup.inputs, fitted.setup.error_model.classes
    if model is None or not fitted.corrected:
        return
    for spec, rates, shares in zip(inputs.formula.factors, model.rates, model.shares, strict=True):
        levels, title = inputs.linear.levels[spec.label], f"Misclassification: {spec.label}"
        rows = [[title, "share", *(f"recorded {level}" for level in levels)]]
        for level, share, of_level in zip(levels, shares, rates, strict=True):
            rows.append([f"true {level}", *(f"{value:.3f}" for value in (share, *of_level))])
        yield Panel(title, rows)


def _intrinsic(fitted: Fitted, alpha: float) -> Iterator[Panel]:
    if isinstance(family := fitted.estimate.family, MeasuredGaussian) and family.estimated:
        table, title = intrinsic_frame(fitted, alpha), "Intrinsic scatter"
        rows = [[str(name), *map(number, values)] for name, values in table.iterrows()]
        yield Panel(title, [[title, "estimate", *_ends(alpha)], *rows])
