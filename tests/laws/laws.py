"""The laws. Each takes a design's results, and yields whatever departs from it.

A law raises `NoMeaning` if the design has nothing that it could change. If the package refuses
the changed model, the `OsmeeError` must be one from the table of features that do not go together.
"""

import pickle
import re
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

import osmee
from tests.laws.calls import CALLS, Asked, Refused
from tests.laws.designs import Case
from tests.laws.population import IDENTIFIERS, REPLICATE_WEIGHTS, ROWS, Scales

LAWS = {}
#: Answers have no units and are of the order of 1. A fit stops within a thousandth of an SE.
TOLERANCE = 1e-3
NUMBERS = ("estimate", "fit", "refit")
_BLAS = ThreadpoolController().select(user_api="blas")


class NoMeaning(Exception):
    """The law says nothing about this design."""


def law(function):
    LAWS[function.__name__.replace("_", " ")] = function
    return function


def differences(first, second, kinds=NUMBERS, tolerance=TOLERANCE, leave=()):
    """Yield each answer of these kinds that differs between two results."""
    for name in (name for name, call in CALLS.items() if call.kind in kinds and name not in leave):
        ours, theirs = first.answer(name), second.answer(name)
        if isinstance(ours, Refused) or isinstance(theirs, Refused):
            if type(ours) is not type(theirs):
                refused = ours if isinstance(ours, Refused) else theirs
                yield f"{name}: only one is refused: {refused}"
            continue
        for key in ours.keys() - set(leave):
            if gap := _gap(ours[key], theirs.get(key, np.nan), tolerance):
                yield f"{name}, {key}: {gap}"


def _gap(ours, theirs, tolerance):
    if isinstance(ours, str):
        return "the texts differ" * (ours != theirs)
    if isinstance(ours, pd.Series | pd.DataFrame) and len(ours) > ROWS / 2:
        # A row that has no weight has no residual.
        theirs, ours = theirs.dropna(), ours.dropna()
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if ours.shape != theirs.shape:
        return f"the shapes are {ours.shape} and {theirs.shape}"
    if np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True):
        return ""
    worst = np.nan_to_num(np.abs(ours - theirs) / (1 + np.abs(ours)), nan=1e-9).argmax()
    return f"{ours.flat[worst]:.6g} against {theirs.flat[worst]:.6g}"


def same_fit(first, second, **options):
    """Yield the differences between two fits, in their numbers or their number of warnings."""
    yield from differences(first, second, **options)
    if len(first.warnings) != len(second.warnings):
        yield f"the warnings are {first.warnings} and {second.warnings}"


def largest_move(first, second):
    """Find the largest change in a prediction, in its SEs, and the largest in an SE."""
    (mean, se), (other_mean, other_se) = (
        each.answer("predictions")["parts"] for each in (first, second)
    )
    unit = np.maximum(se, se.mean())  # a hazard ratio near the average row has almost no SE
    return np.max(np.abs(mean - other_mean) / unit), np.max(np.abs(se - other_se) / unit)


def nearby(what, first, second, ses=0.1, share=0.05):
    move, stretch = largest_move(first, second)
    if not (move <= ses and stretch <= share):
        yield f"{what}: a prediction moves by {move:.3g} SEs, and an SE by {stretch:.1%}"


# Weights.


def _with_readings_held(case):
    """Keep a table of readings as it is when the rows of the data change."""
    if "readings" not in case.design.gam:
        return case
    return case.with_arguments(readings=case.design.gam["readings"](case))


@law
def frequency_weights(asked):
    """A frequency weight repeats its row."""
    case = _with_readings_held(asked.case)
    data, name = case.data, case.design.gam.get("freq_weights", "copies")
    data = data.assign(copies=1 + (data.row % 5 == 0) + 2 * (data.row % 11 == 0))
    weighted = Asked(case.with_data(data).with_arguments(freq_weights=name))
    expanded = case.with_data(data.loc[data.index.repeat(data[name])])
    expanded = Asked(expanded.with_arguments(freq_weights=None))
    # The check of drift reads a row's copies as visits that follow each other.
    yield from differences(weighted, expanded, leave=["the readings do not drift"])


