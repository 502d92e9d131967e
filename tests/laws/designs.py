"""The one list of designs. Every option of `me`, `mc`, `gam` and `fit` must be in one of them.

A number in a formula carries its unit as a letter, so that a law can change it:

=  ======================================================================
X  in the units of x, as a limit is
E  an error SD in the units of x
N  an error SD that has no units, as on the log scale
R  a reliability or a rate of correct classification
Y  in the units of the response
=  ======================================================================
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats

import osmee
from tests.laws.population import REPLICATE_WEIGHTS, Scales, study


@dataclass(frozen=True)
class Design:
    """A formula with the arguments of `gam` and `fit`. An argument may be a function of the case.

    `keep` is a condition on the rows. `exempt` gives, by law, the reason why it has no meaning.
    """

    formula: str
    family: str | None = None
    gam: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    keep: str | None = None
    exempt: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    """A design with its data. A law is a relation between the answers of two cases."""

    design: Design
    data: object
    scales: Scales
    outside: object

    @classmethod
    def of(cls, design, scales=Scales(), **options):  # noqa: B008
        case = cls(design, study(scales, **options), scales, study(scales, seed=1))
        return (
            replace(case, data=case.data.query(case.spelled(design.keep))) if design.keep else case
        )

    def spelled(self, text):
        """Replace each number that has a letter by its value under these scales."""
        x, _, y, _, noise = self.scales

        def value(match):
            number = float(match[1])
            values = {"X": number * x, "E": number * x * noise, "N": number * noise}
            values |= {"R": 1 - (1 - number) * noise**2, "Y": number * y}
            return repr(values[match[2]])

        return re.sub(r"(\d+(?:\.\d+)?)([XENRY])\b", value, text)

    @property
    def formula(self):
        return self.spelled(self.design.formula)

    def arguments(self, given):
        return {name: own(self) if callable(own) else own for name, own in given.items()}

    def with_data(self, data):
        return replace(self, data=data)

    def with_design(self, **changes):
        return replace(self, design=replace(self.design, **changes))

    def with_arguments(self, **arguments):
        return self.with_design(gam=self.design.gam | arguments)

    def model(self):
        normal = stats.norm  # noqa: F841 (a formula uses it)
        arguments = self.arguments(self.design.gam)
        return osmee.gam(self.formula, self.data, self.design.family, **arguments)

    def fit(self):
        return self.model().fit(**self.arguments(self.design.fit))


def _outside(*columns):
    return {"validation": lambda case: case.outside[list(columns)]}


def _visits(*columns):
    """A table of readings, which holds these columns of the rows that the data have."""
    return {"readings": lambda case: case.data[["id", *columns]].reset_index(drop=True)}


LINE, CURVE = "bs='linear'", "k=6"
SURVEY = osmee.Survey(weights="weight", strata="stratum", psu="psu")
HALVES = osmee.Survey(weights="weight", replicates=REPLICATE_WEIGHTS, scale=5 / 6)
STATED = f"z + me(w, 0.6E, {CURVE})"
REPEATS = f"z + me(w, replicates=[w2], {CURVE})"
PAIR = "z + me(w, {}, " + LINE + ") + me(b, {}, " + LINE + ")"
RATES = "sensitivity=0.85R, specificity=0.85R"
_CENSORED = {"vanishing error": "A limit hides values however small the error is."}
_BY_MODEL = {"robustness": "Chosen or censored repeats show the size only through each model."}
_GAPS = {"vanishing error": "The naive fit drops the rows that have no reading."}
_RANDOM = dict.fromkeys(
    ["order", "frequency weights", "more rows", "refit"],
    "Each row draws by its place, and among nodes that move with the error.",
)

DESIGNS = {
    # The size of the error.
    "stated": Design(f"y ~ {STATED}"),
    "stated, skewed x": Design(f"y_k ~ z + me(k_normal, 0.4E, {CURVE})"),
    "stated, skewed error": Design(f"y_k ~ me(counted, 0.6E, {CURVE})"),
    "unsure SD": Design(f"y ~ z + me(w, sigma_w=0.6E, sigma_w_se=0.05E, {LINE})"),
    "SD by row": Design(f"y ~ z + me(by_se, se, {CURVE})"),
    "computed SD": Design(f"y ~ me(share, share_se, {LINE})"),
    "known spike": Design(f"y_exposed ~ me(exposed, exposed_se, {LINE})"),
    "asymmetric bars": Design(f"y ~ me(by_se, (below, above), {LINE})"),
    "reliability": Design(f"y ~ z + me(w, reliability=0.75R, {CURVE})"),
    "unsure reliability": Design(f"y ~ me(w, reliability=0.75R, reliability_se=0.03N, {LINE})"),
    "items": Design(f"y ~ z + me(score, items=[w, w2, w3], {LINE})"),
    "share of x": Design(f"y ~ me(share, cv=0.12N, {CURVE})"),
    "SD and share": Design(f"y ~ me(w, 0.4E, cv=0.08N, {LINE})"),
    "repeats": Design(f"y ~ {REPEATS}"),
    "few repeats": Design(f"y ~ z + me(w, replicates=[some], {LINE})"),
    "chosen repeats": Design(f"y ~ z + me(w, replicates=[high], {LINE})", exempt=_BY_MODEL),
    "skewed repeats": Design(f"y_k ~ me(k, replicates=[k2], {CURVE})"),
    "rounded repeats": Design(f"y_k ~ me(counted, replicates=[counted2], {CURVE})"),
    "validated": Design(f"y ~ z + me(biased, truth=gold, {CURVE})"),
    "skewed validated": Design(f"y_k ~ me(k, truth=k_gold, {CURVE})"),
    "differential": Design(f"y ~ z + me(w, truth=gold, differential=True, {LINE})"),
    "references": Design(f"y ~ z + me(biased, reference=[w2, w3], {CURVE})"),
    "one reference": Design(f"y ~ me(w, reference=some, reference_sd=0.6E, {LINE})"),
    "instrument": Design(f"y ~ z + me(w, instrument=biased, {LINE})"),
    "outside repeats": Design(f"y ~ z + me(w, replicates=[w2], {LINE})", gam=_outside("w", "w2")),
    "outside truth": Design(f"y ~ z + me(w, truth=gold, {LINE})", gam=_outside("w", "gold", "z")),
    # The form of the error, and the distribution of x.
    "berkson": Design(f"y ~ z + me(w, 0.4E, error='berkson', {CURVE})"),
    "multiplicative": Design(f"y ~ me(times, 0.12N, error='multiplicative', {CURVE})"),
    "multiplicative repeats": Design(
        f"y ~ me(times, replicates=[times2], error='multiplicative', {LINE})"
    ),
    "episodic": Design(
        f"y ~ me(food, replicates=[food2], error='episodic', {LINE})",
        exempt={"vanishing error": "A reading of 0 is an error that cannot shrink."},
    ),
    "heavy tails": Design(f"y ~ me(w, 0.6E, error_dist='t', x_dist='normal', {LINE})"),
    "flexible x": Design(f"y_k ~ me(k_normal, 0.4E, x_dist='flexible', {CURVE})"),
    "deconvolved x": Design(f"y_k ~ me(k_normal, 0.4E, x_dist='deconv', {CURVE})"),
    "stated x": Design(f"y ~ me(w, 0.6E, x_dist=normal(5X, 1.05X), {CURVE})"),
    "stated covariates": Design(f"y ~ me(w, 0.6E, given='z + sex', spread='sex', {LINE})"),
    "detection limit": Design(f"y ~ z + me(w, 0.6E, lod=3.8X, {CURVE})", exempt=_CENSORED),
    "repeats and ceiling": Design(
        f"y ~ me(w, replicates=[w2], upper=6.3X, {LINE})", exempt=_CENSORED
    ),
    "gaps": Design(f"y ~ z + me(gaps, 0.6E, missing='keep', {LINE})", exempt=_GAPS),
    "gaps by the response": Design(
        f"y ~ me(lost, 0.6E, missing='keep', {LINE})", fit={"method": "likelihood"}, exempt=_GAPS
    ),
    "skewed repeats and limit": Design(
        f"y_k ~ me(k_floored, replicates=[k_floored2], lod=3.9X, {LINE})",
        exempt=_CENSORED | _BY_MODEL,
    ),
    "cut": Design(f"y ~ me(w, 0.6E, selected=(3.8X, None), {LINE})", keep="w > 3.8X"),
    # Subjects and visits.
    "one reading a subject": Design(f"y_level ~ z + me(once, 0.6E, group=id, {CURVE})"),
    "repeats in rows": Design(f"y_level ~ z + me(often, group=id, {CURVE})"),
    "table of readings": Design(f"y_level ~ me(often, group=id, {LINE})", gam=_visits("often")),
    "shifted repeat": Design(f"y ~ z + me(w, replicates=[later], occasion=True, {LINE})"),
    "occasions": Design(f"y_level ~ me(often, group=id, occasion='weekend', {LINE})"),
    "paths": Design(f"y_path ~ me(moving, group=id, time=t, {LINE})"),
    "paths from a table": Design(
        f"y_path ~ me(moving, 0.6E, group=id, time=t, {CURVE})", gam=_visits("moving", "t")
    ),
    # Several noisy terms.
    "stated pair": Design(
        "y ~ " + PAIR.format("0.6E", "0.6E"), gam={"error_corr": {("w", "b"): 0.6}}
    ),
    "correlation by row": Design(
        "y ~ " + PAIR.format("0.6E", "0.6E"), gam={"error_corr": {("w", "b"): "rho"}}
    ),
    "repeated pair": Design("y ~ " + PAIR.format("replicates=[w2]", "replicates=[b2]")),
    "validated pair": Design("y ~ " + PAIR.format("truth=gold", "truth=b_gold")),
    "pair in rows": Design(
        f"y_level ~ me(often, group=id, {LINE}) + me(often_b, group=id, {LINE})"
    ),
    # Misclassification.
    "stated rates": Design(f"y_smokes ~ z + mc(said, {RATES})"),
    "matrix of rates": Design(
        "y_smokes ~ mc(said, matrix=[[0.85R, 1 - 0.85R], [1 - 0.85R, 0.85R]], given='z')"
    ),
    "validated classes": Design(f"y_smokes ~ mc(said, truth=true_smokes) + me(w, 0.6E, {LINE})"),
    "differential classes": Design("y_smokes ~ z + mc(said, truth=true_smokes, differential=True)"),
    "a guessed response": Design("me(y_guess, truth=y_gold, truth_prob=chance) ~ s(z, k=5)"),
    "a guessed class": Design(
        "mc(said_case, truth=true_case, differential=True) ~ z",
        exempt={"more rows": "One of those rows is a label, of only 61"},
    ),
    "several guesses": Design(
        "me(y_guess, truth=y_gold) ~ z + mc(said, truth=true_smokes, truth_prob=chance) + "
        f"me(w, truth=gold, truth_prob=chance, {CURVE})"
    ),
    "a guess in a cohort": Design(
        f"Surv(followed, died) ~ z + me(w, truth=gold, differential=True, {LINE})"
    ),
    "one class a subject": Design(f"y_level ~ z + mc(said_once, {RATES}, group=id)"),
    # Curves and other terms.
    "by a factor": Design("y ~ me(w, 0.6E, k=5, bs='cr', by=C(sex))"),
    "a product": Design(f"y ~ C(sex) * me(w, 0.6E, {LINE})"),
    "cyclic": Design("y ~ me(w, 0.6E, k=6, bs='cc', period=9X)"),
    "polynomial": Design("y ~ z + me(w, 0.6E, bs='poly', degree=3)"),
    "monotone": Design("y ~ me(w, 0.6E, k=6, bs='ps', shape='increasing')"),
    "beside a smooth": Design(f"y ~ s(z, k=5) + me(w, 0.6E, {CURVE})"),
    "surface": Design("y ~ te(me(w, 0.6E), z, k=(4, 4))"),
    "random intercepts": Design(f"y_site ~ {STATED} + re(id)"),
    "true values that cluster": Design(f"y_level ~ z + me(often, 0.6E, {LINE}) + re(id)"),
    "random curves": Design(f"y ~ me(w, 0.6E, {CURVE}) + me(w, 0.6E, k=4, by=site, random=True)"),
    "autocorrelation": Design(f"y_site ~ {STATED}", gam={"correlation": osmee.AR1("t", "id")}),
    # Responses.
    "0/1": Design(f"case ~ {REPEATS}", "binomial"),
    "trials": Design(f"cases + others ~ {STATED}", "binomial"),
    "proportions": Design(f"proportion ~ {STATED}", "binomial", {"var_weights": "trials"}),
    "rates": Design(f"count ~ {STATED}", "poisson", {"exposure": "years"}),
    "offset": Design(f"count ~ {STATED}", "negative_binomial", {"offset": "rho"}),
    "precisions": Design(f"amount ~ {STATED}", "gamma", {"var_weights": "precision"}),
    "zeros and amounts": Design(f"cost ~ z + me(w, 0.6E, {LINE})", "tweedie"),
    "inflated zeros": Design(
        f"sparse ~ {STATED}", "poisson", {"zeros": "z + me(w, bs='linear')", "exposure": "years"}
    ),
    "hurdle": Design(f"cost ~ z + me(w, 0.6E, {LINE})", "gamma", {"zeros": "z", "hurdle": True}),
    "changing spread": Design(f"y_wide ~ {REPEATS}", gam={"dispersion": "me(w, k=4)"}),
    "beta": Design(f"fraction ~ {STATED}", "beta", {"missing": "raise"}),
    "heavy-tailed response": Design(f"y ~ z + me(w, 0.6E, {LINE})", "t"),
    "ordinal": Design(f"grade ~ z + me(w, 0.6E, {LINE})", "ordinal"),
    "multinomial": Design(f"grade ~ z + me(w, 0.6E, {LINE})", "multinomial"),
    "cox": Design(f"Surv(followed, died) ~ {REPEATS}"),
    "stratified cox": Design(f"Surv(followed, died) ~ me(w, 0.6E, {LINE}) + strata(stratum)"),
    "matched sets": Design(f"is_case ~ z + me(w, 0.6E, {LINE}) + strata(matched)", "binomial"),
    "misclassified response": Design(f"mc(said_case, {RATES}) ~ z + me(w, 0.6E, {LINE})"),
    "validated response": Design(
        "mc(said_case, truth=true_case) ~ s(z, bs='linear')",
        exempt={"vanishing error": "Sixty validated rows cannot prove that the rates are 1."},
    ),
    "error bars": Design(
        f"me(y_wide, y_se) ~ z + me(by_se, se, {LINE})",
        gam={"error_corr": {("by_se", "y_wide"): 0.2}},
    ),
    "a response's reliability": Design(f"me(y_wide, reliability=0.9R) ~ z + me(w, 0.6E, {LINE})"),
    "computed bars": Design(f"me(y_wide, y_wide_se) ~ z + me(w, 0.6E, {LINE})"),
    "upper limits": Design(f"me(y_wide, y_se, lod=2.6Y) ~ z + me(w, 0.6E, {LINE})"),
    "deming": Design(
        f"me(y_line, replicates=[y_line2]) ~ z + me(w, replicates=[w2], {LINE})", fit={"scale": 0}
    ),
    # Sampling, engines and covariances.
    "survey": Design(f"y ~ {REPEATS}", gam={"survey": SURVEY}),
    "domain": Design(
        f"case ~ z + me(w, 0.6E, {LINE})",
        "binomial",
        {"survey": SURVEY, "subset": lambda case: case.data.years.to_numpy() < 1.7},
    ),
    "replicate weights": Design(f"y ~ z + me(w, replicates=[w2], {LINE})", gam={"survey": HALVES}),
    "frequencies": Design(f"y ~ {STATED}", gam={"freq_weights": "trials"}),
    "sandwich": Design(f"y ~ {REPEATS}", fit={"cov_type": "HC0"}),
    "leverage": Design(f"y ~ z + me(w, replicates=[w2], {LINE})", fit={"cov_type": "HC3"}),
    "clusters": Design(
        f"y_site ~ {STATED}", fit={"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}
    ),
    "likelihood": Design(f"case ~ {STATED}", "binomial", fit={"method": "likelihood"}),
    "calibration": Design(f"y ~ {REPEATS}", fit={"method": "calibration"}),
    "uncorrected": Design(f"y ~ {STATED}", fit={"method": "naive", "start_params": np.zeros(7)}),
    "the paper's": Design(f"y ~ {STATED}", fit={"prior": False, "select": "last"}),
    "gcv": Design(f"y ~ {STATED}", fit={"smoothing": "gcv", "maxiter": 50, "tol": 1e-4}),
    "monte carlo": Design(
        f"y ~ z + me(w, 0.6E, {LINE})", fit={"draws": 100, "seed": 3}, exempt=_RANDOM
    ),
}
