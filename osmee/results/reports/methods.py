"""A paragraph for a paper's methods section, made from the state of one fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from osmee._version import __version__
from osmee.common.errors import check_choice
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.subgroups import Described
from osmee.fitting.working_correlation import is_hidden_process
from osmee.responses.inverse_links import link_name
from osmee.results.reports.error_methods import error_sentences, predictor_sentences
from osmee.results.tables.ratios import part_scale
from osmee.results.tables.term_table import with_unidentified_bends

#: By the words that cite them.
_REFERENCES = {
    "Hattab and Ruppert": "Hattab, M. W. and Ruppert, D. Measurement Errors in Semiparametric "
    "Generalized Regression Models.",
    "Carroll et al., 2006": "Carroll, R. J., Ruppert, D., Stefanski, L. A. and Crainiceanu, C. M. "
    "(2006). Measurement Error in Nonlinear Models, 2nd edition. Chapman and Hall.",
    "Robins et al., 1994": "Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of "
    "regression coefficients when some regressors are not always observed. Journal of the American "
    "Statistical Association 89, 846-866.",
    "Angelopoulos et al., 2023": "Angelopoulos, A. N., Bates, S., Fannjiang, C., Jordan, M. I. and "
    "Zrnic, T. (2023). Prediction-powered inference. Science 382, 669-674.",
    "Tooze et al., 2006": "Tooze, J. A. and others (2006). A new statistical method for estimating "
    "the usual intake of episodically consumed foods with application to their distribution. "
    "Journal of the American Dietetic Association 106, 1575-1587.",
    "York et al., 2004": "York, D., Evensen, N. M., Lopez Martinez, M. and De Basabe Delgado, J. "
    "(2004). Unified equations for the slope, intercept, and standard errors of the best straight "
    "line. American Journal of Physics 72, 367-375.",
    "Wood, 2017": "Wood, S. N. (2017). Generalized Additive Models: An Introduction with R, 2nd "
    "edition. Chapman and Hall.",
}
_ARGUMENTS = {
    "weights": "Rows were weighted by the sampling weights {}.",
    "freq_weights": "Each row stood for a number of observations ({}).",
    "var_weights": "Each row's variance was divided by its precision weight ({}).",
    "exposure": "The log of the exposure ({}) was an offset.",
    "offset": "The linear predictor had an offset ({}).",
}
_FURTHER = {
    "distribution": "The population's distribution of the true value was estimated by averaging "
    "each unit's distribution given its readings, with Woodruff's intervals for percentiles.",
    "scenario": "Attributable fractions compare the model's mean response, averaged over each "
    "unit's possible true values, with the same average after changing those values "
    "(standardisation), with delta-method intervals.",
    "effect": "Effects compare the model's mean response with everyone given each value of the "
    "treatment, averaged over the observations and their possible true values (standardisation), "
    "with delta-method intervals. A causal reading assumes that the model is right and has all "
    "the confounders, that everyone could have had either value, that one unit's treatment does "
    "not affect another, and that the measurement errors are unrelated to the response.",
    "mediation": "Natural direct and indirect effects were estimated by standardisation, with the "
    "mediator's true value shifted and scaled by its regression on the treatment and covariates. "
    "A causal reading assumes that the model has all the confounders of the treatment, the "
    "mediator and the response, and that the treatment affects no confounder of the last two.",
}
_CRITERIA = {
    "reml": "restricted maximum likelihood (REML)",
    "gcv": "generalized cross-validation",
    "cv": "cross-validation",
}


def methods_text(fitted: Fitted, include: Sequence[str] = ()) -> str:
    design = (_model, _weights, _terms, correlation_sentences, _errors)
    parts = (*design, _estimation, _uncertainty, _bends)
    paragraph = " ".join(sentence for part in parts for sentence in part(fitted))
    for name in include:
        paragraph += " " + _FURTHER[check_choice("include", name, [*_FURTHER])]
    return _with_references(paragraph)


def distribution_text(described: Described) -> str:
    inputs, number = described.inputs, described.predictor
    predictor, conditioned = described.model.predictors[number], inputs.facts.conditioned[number]
    # No line is fitted, so all of the model of x is used.
    predictor = replace(
        predictor, model_weights=replace(predictor.model_weights, beyond_moments=1.0)
    )
    sentences = [
        *predictor_sentences(predictor, conditioned, inputs.is_prospective),
        _FURTHER["distribution"],
    ]
    if described.design is not None:
        sentences.append(f"Standard errors are linearised, over {described.design.description}.")
    return _with_references(" ".join(sentences))


def _with_references(paragraph: str) -> str:
    paragraph += f" The analysis used the Python package osmee, version {__version__}."
    cited = [full for short, full in _REFERENCES.items() if short in paragraph]
    return "\n\n".join([paragraph, *cited])


def _splines(fitted: Fitted) -> list[str]:
    random = fitted.columns.random_curves.values()
    wiggly = [each.label for each in random if "wiggles" in dict(each.runs)]
    return [each.label for each in fitted.columns.smooths if each.is_spline] + wiggly


def _model(fitted: Fitted) -> Iterator[str]:
    inputs, family = fitted.setup.inputs, fitted.estimate.family
    kind = "additive" if _splines(fitted) else "linear"
    mixed = " mixed" * bool(inputs.formula.random)
    name, link = family.name.removesuffix(" with error").replace("_", " "), link_name(family.link)
    name = name.replace("gaussian", "Gaussian").replace("poisson", "Poisson")
    model = f"generalized {kind}{mixed} model ({name} family, {link} link)"
    rows = f"{fitted.nobs:,.0f} observations"
    if family.is_hazard:
        model = "Cox proportional hazards model"
        rows += f" with {inputs.facts.events[not fitted.corrected]:,.0f} events"
    if inputs.formula.is_conditional:
        model = "conditional logistic regression"
    yield f"We fitted a {model} to {rows}, with the formula {inputs.formula.text}."
    for part in inputs.formula.parts:
        terms = "was constant" if part.text == "1" else f"had the terms {part.text}"
        yield f"The {part_scale(family, part.name)} {terms}."
    if inputs.outside_subset:
        yield f"They were a subset of the data, which left out {inputs.outside_subset:,} rows."
    if inputs.dropped[0]:
        yield f"We excluded {inputs.dropped[0]:,} rows with missing values."
    if inputs.dropped[1]:
        yield f"We excluded {inputs.dropped[1]:,} rows with no weight or no trials."
    if inputs.is_matched and inputs.strata is not None:
        yield f"The rows were in {len(inputs.strata):,} matched sets."
        if fitted.corrected and inputs.formula.errors:
            yield "True values were modelled among the controls, and as clustered within sets."
    elif inputs.strata is not None:
        yield f"Each of {len(inputs.strata):,} strata had its own baseline hazard."


def _weights(fitted: Fitted) -> Iterator[str]:
    inputs = fitted.setup.inputs
    for name, code in inputs.arguments.items():
        column = "given values" if f"{name}=" in code else code
        yield _ARGUMENTS[name].format(inputs.aliases.get(name, column))


def _terms(fitted: Fitted) -> Iterator[str]:
    formula = fitted.setup.inputs.formula
    for smooth in formula.smooths:
        if smooth.degree:
            yield f"The term {smooth.label} was a polynomial of degree {smooth.degree}."
        if smooth.shape:
            yield f"The curve {smooth.label} was held to be {smooth.shape} on the link scale."
    for spec in formula.random:
        if spec.parts:
            yield f"In {spec.label}, each combination of {' and '.join(spec.parts)} was a level."
        if spec.smooth is not None:
            yield (
                f"Each level of {spec.group} had its own random curve {spec.term}, shrunk towards "
                "zero by variances that all levels shared."
            )


def correlation_sentences(fitted: Fitted) -> Iterator[str]:
    inputs = fitted.setup.inputs
    if (spec := inputs.formula.series) is None:
        return
    rho, independent = fitted.estimate.dependence
    within = f" within each {spec.groups}" * (spec.groups is not None)
    source = "estimated by REML" if spec.rho is None else "as stated"
    yield (
        f"Residuals followed a first-order autoregression along {spec.time}{within}, with a "
        f"correlation of {rho:.2f} at a step of {inputs.facts.time_step:.4g} ({source})."
    )
    if is_hidden_process(spec, fitted.estimate.family):
        yield (
            f"It held {1 - independent:.0%} of their variance, and the rest was independent, so "
            f"neighbouring residuals had a correlation of {rho * (1 - independent):.2f}."
        )


def response_error(fitted: Fitted) -> str:
    """Describe the size of the response's error, if it has one."""
    if (spec := fitted.setup.inputs.formula.response_error) is None:
        return ""
    if spec.items or spec.reliability is not None:
        source = (
            f"{len(spec.items)} items" if spec.items else f"reliability of {spec.reliability:g}"
        )
        return f"an error SD of {float(str(spec.sigma_w)):.3g}, from its {source}"
    sizes = [f"a known error SD of {spec.sigma_w}"] * bool(spec.sigma_w)
    sizes += [f"an error SD of {spec.cv:.1%} of its true value"] if spec.cv else []
    size = " and ".join(sizes)
    if not spec.replicates:
        return size
    columns = ", ".join(spec.reading_names)
    return f"repeat readings ({columns}) that are averaged, each with {size or 'a pooled error SD'}"


