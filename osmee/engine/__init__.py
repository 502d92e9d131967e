"""Fitting, on arrays alone."""

from osmee.engine.cross_validation import cross_validate
from osmee.engine.estimate import Estimate, Settings
from osmee.engine.fit import conclude, start_from
from osmee.engine.guard import family_cautions, mode_biases
from osmee.engine.inference import smooth_test
from osmee.engine.iterate import Path, Start
from osmee.engine.predict import log_likelihood, predict
from osmee.engine.problem import Effects, LatentCurve, Layout, Problem
from osmee.engine.search import Search, null_start

__all__ = [
    "Effects",
    "Estimate",
    "LatentCurve",
    "Layout",
    "Path",
    "Problem",
    "Search",
    "Settings",
    "Start",
    "conclude",
    "cross_validate",
    "family_cautions",
    "log_likelihood",
    "mode_biases",
    "null_start",
    "predict",
    "smooth_test",
    "start_from",
]
