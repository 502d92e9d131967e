"""The same fit under other error models, each from this fit's naive start."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from osmee.common.errors import OsmeeError
from osmee.common.runtime import parallel_map
from osmee.fitting.clustering import by_subject
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.setup import Setup
from osmee.solver.engine import choose_method

Key = TypeVar("Key")


def refit(fitted: Fitted, setup: Setup, method: str | None = None) -> Fitted:
    """Fit again, by this fit's method unless another is given. A naive fit's is the default one."""
    method = method or (fitted.settings.method if fitted.corrected else "pql")
    method = choose_method(method, fitted.estimate.family, setup.inputs.event_history)
    setup.inputs.refuse({f'method="{method}"': True})
    clusters = fitted.clusters or by_subject(setup.inputs, method)
    settings = replace(fitted.settings, method=method)
    return Fitted.fit(setup, settings, clusters, fitted.naive_estimate)


def refits(
    fitted: Fitted,
    variants: Mapping[Key, tuple[Callable[[], Setup], str | None]],
    label: str,
    n_jobs: int | None,
) -> tuple[dict[Key, Fitted], dict[Key, str]]:
    """Fit each variant, and give the fits and the reasons for any failures.

    A variant is the way to its setup, and its method.
    """
    fitted = replace(fitted)  # without what it has cached, which workers do not need
    tasks = [(fitted, *each) for each in variants.values()]
    outcomes = dict(zip(variants, parallel_map(_attempt, tasks, label, n_jobs), strict=True))
    reasons = {key: each for key, each in outcomes.items() if isinstance(each, str)}
    return {key: each for key, each in outcomes.items() if key not in reasons}, reasons


def _attempt(fitted: Fitted, setup: Callable[[], Setup], method: str | None) -> Any:
    try:
        return refit(fitted, setup(), method)
    except OsmeeError as error:
        return str(error)
