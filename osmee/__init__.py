"""Generalized additive models whose predictors are measured with error.

The names in `__all__` are the public interface. The subpackages, but for `datasets`, are private.
`osmee.sklearn` has estimators for scikit-learn, and must be imported by that name.
For the terms of a formula, see `help(osmee.me)`, and likewise mc, s, te, re, Surv and strata.
"""

from osmee import datasets
from osmee._version import __version__
from osmee.api.formula_terms import Surv, mc, me, re, s, strata, te  # noqa: F401
from osmee.api.model import GAM
from osmee.api.planning import plan
from osmee.api.true_value import distribution
from osmee.common.errors import OsmeeError, OsmeeWarning
from osmee.data.design.series import AR1
from osmee.data.design.survey import Survey
from osmee.results.comparison import compare
from osmee.results.contrasts import ContrastResults
from osmee.results.gam_results import GAMResults, load
from osmee.results.margins import MarginalEffects
from osmee.results.pooling import PooledResults, pool
from osmee.results.prediction import PredictionResults
from osmee.results.reports.summary_layout import GAMSummary
from osmee.results.robustness import RobustnessResults
from osmee.results.sensitivity import SensitivityResults
from osmee.results.true_distribution import DistributionResults

gam = GAM.from_formula

__all__ = [
    "AR1",
    "GAM",
    "ContrastResults",
    "DistributionResults",
    "GAMResults",
    "GAMSummary",
    "MarginalEffects",
    "OsmeeError",
    "OsmeeWarning",
    "PooledResults",
    "PredictionResults",
    "RobustnessResults",
    "SensitivityResults",
    "Survey",
    "__version__",
    "compare",
    "datasets",
    "distribution",
    "gam",
    "load",
    "plan",
    "pool",
]
