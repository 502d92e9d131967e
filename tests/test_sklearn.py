"""The estimators for scikit-learn."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import osmee
from osmee.sklearn import GAMClassifier, GAMRegressor


def readings(n=1500):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    columns = {"w": rng.normal(x, 0.8), "g": rng.choice(["a", "b"], n)}
    return pd.DataFrame(columns, index=rng.permutation(n)), x + 0.5 * rng.normal(size=n)


def test_importing_osmee_does_not_import_scikit_learn():
    code = "import osmee, sys; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_cross_validation_scores_predictions_from_readings():
    frame, y = readings()
    model = GAMRegressor("g + me(w, 0.8, bs='linear')")
    best = 1 / (1 + 0.8**2) / (1 + 0.5**2)  # the squared correlation of y and w
    assert cross_val_score(model, frame, y).mean() == pytest.approx(best, abs=0.04)
    assert model.fit(frame, y).results_.params["me(w)"] == pytest.approx(1, abs=0.08)


def test_a_search_over_formulas_in_a_pipeline():
    frame, y = readings(400)
    pipeline = make_pipeline(FunctionTransformer(), GAMClassifier("g"))
    grid = {"gamclassifier__terms": ["g", "me(w, 0.8, bs='linear')"]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3)
    search.fit(frame, np.where(y > 0, "high", "low"))
    assert search.best_index_ == 1
    fit = osmee.gam("low ~ me(w, 0.8, bs='linear')", frame.assign(low=y <= 0), "binomial").fit()
    assert_allclose(search.predict_proba(frame)[:, 1], fit.fittedvalues)


def test_what_cannot_be_predicted_is_refused():
    frame, y = readings(100)
    with pytest.raises(osmee.OsmeeError, match="right side of a formula"):
        GAMRegressor("y ~ w").fit(frame, y)
    with pytest.raises(osmee.OsmeeError, match="no column 'y'"):
        GAMRegressor("w + y").fit(frame, y)
    with pytest.raises(osmee.OsmeeError, match="missing value"):
        GAMClassifier("w").fit(frame, y > 0).predict(frame.assign(w=np.nan))


#: These checks ask for a good fit, so the formula must have all of their data's columns.
_COLUMNS = {"check_regressors_train": 10, "check_classifiers_train": 2}


@parametrize_with_checks([GAMRegressor("x0"), GAMClassifier("x0")])
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_scikit_learns_own_checks(estimator, check):
    terms = " + ".join(f"x{at}" for at in range(_COLUMNS.get(check.func.__name__, 1)))
    check(clone(estimator).set_params(terms=terms))