@law
def zero_weights(asked):
    """A row with a weight of 0 is a dropped row, and so is one that `subset` leaves out."""
    case = _with_readings_held(asked.case)
    data, arguments = case.data, case.arguments(case.design.gam)
    is_wanted = ((data.id % 9 != 4) & arguments.get("subset", True)).to_numpy()
    if "survey" in arguments:  # the design keeps its PSUs, so the reference is a domain
        dropped = Asked(case.with_arguments(subset=is_wanted))
        names = ["weight", *REPLICATE_WEIGHTS]
        zeros = case.with_data(data.assign(**data[names].mul(is_wanted, axis=0)))
        yield from differences(dropped, Asked(zeros), leave=["average_contrast"])
        return
    dropped = Asked(case.with_data(data[is_wanted]))
    averages = ["average_contrast", "risks"]  # these are over all the rows that they are given
    yield from differences(dropped, Asked(case.with_arguments(subset=is_wanted)), leave=averages)
    name = next((name for name in ("var_weights", "freq_weights") if name in arguments), None)
    zeros = data.assign(zeros=is_wanted * data.get(arguments.get(name), 1))
    weighted = case.with_data(zeros).with_arguments(**{name or "freq_weights": "zeros"})
    yield from differences(dropped, Asked(weighted), leave=averages * (name == "var_weights"))


@law
def binomial_trials(asked):
    """A row of trials is so many 0/1 rows, which share its one reading of its one true value."""
    case, data = asked.case, asked.case.data
    if not re.match("cases|proportion", case.formula):
        raise NoMeaning
    expanded = data.loc[data.index.repeat(data.trials)]
    expanded = expanded.assign(case=1 * (expanded.groupby("row").cumcount() < expanded.cases))
    terms = case.design.formula.split("~")[1]
    for error, group in ("0.6E", ", group=row"), ("0", ""):
        grouped = case.with_design(formula=case.design.formula.replace("0.6E", error))
        single = case.with_design(formula="case ~" + terms.replace("0.6E", error + group), gam={})
        ours, theirs = Asked(grouped), Asked(single.with_data(expanded))
        # A test sums the squares of the rows' scores, and `distribution` counts true values.
        leave = ["tests_of_curves"] + ["distribution"] * (not group)
        # Only grouped rows can show overdispersion, for which a noisy fit widens its SEs.
        yield from differences(ours, theirs, ["estimate"], 0.03 if group else TOLERANCE, leave)
        yield from nearby("as 0/1 rows", ours, theirs)


# What must change nothing.


@law
def units(asked):
    """The units of the readings, of a covariate, of the response and of time change nothing."""
    for scales in Scales(1e-20, 1e20, 1e20, 1e-20), Scales(1e20, 1e-20, 1e-20, 1e20):
        # Under a log link, the units of y move the intercept, and a deviance has a power of them.
        # They move the intercept of a log variance too.
        is_logged = (
            re.match("amount|cost", asked.case.formula) or "dispersion" in asked.case.design.gam
        )
        kinds = ["estimate", "refit"] if is_logged else NUMBERS
        found = same_fit(asked, Asked(Case.of(asked.case.design, scales)), kinds=kinds)
        yield from (f"x in units of {scales.x:g}: {each}" for each in found)


@law
def order(asked):
    """The order of the rows changes nothing."""
    case = asked.case
    data, outside = (each.sample(frac=1, random_state=1) for each in (case.data, case.outside))
    shuffled = Asked(replace(case, data=data, outside=outside))
    if "often" not in case.formula:
        yield from same_fit(asked, shuffled)
        return
    # Undated repeats are taken in the order of their rows, by the naive fit and the check of drift.
    yield from nearby("in any order", asked, shuffled, TOLERANCE, TOLERANCE)
    data = data.iloc[np.argsort(data.row.to_numpy() % 3, kind="stable")]
    yield from same_fit(asked, Asked(replace(case, data=data, outside=outside)))


@law
def identifiers(asked):
    """The spelling and the type of identifiers change nothing."""
    case = asked.case
    text = case.formula + repr(case.design.gam) + repr(case.design.fit)
    if not re.search(rf"\b({'|'.join(IDENTIFIERS)})\b", text):
        raise NoMeaning
    spellings = {
        "text in another order": lambda ids: "no. " + (ids * 7 % 1009).astype(str),
        "categories": lambda ids: pd.Categorical(ids, [2000, *np.unique(ids)[::-1]]),
        "long integers": lambda ids: (2**60 + ids).astype("Int64"),
    }
    for name, spell in spellings.items():
        data = case.data.assign(**{each: spell(case.data[each]) for each in IDENTIFIERS})
        yield from (f"{name}: {each}" for each in same_fit(asked, Asked(case.with_data(data))))