def _errors(fitted: Fitted) -> Iterator[str]:
    inputs = fitted.setup.inputs
    formula = inputs.formula
    if (response := formula.response_error) is not None:
        if error := response_error(fitted):
            family = fitted.estimate.family
            how = "estimated" if family.estimated else f"fixed at {family.reported_scale:g}"
            yield (f"The response had {error}, beside an intrinsic variance that was {how}.")
        if response.lod:
            yield f"Responses at or below {response.lod} were treated as upper limits."
    if not fitted.corrected:
        if formula.has_correction:
            yield "Readings were taken as exact, with no correction for measurement error."
        return
    if formula.response_classes is not None:
        yield "We corrected the response for misclassification."
        yield f"The record {response_rates(fitted)}"
    if formula.is_differential:
        yield from _labelled(fitted)
        return
    for number, predictor in enumerate(fitted.setup.error_model.predictors):
        if fitted.is_york:  # it takes nothing from the distribution of x
            yield from error_sentences(predictor)
            continue
        yield from predictor_sentences(
            predictor, inputs.facts.conditioned[number], inputs.is_prospective
        )
        if groupings := inputs.clustered_within(number):
            yield f"The true value had a random intercept for each {' and each '.join(groupings)}."
    names = [each.reading for each in (*formula.errors, *filter(None, [response]))]
    for a, b, value in formula.correlations:
        yield f"The errors of {names[a]} and {names[b]} had a stated correlation of {value}."
    for (a, b), (value, se) in fitted.setup.error_model.learned_correlations.items():
        yield (
            f"The errors of {names[a]} and {names[b]} on one occasion had an estimated correlation "
            f"of {value:.2f} (SE {se:.2f}), and the two were corrected jointly."
        )
    if (classes := fitted.setup.error_model.classes) is not None:
        for spec, rates in zip(formula.factors, classes.rates, strict=True):
            source = "taken as known"
            if spec.truth is not None:
                source = f"estimated from the rows validated by {spec.truth}"
            correct = "probabilities of correct classification of " + ", ".join(
                f"{each:.2f}" for each in rates.diagonal()
            )
            if len(rates) == 2:
                correct = f"a sensitivity of {rates[1, 1]:.2f} and specificity of {rates[0, 0]:.2f}"
            yield f"We corrected {spec.reading} for misclassification, with {correct}, {source}."
    if formula.factors or any(each.is_noisy for each in fitted.setup.error_model.predictors):
        yield (
            "Errors were assumed to be non-differential, that is, to tell nothing about the "
            "outcome beyond the true values (Carroll et al., 2006)."
        )


