"""A few fits whose numbers should change only when the estimator is meant to."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from tests.first_stage.measurement.test_error_designs import DESIGNS, recorded

PATH = Path(__file__).with_name("fits.json")
#: Design -> (family, engine, further terms).
FITS = {
    "per row": ("negative_binomial", "pql", " + s(v)"),
    "reliability": ("ordinal", "likelihood", ""),
    "replicates": ("gamma", "pql", " + re(id)"),
    "validation": ("binomial", "pql", " + v"),
    "berkson": ("tweedie", "pql", ""),
    "multiplicative": ("beta", "likelihood", ""),
    "one reading a subject": ("poisson", "likelihood", " + re(id)"),
    "long form": ("gaussian", "likelihood", ""),
}


def fit(design):
    family, method, more = FITS[design]
    formula = f"y ~ {DESIGNS[design]}, k=6){more}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = osmee.gam(formula, recorded(design, 300, family)[0], family).fit(
            method, select="last"
        )
    return np.array([results.params, results.bse])


if __name__ == "__main__":
    PATH.write_text(json.dumps({design: fit(design).tolist() for design in FITS}) + "\n")
