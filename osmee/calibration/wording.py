"""What the first stage found, in plain words for the summary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from osmee._arrays import Array
from osmee.calibration.extensions import Findings
from osmee.formula.specs import ErrorSpec
from osmee.measurement.computed import DESCRIPTIONS, ComputedError

SHAPES = {
    "normal": "a normal distribution was chosen for x, as the readings agree with one",
    "flexible": "a flexible distribution was chosen for x, as the readings rule a normal out",
    "none": (
        "no distribution of x can explain the readings under the stated error: they are sharper "
        "than so much normal noise allows. The error may be overstated, or smaller for some "
        "values. x is taken as normal, which keeps the fit stable; see sensitivity()"
    ),
    "not normal": (
        'x is taken as normal, but the readings are not normal. Try x_dist="flexible", or leave '
        "x_dist out"
    ),
}


def remark(spec: ErrorSpec, findings: Iterable[str]) -> str:
    text = ". ".join(each[0].upper() + each[1:] if at else each for at, each in enumerate(findings))
    return f"{spec.label}: {text}." if text else ""


def describe(spec: ErrorSpec, findings: Findings, main: Array) -> Iterator[str]:
    """`main` marks the units that are not an outside study's."""
    pieces, design, study = findings.pieces, findings.found.at.design, findings.study
    data, kind = study.data, "subjects" if spec.group else "rows"
    if isinstance(design, ComputedError):
        yield (
            f"the standard error {spec.sigma_w} is {DESCRIPTIONS[design.form]}, so the error SD is "
            "taken as that function of the true value"
        )
    if "se" in pieces:
        yield f"true values differ with the size of {spec.sigma_w}, so x depends on it"
    if findings.varying:
        yield f"the spread of x depends on {', '.join(findings.varying)}"
    if design.cv:
        rest = design.scale if data.se is None else np.average(data.se, weights=data.weight)
        also = f", beside a constant SD of {rest:.3g}" if rest else ""
        yield f"the error grows with x: its SD is {design.cv:.1%} of x (cv={design.cv:.3g}){also}"
    if design.growth:
        way = "grows" if design.growth > 0 else "shrinks"
        yield f"the error {way} with x, by a factor of {np.exp(design.growth):.3g} for each unit"
    if design.tails != "normal":
        shape = f"t with {design.df:.3g} degrees of freedom" if design.tails == "t" else "Laplace"
        yield f"the error has heavy tails ({shape})"
    if "columns" in pieces:
        sds = design.scale * np.exp(np.append(0, design.ratios))
        each = (f"{sd:.3g} for {name}" for sd, name in zip(sds, spec.reading_names, strict=True))
        yield f"the columns have different error SDs: {', '.join(each)}"
    if "selected" in pieces:
        what = "validated" if spec.truth else "repeated"
        yield f"which {kind} were {what} depends on their reading, and the fit allows for that"
    if "covariates" in pieces:
        yield "the calibration includes the covariates"
    if "outside" in pieces:
        own = ", with its own mean and SD of x" if "differs" in pieces else ""
        yield f"the error is learned from an outside study of {(~main).sum()} {kind}{own}"
    if below := (study.counts * main) @ (data.total(1.0 * data.below) > 0):
        yield f"{below:g} {kind} are known only to be below the detection limit"
    if empty := study.counts @ (data.total(np.ones(len(data.unit))) == 0):
        yield (
            f"{empty:g} {kind} with no reading are kept. If the gaps depend on the response, only "
            'method="likelihood" is valid'
        )
