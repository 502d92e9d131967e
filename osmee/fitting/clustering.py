"""The cov_type of fit(): which rows are taken as independent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_choice, show
from osmee.data.design.survey import Clusters, label_codes, twin_labels
from osmee.data.group_columns import read_group_column
from osmee.data.inputs import Inputs
from osmee.data.sample import Sample, is_nested
from osmee.formula.specs import Formula
from osmee.inference.sandwich import Independent

_MODEL_BASED = ("auto", "nonrobust")
_BY_ROW = ("HC0", "HC1", "HC2", "HC3")


def read_clusters(
    inputs: Inputs, cov_type: Any, options: Any, data: Any, method: str
) -> Clusters | None:
    """Read the independent units that `cov_type` asks for.

    `data` are those that the model was made from, if it still has them.
    """
    kind = cov_type.upper() if str(cov_type).upper() in _BY_ROW else cov_type
    check_choice("cov_type", kind, (*_MODEL_BASED, *_BY_ROW, "cluster"))
    allowed = {"groups", "use_correction"} if kind == "cluster" else set()
    if not (options is None or (isinstance(options, Mapping) and set(options) <= allowed)) or (
        kind == "cluster" and (options or {}).get("groups") is None
    ):
        raise OsmeeError(
            f"cov_kwds={show(options)} does not suit cov_type={kind!r}. Only cov_type='cluster' "
            'takes it, as in cov_kwds={"groups": "school"}, with "use_correction" if wanted.'
        )
    asked = kind not in _MODEL_BASED and f"cov_type={kind!r}"
    inputs.refuse({"cov_type=": asked, 'cov_type="HC2" or "HC3"': kind in _BY_ROW[2:] and asked})
    if kind in _MODEL_BASED:
        return inputs.survey or by_subject(inputs, method)
    shared = sharing_units(inputs.formula, inputs.training)
    if kind in _BY_ROW:
        codes, name = shared or (None, "rows")
        found = Clusters(kind, name, codes, corrected=kind == "HC1")
    else:
        assert options is not None
        name, column = read_group_column(inputs, options["groups"], data, "cov_kwds: groups")
        name = name or "groups"
        codes, levels = label_codes(column, f"cov_kwds: {name}", inputs.training.labels)
        found = Clusters(
            kind, f"{codes.max() + 1} clusters of {name}", codes, twins=twin_labels(levels)
        )
        found = replace(found, domain_df=float(codes.max()))
        found = replace(found, corrected=bool(options.get("use_correction", True)))
        if shared is not None and not is_nested(shared[0], codes):
            raise OsmeeError(
                f"The {shared[1]} cross the clusters of {name}, so those are not independent. "
                "Use clusters that keep each of them whole."
            )
    if found.codes is not None and found.codes.max() < 1:
        raise OsmeeError(f"cov_kwds: {name} has one group. Clustering needs many.")
    return found


def independent_units(clusters: Clusters | None) -> Independent:
    """Describe the clusters to a sandwich. Without any, each row is a unit."""
    if clusters is None:
        return Independent()
    power = {"HC2": 0.5, "HC3": 1.0}.get(clusters.kind, 0.0)
    return Independent(clusters.codes, clusters.strata, clusters.corrected, power)


def by_subject(inputs: Inputs, method: str) -> Clusters | None:
    """Cluster by subject, if rows share an error in x that the fit takes as independent.

    Paths and regression calibration do that. Random effects allow for it, and an event is new
    whatever went before it.
    """
    formula = inputs.formula
    is_shared = any(s.time or (s.group and method == "calibration") for s in formula.errors)
    if not is_shared or inputs.is_prospective or formula.random:
        return None
    return Clusters("HC0", f"levels of {formula.subject}", inputs.training.subjects)


def sharing_units(formula: Formula, sample: Sample) -> tuple[Array, str] | None:
    """Find the coarsest grouping in which the others nest or, if they cross, the one with most
    levels.
    """
    options = [
        (codes, spec.group) for codes, spec in zip(sample.groups, formula.random, strict=True)
    ]
    if (joined := sample.joined) is not None:
        options = [each for each in options if is_nested(joined, each[0])]
        name = formula.subject if formula.series is None else formula.series.groups
        options.append((joined, name or "the series"))
    if not options:
        return None
    outermost = [a for a in options if all(is_nested(b[0], a[0]) for b in options)]
    codes, name = max(outermost or options, key=lambda each: each[0].max())
    return codes, f"levels of {name}"
