"""What the summary says."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from osmee.data.inputs import MOST_STRATA_FOR_X
from osmee.diagnostics.of_data.survival_checks import proportionality_checks
from osmee.fitting.finished.finished_fit import Fitted
from osmee.responses.families.measured import MeasuredGaussian
from osmee.responses.inverse_links import link_name
from osmee.results.reports.methods import correlation_sentences, response_error, response_rates
from osmee.results.reports.summary_layout import GAMSummary, Panel, number
from osmee.results.tables.coefficients import Coefficients, coefficient_frame, intrinsic_frame
from osmee.results.tables.intervals import interval
from osmee.results.tables.ratios import part_scale, ratio_name
from osmee.results.tables.term_table import curve_tests, term_rows, with_unidentified_bends

#: Under real error and a stated SD, a slope's interval covers 80% at 150 rows, and 92% at 1,000.
_FEW_ROWS_FOR_A_STATED_SD = 500


def summarise(
    fitted: Fitted, deviance: float, llf: float | None, alpha: float, title: str | None, exp: bool
) -> GAMSummary:
    sections = [
        *_linear(fitted, alpha, exp),
        *_labelled(fitted, alpha, exp),
        *_terms(fitted),
        *_hazards(fitted, alpha, exp),
        *_errors(fitted),
        *_occasions(fitted, alpha),
        *_error_correlations(fitted),
        *_factors(fitted),
        *_intrinsic(fitted, alpha),
    ]
    if title is None:
        title = "GAM Results" + ", Corrected for Measurement Error" * fitted.corrected
    formula = fitted.setup.inputs.formula.whole_text
    facts = _facts(fitted, deviance, llf)
    ratio = ratio_name(fitted.estimate.family)
    term = "main linear term" if fitted.estimate.family.parts else "linear term"
    notes = [f"Each {term} is shown as exp(coef), the {ratio} for one unit."] * exp
    notes += _notes(fitted)
    return GAMSummary(title, formula, facts, [s for s in sections if len(s.rows) > 1], notes)


def _facts(fitted: Fitted, deviance: float, llf: float | None) -> list[tuple[str, str]]:
    inputs, estimate, settings = fitted.setup.inputs, fitted.estimate, fitted.settings
    family, nobs, events = estimate.family, fitted.nobs, inputs.facts.events[not fitted.corrected]
    method = {"pql": "PQL"}.get(settings.method, settings.method)
    method = "Deming-York" if fitted.is_york else method
    method = "augmented IPW" if estimate.labelled else method
    if settings.draws and fitted.corrected:
        method += f", {settings.draws} draws"
    free = settings.lambdas != settings.lambdas
    smoothing = settings.smoothing.upper() if free.any() else "fixed" if len(free) else "none"
    size = "Scale:", f"{family.reported_scale:.5g}"
    size = ("No. Events:", f"{events:.10g}") if family.is_hazard else size
    return [
        ("Dep. Variable:", inputs.formula.shown_response),
        ("Family:", family.name),
        ("Link:", "logit" if inputs.formula.is_conditional else link_name(family.link)),
        ("Method:", method),
        ("Smoothing:", smoothing),
        ("Converged:", "yes" if estimate.converged else "NO"),
        ("Iterations:", f"{len(estimate.history['selected'])}"),
        ("No. Observations:", f"{nobs:.10g}"),
        ("Rows dropped (missing):", f"{inputs.dropped[0]}"),
        ("Total EDF:", f"{estimate.edf:.2f}"),
        (
            "Df Residuals:",
            f"{nobs - estimate.edf:.2f}" if fitted.df == np.inf else f"{fitted.df:g}",
        ),
        *([] if family.parts else [("Deviance:", f"{deviance:.6g}"), size]),
        *([("Covariance Type:", fitted.clusters.kind)] if fitted.clusters else []),
        *((f"{name.capitalize()}:", f"{value:.4g}") for name, value in family.shapes().items()),
        *([("AR(1) rho:", f"{estimate.dependence[0]:.3f}")] if estimate.dependence else []),
        *([] if llf is None else [("Log-Likelihood:", f"{llf:.2f}")]),
    ]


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


def _test(test: tuple[float, int, float]) -> list[str]:
    chi2, df, p_value = test
    if np.isnan(p_value):
        return ["", ""]
    return [f"{chi2:.2f} ({df})" if chi2 < 1e7 else f"{chi2:.2e} ({df})", f"{p_value:.3f}"]


def _terms(fitted: Fitted) -> list[Panel]:
    smooth = [["Smooth terms", "EDF", "lambda", "chi2 (df)", "p (linear)", "chi2 (df)", "p (flat)"]]
    random = [["Random effects", "levels", "EDF", "variance", "SD"]]
    surfaces = [["Surfaces", "EDF", "chi2 (df)", "p (additive)", "chi2 (df)", "p (flat)"]]
    for row in term_rows(fitted):
        if row.is_tested:
            flat, straight = map(_test, curve_tests(fitted, row))
            if row.shape == "surface":
                surfaces.append([row.label, f"{row.edf:.2f}", *straight, *flat])
            else:
                penalty = "" if row.penalty is None else f"{row.penalty:.4g}"
                smooth.append([row.label, f"{row.edf:.2f}", penalty, *straight, *flat])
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
                spec.error,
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


def _response_notes(fitted: Fitted) -> Iterator[str]:
    formula = fitted.setup.inputs.formula
    if (spec := formula.response_error) is not None:
        parts = [
            response_error(fitted),
            f"upper limits at {spec.lod}" * bool(spec.lod),
        ]
        errors = " and ".join(filter(None, parts))
        yield f"{spec.reading} has {errors}. Scale is the intrinsic variance."
    if isinstance(family := fitted.estimate.family, MeasuredGaussian) and family.computed:
        yield (
            "The response's standard error is computed from the response, so each row's is "
            "replaced by its expected value given the predictors."
        )
    if (labelled := fitted.estimate.labelled) is not None:
        truths = " and ".join(str(each.truth) for each in formula.labelled)
        yield (
            f"{labelled.count:,.0f} labelled rows have {truths}. With the guesses in all rows, "
            f"they are worth {labelled.effective_count:,.0f}, which is the effective number of "
            "labels. Nothing is assumed of the guesses' errors, and the standard errors are robust."
        )
    if formula.is_differential and formula.latent and fitted.corrected:
        yield (
            "The error model shown here serves only for residuals, plots and predictions from "
            "readings."
        )
    if formula.response_classes is not None and fitted.corrected:
        yield f"The estimates are of the true response. {response_rates(fitted)}"
    labels = [each.label for each in (*formula.errors, *filter(None, [spec]))]
    for a, b, value in formula.correlations if fitted.corrected else ():
        value = value if isinstance(value, str) else f"{value:g}"
        yield f"The errors of {labels[a]} and {labels[b]} have correlation {value}, as stated."
    for factor in formula.factors if fitted.corrected else ():
        source = (
            "stated" if factor.truth is None else f"estimated from the rows with {factor.truth}"
        )
        given = "any other predictors" if factor.given is None else factor.given
        depends = f", and the true class depends on {given}" * (given != "1")
        yield f"{factor.label}: the rates are {source}{depends}."


def _notes(fitted: Fitted) -> list[str]:
    inputs, notes = fitted.setup.inputs, []
    classes, response = inputs.facts.classes, inputs.formula.modelled_response
    if inputs.family.n_cuts:
        notes.append(
            f"Order of {response}: {' < '.join(map(str, classes))}. Terms a/b are cut points."
        )
    elif inputs.family.n_outputs > 1:
        notes.append(f"Each class of {response} is compared with {classes[0]}.")
    elif classes:
        notes.append(f"The event is {response} = {classes[1]} (against {classes[0]}).")
    for part in inputs.family.parts:
        notes.append(f"Terms that begin with {part}_ are of the {part_scale(inputs.family, part)}.")
    noisy_spreads = [s for s in inputs.formula.smooths if s.part == "dispersion"]
    if fitted.corrected and any(each.predictor is not None for each in noisy_spreads):
        notes.append(
            "A dispersion along a noisy predictor is what its error leaves of the scatter. If that "
            "error's size changes in a way that its model misses, the dispersion seems to change."
        )
    if inputs.strata is not None:
        strata = ", ".join(inputs.formula.strata)
        notes.append(f"Each of the {len(inputs.strata)} strata of {strata} has its own baseline.")
    if changing := [each for each in proportionality_checks(fitted.proportionality) if each.failed]:
        terms = ", ".join(each.term for each in changing)
        notes.append(f"The hazard ratio of {terms} {changing[0].finding} {changing[0].advice}")
    if (clusters := fitted.clusters) is not None and fitted.bootstrap is None:
        kind = "design-based, from" if clusters.kind == "survey" else "a sandwich over"
        notes.append(f"Standard errors are {kind} {clusters.description}.")
    if "weights" in inputs.arguments:
        notes.append(
            f"Rows are weighted by {inputs.arguments['weights']}. The deviance is on the "
            "scale of the effective sample size."
        )
    if inputs.dropped[0]:
        gaps = ", ".join(f"{count} lack {name}" for name, count in inputs.gaps.items())
        notes.append(f"{inputs.dropped[0]} rows with missing values were dropped.")
        notes += [f"Of those, {gaps}."] * bool(gaps)
    if inputs.dropped[1]:
        notes.append(f"{inputs.dropped[1]} rows with no weight or no trials were dropped.")
    notes += correlation_sentences(fitted)
    if fitted.estimate.components:
        notes.append(
            "p (flat) tests for no association, and p (linear) for a straight line. A spline is "
            "tested on several df, and its smallest p-value is adjusted for multiple testing."
        )
    notes += (
        f"{label}: only the error's SD is known, so a small p (linear) may come from a skewed "
        "error and not from a real bend. Repeats or validated rows can tell those apart."
        for label in with_unidentified_bends(fitted)
    )
    if any(each.is_spline for each in fitted.columns.surfaces):
        notes.append("p (additive) tests for no interaction between a surface's two variables.")
    for smooth, switched in zip(inputs.formula.smooths, inputs.facts.switched, strict=True):
        if switched:
            notes.append(
                f"{smooth.label}: by={smooth.by} is a number, so it multiplies the curve, which is "
                f"absent where {smooth.by} is 0. For a curve in each group write by=C({smooth.by})."
            )
    predictors = fitted.setup.error_model.predictors
    notes += _response_notes(fitted)
    if inputs.formula.has_correction and not fitted.corrected:
        notes.append("This is the naive fit: it takes the readings as exact.")
    if inputs.event_history and fitted.corrected:
        notes.append(
            "Subjects seem to be followed until an event. The distribution of x ignores how long "
            "that took, and the fit maximises the likelihood."
        )
    for place, predictor in enumerate(predictors if fitted.corrected else ()):
        spec, unit, details = predictor.spec, predictor.spec.true_scale, []
        if predictor.design.source != "given":
            size = f"the error SD, in the units of {unit}," if unit else "sigma_w"
            times = f"{spec.error_factor:.3g} times that " * (spec.error_factor != 1)
            details.append(f"{size} is {times}{predictor.design.source}")
        if spec.has_only_size and predictor.is_noisy and fitted.nobs < _FEW_ROWS_FOR_A_STATED_SD:
            details.append("if the error has heavy tails, these few rows give too narrow intervals")
        if se := spec.sigma_w_se or spec.reliability_se:
            details.append(f"the intervals allow for the stated value's SE of {se:g}")
        if spec.time:
            used = "earlier readings" if inputs.is_prospective else "readings"
            details.append(f"each row has x at its own {spec.time}, from its {spec.group}'s {used}")
        elif subject := spec.group or spec.key:
            details.append(f"one true value for each {subject}")
        if spec.form.is_measured and inputs.facts.conditioned[place]:
            details.append(
                f"the true value x is modelled on {spec.given or 'the exact covariates'}"
            )
        if groupings := inputs.clustered_within(place):
            details.append(f"x has a random intercept for each {' and each '.join(groupings)}")
        is_default = spec.form.is_measured and spec.given is None
        if is_default and inputs.has_many_strata and not inputs.is_matched:
            details.append(
                f"x has no mean of its own in each stratum, as there are over {MOST_STRATA_FOR_X}. "
                "To give it one, list the strata in given="
            )
        notes += [f"{spec.label}: {'; '.join(details)}."] if details else []
        notes += [predictor.remark] * bool(predictor.remark and not fitted.is_york)
    if (bootstrap := fitted.bootstrap) is not None:
        lost = f" ({bootstrap.failed} more could not be fitted)" if bootstrap.failed else ""
        notes.append(
            f"Standard errors and intervals are from {len(bootstrap.draws)} bootstrap resamples "
            f"of {bootstrap.unit}{lost}. Tests of smooth terms are not."
        )
    return notes + [f"Warning: {caution}" for caution in [*fitted.setup.cautions, *fitted.cautions]]