@law
def long_readings(asked):
    """Repeats in a long table are the same repeats as in columns."""
    case = asked.case
    pairs = re.findall(r"me\((\w+), replicates=\[(\w+)\]", case.formula.split("~")[1])
    if not pairs:
        raise NoMeaning
    visits = pd.concat(
        [
            case.data[["row"]].assign(visit=k, **{p[0]: case.data[p[k]] for p in pairs})
            for k in (0, 1)
        ]
    )
    response, terms = case.design.formula.split("~")
    terms = re.sub(r"replicates=\[\w+\]", "group=row", terms).replace("True", "'C(visit)'")
    long = case.with_design(formula=f"{response}~{terms}").with_arguments(readings=visits.dropna())
    # New rows hold their repeats in columns, which the long model does not read.
    yield from differences(
        asked, Asked(long), leave=["predictions_from_readings", "checks", "risks"]
    )


@law
def saving(asked):
    """A saved model gives the same answers, and so does one that has dropped its rows."""
    with tempfile.TemporaryDirectory() as folder:
        asked.results.save(path := Path(folder, "model.osmee"))
        opened = Asked(asked.case, osmee.load(path))
    yield from differences(asked, opened, [*NUMBERS, "rendering"], tolerance=1e-12)
    bare = pickle.loads(pickle.dumps(asked.results))
    bare.remove_data()
    bare = Asked(asked.case, pickle.loads(pickle.dumps(bare)))
    for found in differences(asked, bare, ["estimate", "fit"], tolerance=1e-12):
        if "remove_data() has removed" not in found:
            yield f"without its rows: {found}"


@law
def lengthy_calls(asked):
    """The slow calls work too, or are refused, and leave the results as they were."""
    before = asked.results.get_prediction(asked.rows).summary_frame()
    for name in (name for name, call in CALLS.items() if call.kind == "lengthy"):
        asked.answer(name)
    if not asked.results.get_prediction(asked.rows).summary_frame().equals(before):
        yield "the predictions have changed"


@law
def possible_values(asked):
    """No statistic lies outside the range that it can have."""
    results, checks = asked.results, asked.results.check()
    shares = {
        "reliability": results.reliability,
        "a p-value": [
            *results.pvalues,
            *results.smooth_tests().filter(like="p_").stack(),
            *checks.p,
        ],
        "a checked reliability": checks.statistic.filter(like="more than error"),
    }
    for name, values in shares.items():
        if (np.abs(np.asarray(values, float) - 0.5) > 0.5).any():
            yield f"{name} is outside 0 and 1: {values}"
    if not (np.append(results.bse, results.sigma_w) > 0).all():
        yield f"an SE or an error SD is not positive: {results.bse}, {results.sigma_w}"
    for name in "curve", "categories", "scenario", "distribution":
        if not isinstance(answer := asked.answer(name), Refused):
            table = answer["table"].rename(columns={"fit": "estimate"})
            if not table.eval("lower <= estimate <= upper and se >= 0").all():
                yield f"{name}: an estimate is outside its interval: {table}"


@law
def global_state(asked):
    """No call changes the caller's data or any global state, and threads change no answer."""
    case, before = asked.case, _global_state()
    data = case.data.copy()

    def answers(_):
        results = case.fit()
        return results.params, results.summary().as_text(), results.check()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", osmee.OsmeeWarning)
        filters = [*warnings.filters]
        with ThreadPoolExecutor(2) as pool:
            fits = [*pool.map(answers, range(2))]
        own = [each for each in warnings.filters if each[2] is osmee.OsmeeWarning]
    if own != [each for each in filters if each[2] is osmee.OsmeeWarning]:
        yield f"the filters of warnings have become {own}"
    if not all(np.allclose(params, asked.results.params, 1e-9, 0) for params, _, _ in fits):
        yield "a fit in a thread has other coefficients"
    for name in (name for name, call in CALLS.items() if call.kind != "lengthy"):
        asked.answer(name)
    after = _global_state()
    yield from (f"{name} has changed" for name in before if before[name] != after[name])
    if not case.data.equals(data):
        yield "the caller's data have changed"


def _global_state():
    return {
        "the filters of warnings": [*warnings.filters],
        "the handling of floating point": np.geterr(),
        "numpy's random state": np.random.get_state()[1].tolist(),  # noqa: NPY002
        "numpy's printing": np.get_printoptions(),
        "the threads of BLAS": [each["num_threads"] for each in _BLAS.info()],
        "matplotlib's settings": {**matplotlib.rcParams},
    }