def _labelled(fitted: Fitted) -> Iterator[str]:
    specs, labelled = fitted.setup.inputs.formula.labelled, fitted.estimate.labelled
    guesses, truths = (
        " and ".join(str(getattr(s, key)) for s in specs) for key in ("reading", "truth")
    )
    yield f"We corrected {guesses} for error that may depend on the outcome and the covariates."
    if labelled is None:  # a fit from before version 0.5.0
        yield f"The model was fitted to the rows validated by {truths}, reweighted by raking."
        return
    chance = next((each.truth_prob for each in specs if each.truth_prob), None)
    chosen = f", chosen with known probabilities ({chance})," if chance else ""
    yield (
        f"The estimating equations of the {labelled.count:,.0f} rows that had {truths}{chosen} "
        "were augmented by imputed values in all rows (Robins et al., 1994), as in "
        "prediction-powered inference (Angelopoulos et al., 2023)."
    )


def response_rates(fitted: Fitted) -> str:
    """Write a sentence on the rates of a misclassified response."""
    spec = fitted.setup.inputs.formula.response_classes
    assert spec is not None
    false_positive, false_negative = fitted.setup.inputs.facts.response_rates
    source = "as stated" if spec.truth is None else f"estimated from the rows with {spec.truth}"
    return (
        f"{spec.reading} has a sensitivity of {1 - false_negative:.3g} and a specificity of "
        f"{1 - false_positive:.3g}, {source}, which are taken as the same for all rows."
    )


