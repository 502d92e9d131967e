"""The same model of the response, under other models of the error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from osmee.common.errors import OsmeeError
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.fitted.predictor import Predictor
from osmee.fitting.setup import Setup
from osmee.formula.specs import ErrorSpec
from osmee.terms.placement import learn_columns

#: From one term's fitted first stage and its readings, to its new spec. None leaves it as it is.
Restatement = Callable[[Predictor, Readings], ErrorSpec | None]
#: The share of a growing error's variance that stays constant, so that no reading is exact.
_CONSTANT_SHARE = 0.01


def _textbook(predictor: Predictor, _: Readings) -> ErrorSpec | None:
    """Restate a term with one normal error, and a normal x whose mean is linear in the
    covariates.
    """
    if (spec := predictor.spec).is_direct:
        return None
    error = spec.form.textbook
    return replace(spec, x_dist="normal", spread="1", error_dist="normal", error=error)


def _flexible(predictor: Predictor, readings: Readings) -> ErrorSpec | None:
    """Give x any shape. The error is normal, unless the formula states its shape."""
    spec, textbook = predictor.spec, _textbook(predictor, readings)
    error_dist = spec.error_dist.replace("auto", "normal")
    return textbook and replace(
        textbook, x_dist="flexible", spread=spec.spread, error_dist=error_dist
    )


def _growing(predictor: Predictor, readings: Readings) -> ErrorSpec | None:
    """Make the error's SD proportional to x. Its root mean square stays, with its SE.

    If some readings are negative, x is measured from the lowest. Such an error cannot give an
    episodic reading's zeros, so that has no such model.
    """
    spec, sigma = predictor.spec, predictor.sigma
    has_own_ses = readings.sigma is not None and np.nanmin(readings.sigma) < np.nanmax(
        readings.sigma
    )
    is_unbiased = spec.form.is_additive and not (spec.is_direct or spec.truth)
    if not (is_unbiased and sigma) or has_own_ses or spec.bars:
        return None
    origin = min(float(np.nanmin(readings.values)), 0.0)
    size = np.hypot(predictor.centre - origin, predictor.spread)
    return replace(
        spec.with_stated_size(sigma * _CONSTANT_SHARE**0.5),
        error=spec.form.textbook,
        error_dist=spec.error_dist.replace("auto", "normal"),
        cv=float(sigma * (1 - _CONSTANT_SHARE) ** 0.5 / size),
        cv_origin=origin,
        sigma_w_se=None,
        error_factor_se=_se_of_log_sigma(predictor),
    )


def _se_of_log_sigma(predictor: Predictor) -> float:
    """Give the relative SE of the error SD, whether it was stated or estimated."""
    spec, design = predictor.spec, predictor.design
    if spec.reliability_se and spec.reliability:
        return spec.reliability_se / (2 * (1 - spec.reliability))
    return spec.error_factor_se or (spec.sigma_w_se or design.sigma_se) / design.sigma


#: By the names that `robustness` gives them.
RESTATEMENTS: dict[str, Restatement] = {
    "textbook": _textbook,
    "flexible x": _flexible,
    "growing error": _growing,
}


def restated(setup: Setup, restatement: Restatement) -> Setup:
    pairs = zip(setup.error_model.predictors, setup.inputs.training.readings, strict=True)
    specs = {q: spec for q, pair in enumerate(pairs) if (spec := restatement(*pair))}
    if not specs:
        raise OsmeeError("It has no meaning under this design.")
    return setup.with_errors(specs)


def for_calibration(setup: Setup) -> Setup:
    """Give the textbook model, with bases that are placed on its predictions of x.

    Those are the best linear predictions, where each reading is measured and unbiased.
    """
    formula, sample = setup.inputs.formula, setup.inputs.training
    pairs = zip(setup.error_model.predictors, sample.readings, strict=True)
    if any(
        _textbook(predictor, readings) not in (None, predictor.spec)
        for predictor, readings in pairs
    ):
        setup = restated(setup, _textbook)
    if not setup.error_model.is_noisy:
        return setup
    posterior = setup.error_model.posterior(setup.inputs.training)
    variables = [
        values if smooth.predictor is None else posterior.moments(smooth.predictor)[0]
        for smooth, values in zip(formula.smooths, sample.variables, strict=True)
    ]
    return replace(setup, columns=learn_columns(setup.inputs, variables)[0])
