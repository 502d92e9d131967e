"""The arguments of fit(), checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import (
    OsmeeError,
    check_choice,
    check_count,
    is_number,
    listing,
    show,
    suggest,
)
from osmee.common.limits import MAX_DRAWS
from osmee.fitting.setup import Setup
from osmee.formula.grammar import same_code
from osmee.responses.families.measured import ErrorBars, MeasuredGaussian
from osmee.solver.engine import choose_method
from osmee.solver.settings import Settings


def check_seed(seed: Any) -> int:
    """Check a seed. No seed is seed 0, so that the same input always gives the same result."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**62))
    return 0 if seed is None else check_count("seed", seed, 0)


def check_options(
    setup: Setup,
    method: Any,
    smoothing: Any,
    select: Any,
    draws: Any,
    seed: Any,
    maxiter: Any,
    tol: Any,
    prior: Any,
    cov_type: Any,
) -> Settings:
    family = setup.inputs.family
    check_choice("method", method, ("pql", "likelihood", "calibration", "naive"))
    rule = smoothing if isinstance(smoothing, str) else "reml"
    setup.inputs.refuse({f'method="{method}"': True, f'smoothing="{rule}"': True})
    if method in ("naive", "calibration") and draws is not None:
        raise OsmeeError(f'draws= has no meaning with method="{method}", which integrates nothing.')
    if not (is_number(tol) and 0 < tol < np.inf):
        raise OsmeeError(f"tol={show(tol)} must be a number above 0, such as 0.001.")
    if not isinstance(prior, bool | np.bool_):
        raise OsmeeError(
            f"prior={show(prior)} must be True or False. To fix lambda, use smoothing=."
        )
    method = choose_method(method, family, setup.inputs.event_history)
    is_history = method == "likelihood" and setup.inputs.event_history
    setup.inputs.refuse({"rows that follow subjects until an event": is_history})
    fixed = isinstance(smoothing, Mapping) or hasattr(smoothing, "to_dict")
    return Settings(
        method,
        "reml" if fixed else check_choice("smoothing", smoothing, ("reml", "gcv", "cv")),
        _lambdas(setup, dict(smoothing) if fixed else {}),
        check_choice(
            "select", ("last" if prior else "qgcv") if select is None else select, ("qgcv", "last")
        ),
        None if draws is None else check_count("draws", draws, 2, MAX_DRAWS),
        check_seed(seed),
        check_count("maxiter", maxiter, 1),
        float(tol),
        bool(prior),
        not (isinstance(cov_type, str) and cov_type == "nonrobust"),
    )


def with_scale(setup: Setup, scale: Any) -> Setup:
    """Give the same model with its intrinsic variance known."""
    family, bars = setup.inputs.family, setup.inputs.training.details
    if not (isinstance(family, MeasuredGaussian) and isinstance(bars, ErrorBars)):
        raise OsmeeError(
            f"scale={show(scale)} fixes the intrinsic variance of a response with error bars. "
            "Write me(y, sigma_w=se) on the left of the formula, or drop scale=."
        )
    if not (is_number(scale) and 0 <= scale < np.inf):
        raise OsmeeError(f"scale={show(scale)} must be a variance: a number, 0 or more.")
    if scale == 0 and not bars.variance.all():
        raise OsmeeError(
            f"scale=0 needs an error above 0 in every response, but {(bars.variance == 0).sum()} "
            "have none, so the fit would have to pass through them. Give them one, or drop scale=."
        )
    known = replace(family, estimated=False, dispersion=family.typical + float(scale))
    return replace(setup, inputs=replace(setup.inputs, family=known))


def _lambdas(setup: Setup, fixed: dict[Any, Any]) -> Array:
    penalties = setup.penalties()
    lambdas = np.full(len(penalties), np.nan)
    for name, value in fixed.items():
        found = [same_code(str(name), penalty.label) for penalty in penalties]
        if not any(found):
            found = [same_code(str(name), penalty.term) for penalty in penalties]
        if not any(found):
            labels = [penalty.label for penalty in penalties]
            raise OsmeeError(
                f"smoothing names {show(name)}, which has no lambda.{suggest(name, labels)} The "
                f"penalised terms are: {listing(labels) or 'none'}."
            )
        if not (is_number(value) and value >= 0):
            raise OsmeeError(f"smoothing: the lambda {show(value)} of {name} must be 0 or more.")
        lambdas[found] = np.clip(value, 1e-12, 1e100)
    return lambdas
