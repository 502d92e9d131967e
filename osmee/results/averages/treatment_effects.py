"""The effect of a treatment by standardisation, and its parts through a mediator and around it.

With Y(a, M(b)) the mean response if everyone had the treatment a and the mediator that b gives,

    direct = Y(1, M(0)) - Y(0, M(0)),        indirect = Y(1, M(1)) - Y(1, M(0)).

These are the natural effects (Robins and Greenland 1992), and they add up to the total one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_choice, listing, show, suggest
from osmee.data.group_columns import read_subgroups
from osmee.data.outcome.follow_up import is_dated
from osmee.diagnostics.of_data.overlap import overlap_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.mediators import Mediator
from osmee.fitting.finished.standardisation import Standardisation, people_of
from osmee.fitting.finished.worlds import World
from osmee.formula.grammar import same_code
from osmee.inference.predictive.averaging import Averages
from osmee.results.averages.comparisons import Outcomes, estimate_frame, pair_tables, stacked_tables
from osmee.results.averages.population import read_among
from osmee.results.averages.risks import risk_table
from osmee.results.averages.treatments import Column, Treatment, read_treatment
from osmee.results.tables.survival import read_times

#: From Y(0, M(0)), Y(1, M(0)) and Y(1, M(1)) to the direct, indirect and total effects.
_NATURAL = np.array([[-1.0, 1, 0], [0, -1, 1], [-1, 0, 1]])


def effect_frame(
    fitted: Fitted,
    data: Any,
    name: Any,
    values: Any,
    times: Any,
    which: Any,
    among: Any,
    by: Any,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the standardised means under two values. `data` are the caller's, if at hand."""
    outcomes, treatment = (
        Outcomes.read(fitted, "effect()", times),
        read_treatment(fitted, name, values),
    )
    is_restricted_mean = _is_restricted_mean(fitted, which)
    levels, members = _groups(fitted, data, among, by)
    ours, naive = (
        Standardisation(each, members, outcomes.times, is_restricted_mean)
        for each in (fitted, fitted.naive)
    )
    worlds = _checked_worlds(treatment, World.actual(fitted), np.asarray(members.any(axis=0)))
    both = ours.finished(Averages.stacked([*map(ours.of, worlds)]))
    plain = np.concatenate([*map(naive.values, treatment.worlds(World.actual(fitted.naive)))])
    tables = pair_tables(ours, both, plain, ["reference", "treated"], alpha)
    by_group = [table for group in range(len(members)) for table in tables[group :: len(members)]]
    return stacked_tables(by_group, levels, outcomes.labels)


def standardised_risks(
    fitted: Fitted,
    data: Any,
    name: Any,
    times: Any,
    alpha: float,
    values: Any = None,
    among: Any = None,
) -> pd.DataFrame:
    """Tabulate a Cox model's standardised risk under each of two values, as `get_risk` would."""
    inputs = fitted.setup.inputs
    Outcomes.read(fitted, "effect()", max(times))
    treatment, members = read_treatment(fitted, name, values), read_among(inputs, among, data)
    labels, at = read_times(inputs, times)
    ours, worlds = (
        Standardisation(fitted, members, at),
        _checked_worlds(treatment, World.actual(fitted), members),
    )
    risks = ours.finished(Averages.stacked([*map(ours.of, worlds)]))
    arms = pd.Index([f"{treatment.name} = {value}" for value in treatment.values])
    return risk_table(fitted, arms, labels, risks.value, risks.se(fitted.estimate), alpha)


def _is_restricted_mean(fitted: Fitted, which: Any) -> bool:
    inputs = fitted.setup.inputs
    if check_choice("which", which, ("mean", "rmst")) == "mean":
        return False
    if not inputs.formula.survival or is_dated(inputs.evaluator, inputs.formula.response[-2]):
        raise OsmeeError(
            'which="rmst" needs a Cox model whose times are counted from 0, and are not dates. '
            "Write the response as Surv(time, event), or drop which=."
        )
    return True


