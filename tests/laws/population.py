"""One simulated study that has the columns of every design, in any units and with any error."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

ROWS, ROWS_PER_SUBJECT = 240, 3
#: The columns that name things. A law respells them.
IDENTIFIERS = ["id", "site", "matched", "stratum", "psu", "row"]
REPLICATE_WEIGHTS = [f"half{number}" for number in range(6)]


class Scales(NamedTuple):
    """The units of the true values, the covariate, a Gaussian response and time.

    `noise` multiplies the SD of every measurement error.
    """

    x: float = 1.0
    z: float = 1.0
    y: float = 1.0
    time: float = 1.0
    noise: float = 1.0


def curve(x):
    return np.sin(1.2 * (x - 5)) + 0.3 * (x - 5)


def study(scales=Scales(), seed=0, rows=ROWS):  # noqa: B008
    """Draw the study. Each row has its own random numbers, so a longer study begins alike."""
    columns = iter(range(1000))

    def draw(name="normal", *arguments):
        rng = np.random.default_rng([seed, next(columns)])
        return getattr(rng, name)(*arguments, size=rows)

    def error(sd=0.6):
        return sd * scales.noise * draw()

    def misread(true):
        return np.where(draw("random") < 0.15 * scales.noise**2, 1 - true, true)

    row = np.arange(rows)
    subject, visit = np.divmod(row, ROWS_PER_SUBJECT)
    z, sex = draw(), draw("integers", 2)
    x = 5 + 0.3 * z + draw()
    other = 5 + 0.5 * (x - 5) + draw()
    skewed = 3.6 + draw("gamma", 2, 0.7)
    level = 5 + draw()[subject]
    time = visit + 0.3 * draw("random")
    path = level + 0.3 * draw()[subject] * time
    smokes = 1 * (draw("random") < expit(z))
    is_checked = np.where(row % 4 == 0, 1, np.nan)

    first, second, se = error(), error(), draw("uniform", 0.3, 0.8)
    in_x = {
        "w": x + first,
        "w2": x + second,
        "w3": x + error(),
        "some": (x + error()) * is_checked,
        "later": x + error() + 0.4 * scales.noise,
        "gold": x * is_checked,
        "biased": x + scales.noise * (1 - 0.2 * x + 0.3 * z) + error(),
        "se": se * scales.noise,
        "by_se": x + error(se),
        "below": 0.4 * scales.noise + 0 * x,
        "above": se * scales.noise,
        "gaps": np.where(row % 7 == 3, np.nan, x + first),
        "times": x * np.exp(error(0.12)),
        "times2": x * np.exp(error(0.12)),
        "share": x * (1 + error(0.12)),
        "b": other + 0.6 * first + error(0.48),
        "b2": other + 0.6 * second + error(0.48),
        "b_gold": other * is_checked,
        "k": skewed * np.exp(scales.noise * (draw("exponential") - 1) * 0.1),
        "k2": skewed * np.exp(scales.noise * (draw("exponential") - 1) * 0.1),
        "k_gold": skewed * is_checked,
        "k_normal": skewed + error(0.4),
        "once": level + error()[subject],
        "often": level + error(),
        "often_b": 5 + draw()[subject] + error(),
        "moving": path + error(),
        "food": (draw("random") < expit(x - 4.5)) * x * np.exp(0.3 * draw()),
        "food2": (draw("random") < expit(x - 4.5)) * x * np.exp(0.3 * draw()),
    }
    in_x["counted"] = np.round(in_x["k"] * 2 / scales.noise) * scales.noise / 2
    in_x["counted2"] = np.round(in_x["k2"] * 2 / scales.noise) * scales.noise / 2

    in_x["score"] = (in_x["w"] + in_x["w2"] + in_x["w3"]) / 3
    in_x["share_se"] = 0.12 * scales.noise * in_x["share"]
    in_x["high"] = np.where(in_x["w"] > 5.3, in_x["w2"], np.nan)
    in_x["exposed"] = np.where(row % 5 == 0, 2, in_x["by_se"])
    in_x["exposed_se"] = np.where(row % 5 == 0, 0, in_x["se"])
    in_x["k_floored"] = np.maximum(in_x["k"], 3.9)
    in_x["k_floored2"] = np.maximum(in_x["k2"], 3.9)

    eta, y_se = curve(x) + 0.4 * z, draw("uniform", 0.2, 0.5)
    on_line = 0.7 * x + 0.4 * z
    in_y = {
        "y": eta + 0.5 * draw(),
        "y_k": curve(skewed) + 0.4 * z + 0.5 * draw(),
        "y_level": curve(level) + 0.4 * z + 0.5 * draw(),
        "y_path": curve(path) + 0.4 * z + 0.5 * draw(),
        "y_site": eta + 0.5 * draw()[subject] + 0.5 * draw(),
        "y_smokes": eta + smokes + 0.5 * draw(),
        "y_se": y_se,
        "y_line": on_line + y_se * draw(),
        "y_line2": on_line + y_se * draw(),
    }
    in_y["y_wide"] = in_y["y_line"] + 0.4 * draw()

    in_y["y_exposed"] = np.where(row % 5 == 0, in_y["y"] - curve(x) + curve(2), in_y["y"])
    in_y["y_guess"] = in_y["y"] + scales.noise * (0.5 * first - 0.2 * in_y["y"] + 0.2 * z)
    in_y["y_gold"] = in_y["y"] * is_checked
    in_y["y_wide_se"] = 0.1 * in_y["y_wide"]
    in_x["lost"] = np.where((in_y["y"] > 0.5) & (row % 3 > 0), np.nan, in_x["w"])

    trials, case = draw("integers", 1, 6), 1 * (draw("random") < expit(1.5 * eta))
    cases = sum((draw("random") < expit(eta)) & (trials > trial) for trial in range(5))
    waited, ended = draw("exponential") * np.exp(-eta), draw("uniform", 0, 3)
    matched = row // 4
    is_case = pd.Series(eta + draw("gumbel")).groupby(matched).transform("idxmax") == row
    weight = 1 + draw("random")
    halves = [np.where((row // 20 + k) % 6 == 0, 0, 1.2) * weight for k in range(6)]
    others = {
        "case": case,
        "cases": cases,
        "others": trials - cases,
        "trials": trials,
        "proportion": cases / trials,
        "count": np.floor(np.exp(eta) * draw("gamma", 3, 1 / 3) + draw("random")),
        "amount": scales.y * np.exp(eta) * draw("gamma", 4, 0.25),
        "fraction": expit(eta + 0.5 * draw()),
        "grade": np.digitize(1.5 * eta + draw("logistic"), [-0.8, 0.8]),
        "died": 1 * (waited < ended),
        "is_case": 1 * is_case.to_numpy(),
        "said_case": misread(case),
        "true_case": case * is_checked,
        "said": misread(smokes),
        "said_once": misread(smokes[subject])[subject],
        "true_smokes": smokes * is_checked,
        "chance": 0.2 + 0.1 * sex,
        "sex": sex,
        "weekend": draw("integers", 2),
        "precision": draw("uniform", 0.5, 2),
        "years": draw("uniform", 0.5, 2),
        "rho": draw("uniform", 0.1, 0.5),
        "weight": weight,
        "subject_weight": weight[subject],
        **dict(zip(REPLICATE_WEIGHTS, halves, strict=True)),
    }
    others["sparse"] = (
        np.round(3 * np.exp(eta) * others["years"] + others["fraction"]) * others["case"]
    )
    others["cost"] = others["amount"] * others["count"]
    labels = {
        "row": row,
        "id": subject,
        "site": subject % 12,
        "matched": matched,
        "stratum": subject % 4,
        "psu": subject % 20,
    }
    timed = {"t": time, "followed": np.minimum(waited, ended)}
    return pd.DataFrame(
        {name: scales.x * values for name, values in in_x.items()}
        | {name: scales.y * values for name, values in in_y.items()}
        | {name: scales.time * values for name, values in timed.items()}
        | {"z": scales.z * z}
        | others
        | labels
    )
