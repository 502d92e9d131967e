"""From format 3 to format 4, which has one form for every first stage.

Format 3 had seven kinds of "measurement". Those that were moment estimates ("known", "replicates"
and "validation") and "regression" are all the "general" kind now. It held x in up to four places:
the normal model of its "joint", a "spread", a "distribution" and an "exposure". Format 4 has only
the last. The sampling error of a lone term with an "exposure" is carried over. Any other is learned
again from the rows, if a refit or an estimand needs it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.exposure.distribution import Distribution
from osmee.first_stage.measurement.sinh_arcsinh import distribution_function

Section = dict[str, Any]


@dataclass(frozen=True, eq=False)
class SinhArcsinh(Distribution):
    """This is the residual of a transformed x, as format 3 fitted it, with a skew and a tail."""

    shape: Array

    name = "sinh-arcsinh"
    stored = Distribution.stored | {"shape": "shape"}

    def cdf(self, e: Array) -> tuple[Array, Array]:
        return distribution_function(e, self.shape)[:2]

    def at_scores(self, scores: Array) -> Array:
        return np.sinh((np.arcsinh(scores) + self.shape[0]) * np.exp(self.shape[1]))


def migrate(document: Section) -> Section:
    model = document["model"]
    formula, stated = model["formula"], model.pop("error_corr")
    if "error_corr" not in formula:  # format 1 had only the matrix
        pairs = zip(*np.nonzero(np.triu(stated, 1)), strict=True)
        formula["error_corr"] = [(int(a), int(b), float(stated[a, b])) for a, b in pairs]
    for part in filter(None, [model, model.get("textbook")]):
        _first_stage(part, formula["errors"])
    return document


def _first_stage(model: Section, specs: list[Section]) -> None:
    if model.get("classes"):
        del model["classes"]["uncertainty"]
    for joint in model["joint"]:
        normal, members = joint.pop("normal"), joint["members"]
        covariance = np.eye(len(members)) if normal is None else normal["covariance"]
        sds = np.sqrt(covariance.diagonal())
        joint["correlation"] = covariance / np.outer(sds, sds)
        joint["error_corr_se"] = 0 * covariance
        # The correlation was that of the mean errors. It is now that of one occasion's errors.
        columns = np.array([1 + len(specs[q]["replicates"]) for q in members])
        ratios = np.maximum.outer(columns, columns) / np.minimum.outer(columns, columns)
        joint["error_corr"] = joint["error_corr"] * np.sqrt(ratios)
        for at, q in enumerate(members):
            predictor = model["predictors"][q]
            regression = None if normal is None else (normal["coef"][at], sds[at])
            if len(members) == 1 and predictor.get("exposure"):
                joint["uncertainty"] = _uncertainty(predictor)
            predictor["exposure"] = _exposure(predictor, regression)
            predictor["reweighed"] = len(members) > 1
            _measurement(predictor, specs[q])


def _uncertainty(predictor: Section) -> Section:
    """Migrate the sampling error of the first stage.

    Any shape of the residual had the last parameters. Now the joint's two do, and are fixed.
    """
    directions = predictor["uncertainty"].T
    kept = len(directions) - len(predictor["exposure"]["shape"])
    directions = np.pad(directions[:kept], ((0, 2), (0, 0)))
    return {"directions": directions, "unit_influences": np.zeros((directions.shape[1], 0))}


def _exposure(predictor: Section, regression: tuple[Array, float] | None) -> Section:
    """Migrate the model of x.

    `regression` is the coefficients and the residual SD of the normal model, if there is one.
    """
    error = predictor["measurement"]
    if error["kind"] == "regression":
        return {"coef": error["coef"], "log_sd_coef": np.log([error["variance"]]) / 2}
    if regression is None:  # Berkson's
        return {"coef": np.array([0.0, 1.0]), "log_sd_coef": np.array([0.0, 1.0])}
    coef, sd = regression
    if exposure := predictor.get("exposure"):
        if np.any(shape := exposure.pop("shape")):
            description = "flexible" if np.abs(shape).max() >= 0.05 else "normal"
            parts = {"description": description, "sd": 1.0, "node_spacing": np.inf, "shape": shape}
            exposure["residual"] = {"kind": SinhArcsinh.name, **parts}
        return dict(exposure, linear_fit=np.append(coef, sd))
    exposure = {"coef": coef, "log_sd_coef": np.log([sd])}
    if spread := predictor.get("spread"):
        relative = spread["log_sd_coef"]
        limits = np.array([spread["least_log_sd"], spread["most_log_sd"]])
        exposure["log_sd_coef"] = np.append(relative[0] + np.log(sd), relative[1:])
        exposure["log_sd_limits"] = limits + np.log(sd)
    if distribution := predictor["distribution"]:
        exposure["residual"] = distribution
    return exposure


def _measurement(predictor: Section, spec: Section) -> None:
    error = predictor["measurement"]
    if error["kind"] in ("general", "computed", "learned"):
        return
    columns = len(spec.get("reference", ())) or 1 + len(spec["replicates"])
    general = {"kind": "general", "scale": error["sigma"], "log_sd_ratios": np.zeros(columns - 1)}
    if error["kind"] == "validation":
        line = error["slope"], error["level"] - error["slope"] * error["centre"]
        general["line"] = np.pad(line, (0, len(predictor["exposure"]["coef"]) - 1))
        general["sigma_se"] = error["errors"][2]
    if error["kind"] == "regression":
        general["scale"] = error["reference_variance"] ** 0.5
        predictor["strength"] = error["strength"]
    error |= general