def _groups(fitted: Fitted, data: Any, among: Any, by: Any) -> tuple[pd.Index | None, Array]:
    """Give the levels of any subgroups that have rows to average, and their (G, n) marks."""
    inputs = fitted.setup.inputs
    members, levels = read_among(inputs, among, data)[None], None
    if by is not None:
        levels, codes = read_subgroups(inputs, by, data)
        members = members & (codes == np.arange(len(levels))[:, None])
    if not (has_rows := members @ people_of(fitted.population) > 0).any():
        raise OsmeeError(f"among={show(among)} leaves no row that has any weight. Widen it.")
    return None if levels is None else levels[has_rows], members[has_rows]


def _checked_worlds(
    treatment: Treatment, actual: World, members: Array | bool = True, mediator: int | None = None
) -> list[World]:
    """Give everyone each value in turn, and warn if the data show little of that."""
    worlds, sample = treatment.worlds(actual), actual.sample
    warn(*treatment.range_cautions())
    if arms := treatment.arms():
        smooths = actual.fitted.setup.inputs.formula.smooths
        kept = [at for at, s in enumerate(smooths) if mediator is None or s.predictor != mediator]
        rows = [
            np.vstack([each.linear, *(each.variables[at] for at in kept)])
            for each in (sample, *(world.sample for world in worlds))
        ]
        confounders = rows[0][(rows[0] == rows[1]).all(axis=1) & (rows[0] == rows[2]).all(axis=1)]
        people = people_of(sample)
        shares = people * members / (people * members).sum()
        warn(*overlap_cautions(str(treatment.name), arms, confounders, people, shares))
    return worlds


def mediation_frame(
    fitted: Fitted, name: Any, mediator: Any, values: Any, times: Any, alpha: float
) -> pd.DataFrame:
    """Tabulate the natural effects of an exact treatment through a noisy mediator."""
    outcomes, treatment = (
        Outcomes.read(fitted, "mediation()", times),
        read_treatment(fitted, name, values),
    )
    predictor = _read_mediator(fitted, mediator, treatment)

    def natural(
        fit: Fitted, worlds: list[World], actual: World
    ) -> tuple[Standardisation, Averages]:
        changing = (worlds[0].given[predictor] != worlds[1].given[predictor]).any(axis=1)
        if not changing.any():
            raise OsmeeError(
                f"The true value of {mediator} is not modelled on {treatment.name}, so it cannot "
                "follow the treatment. Add that to its given=, and compare two different values."
            )
        model, over = (
            Mediator(actual, predictor, changing),
            Standardisation(fit, times=outcomes.times),
        )
        means = [model.averages(over, worlds[a], worlds[b]) for a, b in ((0, 0), (1, 0), (1, 1))]
        return over, Averages.stacked(means).combined(
            np.kron(_NATURAL, np.eye(len(means[0].parts)))
        )

    actual, as_read = World.actual(fitted), World.actual(fitted.naive)
    ours, found = natural(fitted, _checked_worlds(treatment, actual, mediator=predictor), actual)
    naive = natural(fitted.naive, treatment.worlds(as_read), as_read)[1].estimand.value
    effects, tables = ours.finished(found), []
    for three in np.eye(len(naive)).reshape(3, -1, len(naive)).transpose(1, 0, 2):
        (_, indirect, total), plain = three @ effects.value, three @ naive
        four = effects.combined(
            np.vstack([three, np.array([0, 1, -indirect / total]) @ three / total])
        )
        four = replace(four, value=np.append(three @ effects.value, indirect / total))
        rows = ["direct", "indirect", "total", "share"]
        tables.append(
            estimate_frame(fitted, four, np.append(plain, plain[1] / plain[2]), rows, alpha)
        )
    return stacked_tables(tables, outcomes.labels)


def _read_mediator(fitted: Fitted, mediator: Any, treatment: Treatment) -> int:
    inputs = fitted.setup.inputs
    errors = inputs.formula.errors
    inputs.refuse({"mediation()": True, "a noisy treatment": not isinstance(treatment, Column)})
    for number, spec in enumerate(errors):
        if any(same_code(str(mediator), each) for each in (spec.label, spec.reading)):
            return number
    labels = [spec.label for spec in errors]
    raise OsmeeError(
        f"The mediator {show(mediator)} is not an me() term.{suggest(mediator, labels)} The model "
        f"has: {listing(labels) or 'none'}. Write an exact mediator m as me(m, sigma_w=0)."
    )
