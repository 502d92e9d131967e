"""Real stand-ins for a true value that is known on every row, and hidden on most of them."""

from __future__ import annotations

import os
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.shared.real_sets import NB, read, some_rows

VALIDATED_SHARE = 0.2


class StandIn(NamedTuple):
    """`source` is as in `real_sets`. The columns are expressions for `DataFrame.eval`."""

    source: str
    reading: str
    truth: str
    response: str
    covariates: tuple[str, ...] = ()
    family: str = "gaussian"
    rows: str | None = None
    time: str | None = None

    @property
    def name(self) -> str:
        return f"{self.reading} for {self.truth}"

    @property
    def is_available(self) -> bool:
        return "/" in self.source or bool(os.environ.get("OSMEE_DATA"))


_NHANES, _PEOPLE = "nhanes_2013_2016", ("age", "sex")
_STUDIES = [
    StandIn("air_sensors", "s_nox", "nox", "no2", ("temp", "rh")),
    StandIn("air_sensors", "s_co", "co", "no2", ("temp", "rh")),
    StandIn(_NHANES, "bmi_self", "bmi", "hdl", _PEOPLE),
    StandIn(_NHANES, "glucose", "hba1c", "acr > 30", _PEOPLE, "binomial"),
    StandIn(_NHANES, "cigs", "cotinine", "log(cadmium)", _PEOPLE, rows="smoke == 'current'"),
    StandIn("selfreport", "wr", "wm", "hm", _PEOPLE),
    StandIn("ggplot2/diamonds", "x", "carat", "log(price)"),
    StandIn("AER/STAR", "read1", "read2", "math3"),
    StandIn("survival/flchain", "creatinine", "kappa", "death", _PEOPLE, "cox", time="futime"),
    StandIn("datasets/quakes", "stations", "mag", "depth"),
    StandIn("AER/NMES1988", "ovisits", "novisits", "hospital", ("age",), NB),
    StandIn("wooldridge/loanapp", "loanamt", "price", "log(appinc)", rows="appinc > 0"),
    StandIn("AER/CreditCard", "share", "expenditure", "reports", ("age",), NB),
    StandIn("modeldata/ames", "TotRms_AbvGrd", "Gr_Liv_Area", "Sale_Price", (), "gamma"),
]
BY_NAME = {each.name: each for each in _STUDIES}


@cache
def clean(name: str) -> pd.DataFrame:
    """Columns w, x, y, any time, and the covariates."""
    own = BY_NAME[name]
    frame = read(own.source)
    frame = frame if own.rows is None else frame.query(own.rows)
    wanted = {"w": own.reading, "x": own.truth, "y": own.response, "time": own.time}
    columns = {key: 1.0 * frame.eval(code) for key, code in wanted.items() if code}
    if ">" in own.response:  # a comparison turns a blank into False
        columns["y"] = columns["y"].where(frame[own.response.split()[0]].notna())
    return some_rows(frame[list(own.covariates)].assign(**columns))


def partly_validated(name: str, rng: np.random.Generator) -> pd.DataFrame:
    """With a column `gold`, which is x on a random share of the rows."""
    frame = clean(name)
    return frame.assign(gold=frame["x"].where(rng.random(len(frame)) < VALIDATED_SHARE))