def _bends(fitted: Fitted) -> Iterator[str]:
    for label in with_unidentified_bends(fitted):
        yield (
            f"Only the size of the error in {label} was known, so its test of linearity cannot "
            "tell a bend from a skewed error."
        )


def _estimation(fitted: Fitted) -> Iterator[str]:
    settings = fitted.settings
    if fitted.is_york:
        yield "The line was fitted by Deming's regression, in its general form (York et al., 2004)."
    elif fitted.corrected and settings.method == "calibration":
        yield (
            "The model was fitted by regression calibration (Carroll et al., 2006): each true "
            "value was replaced by its expectation given the readings and covariates."
        )
    elif fitted.corrected and not fitted.setup.inputs.formula.is_differential:
        engine = "penalised quasi-likelihood (Hattab and Ruppert)"
        if settings.method == "likelihood":
            engine = "penalised marginal likelihood (Carroll et al., 2006)"
        rule = f"with {settings.draws} Monte Carlo draws" if settings.draws else "numerically"
        integral = f", integrating over the true values {rule}" * bool(
            fitted.setup.inputs.formula.errors
        )
        yield f"The model was estimated by {engine}{integral}."
    if splines := _splines(fitted):
        free = settings.lambdas != settings.lambdas
        choice = f"chosen by {_CRITERIA[settings.smoothing]}" if free.any() else "fixed in advance"
        is_noisy = (
            fitted.corrected
            and settings.method != "calibration"
            and any(
                smooth.predictor is not None and not smooth.powers
                for smooth in fitted.setup.inputs.formula.smooths
            )
        )
        if free.any() and is_noisy and settings.prior and settings.smoothing == "reml":
            choice += ", averaged for noisy curves over a half-Cauchy prior on their wiggles"
        if free.any() and not free.all():
            choice += ", except where they were fixed in advance"
        yield (
            f"We used penalised splines (Wood, 2017) for {', '.join(splines)}, with smoothing "
            f"parameters {choice}."
        )
    if not fitted.estimate.converged:
        yield "The fit did not converge."


def _has_estimated_errors(fitted: Fitted) -> bool:
    """Tell whether a first stage was estimated, as it is not for Berkson error or stated rates."""
    formula, predictors = fitted.setup.inputs.formula, fitted.setup.error_model.predictors
    is_validated = formula.response_classes is not None and formula.response_classes.truth
    has_model_of_x = any(each.is_noisy and each.spec.form.is_measured for each in predictors)
    return fitted.corrected and bool(has_model_of_x or formula.factors or is_validated)


def _uncertainty(fitted: Fitted) -> Iterator[str]:
    if (bootstrap := fitted.bootstrap) is not None:
        lost = f"; {bootstrap.failed} more could not be fitted" * bool(bootstrap.failed)
        yield (
            f"Standard errors and intervals are from {len(bootstrap.draws)} bootstrap resamples of "
            f"{bootstrap.unit}, each repeating the whole fit{lost}."
        )
    elif (clusters := fitted.clusters) is not None:
        kind = "design-based, from" if clusters.kind == "survey" else "robust, a sandwich over"
        yield f"Standard errors are {kind} {clusters.description}."
    elif fitted.corrected and fitted.setup.inputs.formula.is_differential:
        yield "Standard errors are robust, and allow for the choice of the validated rows."
    else:
        allowed = ["the choice of smoothing"] * bool(_splines(fitted))
        allowed += ["what was estimated in the error model"] * _has_estimated_errors(fitted)
        allowance = f", and allow for {' and for '.join(allowed)}" * bool(allowed)
        yield f"Standard errors are model-based{allowance}."
