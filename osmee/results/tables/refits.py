"""The same fit under other error models, each from this fit's naive start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from osmee._runtime import parallel_map
from osmee.fitting.fitted import Fitted
from osmee.fitting.job import Job, fit
from osmee.fitting.setup import Setup
from osmee.solver.engine import choose_method


def refit(fitted: Fitted, setups: Mapping[Any, Setup], n_jobs: int | None) -> dict[Any, Fitted]:
    engine = choose_method("pql", fitted.estimate.family, fitted.setup.inputs.event_history)
    settings = fitted.settings if fitted.corrected else replace(fitted.settings, method=engine)
    naive, tasks = fitted.naive_estimate, []
    for setup in setups.values():
        job = Job.of(setup, settings, fitted.clusters)
        # Too small a sigma_w leaves the response overdispersed, which only harms the likelihood.
        job = replace(job, guarded=job.guarded and settings.method == "likelihood")
        tasks.append((job, naive))
    outcomes = parallel_map(fit, tasks, "sensitivity", n_jobs)
    return {
        key: Fitted(setup, settings, estimate, naive, clusters=fitted.clusters)
        for (key, setup), (estimate, _) in zip(setups.items(), outcomes, strict=True)
    }