# Continuity.


@law
def vanishing_error(asked):
    """As the error goes to 0, the fit goes to the naive one."""
    exact = Asked(Case.of(asked.case.design, Scales(noise=1e-3)))
    ours, naive = (exact.answer(name) for name in ("predictions", "naive_predictions"))
    if (move := np.max(np.abs(ours["parts"][0] - naive["parts"][0]) / ours["parts"][1])) > 0.1:
        yield f"a prediction differs from the naive one by {move:.3g} SEs"


@law
def more_rows(asked):
    """Three more rows in 240 move no estimate by a jump."""
    yield from nearby(
        "1% more rows", asked, Asked(Case.of(asked.case.design, rows=ROWS + 3)), 0.6, 0.15
    )


@law
def one_more_check(asked):
    """Nor does one more validated row or repeat."""
    case, data = asked.case, asked.case.data
    names = re.findall(r"(?:truth=|replicates=\[|reference=\[?)(\w+)", case.formula.split("~")[1])
    names += re.findall(r"^me\(\w+, truth=(\w+)", case.formula)
    if not names:
        raise NoMeaning
    fewer = data.assign(**{name: data[name].mask(data.row == 8) for name in names})
    yield from nearby("one check fewer", asked, Asked(case.with_data(fewer)), 0.6, 0.15)


# Refits.


@law
def refit(asked):
    """A refit at the fit's own values is the fit, and nearby values give a nearby fit."""
    case, results = asked.case, asked.results
    again = results.model.fit(**case.arguments(case.design.fit) | _clusters_as_values(case))
    yield from differences(asked, Asked(case, again), ["estimate"])
    if case.design.fit.get("method") == "naive":
        return
    for term, sigma in results.sigma_w.items():
        share = results.reliability[term]
        ranges = {
            "sigma_w": [sigma, 0.995 * sigma, 1.005 * sigma],
            "reliability": [share, share + 0.01 * (1 - share)],
        }
        for name, values in ranges.items():
            try:
                own, *others = results.sensitivity(term=term, **{name: values}).results.values()
            except osmee.OsmeeError as error:
                assert "cannot be joined" in str(error)
                continue
            found = differences(asked, Asked(case, own), ["estimate"], leave=["turning_point"])
            yield from (f"at its own {name} of {term}: {each}" for each in found)
            for other in others:
                yield from nearby(f"near its own {name} of {term}", asked, Asked(case, other))
    if "R, specificity" in case.design.formula.split("~")[1]:
        own, other = results.sensitivity([(0.85, 0.85), (0.849, 0.85)], asked.term).results.values()
        yield from differences(asked, Asked(case, own), ["estimate"])
        yield from nearby("near its own rates", asked, Asked(case, other))


def _clusters_as_values(case):
    """A model that was taken from its results has only the columns of its formula."""
    if "cov_kwds" not in case.design.fit:
        return {}
    return {"cov_kwds": {"groups": case.data[case.design.fit["cov_kwds"]["groups"]]}}


@law
def robustness(asked):
    """Each row of `robustness` keeps the rows, the errors' sizes and their correlations."""
    results = asked.results
    try:
        found = results.robustness(results.params.index[-1 if len(results.params) < 2 else 1])
    except osmee.OsmeeError as error:
        raise NoMeaning from error
    own = _correlations(results)
    for name, other in found.results.items():
        if name == "naive":
            continue
        if other.nobs != found.results[[*found.results][-1]].nobs:
            yield f"{name}: it has {other.nobs} rows"
        if not np.allclose(other.sigma_w, results.sigma_w, rtol=0.05, atol=0):
            yield f"{name}: the error SDs are {other.sigma_w.values}, not {results.sigma_w.values}"
        if not np.allclose(_correlations(other), own, atol=0.02):
            yield f"{name}: the errors' correlations are {_correlations(other)}, not {own}"
    stated = dict(re.findall(r"(x_dist|error_dist|given)=('?\w+)", asked.case.formula))
    for name, kept in ("flexible x", "error_dist"), ("growing error", "x_dist"):
        if kept in stated and name in found.results:
            before, after = (
                getattr(each._state.setup.inputs.formula.errors[0], kept)
                for each in (results, found.results[name])
            )
            if before != after:
                yield f"{name}: {kept} is {after!r}, not {before!r}"


def _correlations(results):
    joints = results._state.setup.error_model.joints
    return np.concatenate([joint.error_corr.ravel() for joint in joints])
