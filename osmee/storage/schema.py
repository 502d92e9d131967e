"""Format 4: what a model and its fit are, key by key. docs/file-format.md describes each section.

Every key of the file is spelt out here, or in the `stored` table of a response, an error design
or a distribution. Beside it stands the attribute that holds it today, which is free to change.
A key that a file lacks takes its attribute's default, so a key may be added within a version.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from osmee.bases.piecewise import Piecewise
from osmee.data.clustered_values import LevelMeans
from osmee.data.columns.evaluator import Evaluator
from osmee.data.columns.linear import LinearDesign
from osmee.data.design.survey import Clusters
from osmee.data.facts import Facts
from osmee.data.inputs import Inputs
from osmee.first_stage.exposure import DISTRIBUTIONS
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.fitted.class_model import ClassModel
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.joint import Joint
from osmee.first_stage.fitted.predictor import Predictor
from osmee.first_stage.fitted.visit_model import Paths, Shifts
from osmee.first_stage.likelihood.sampling import Sampling
from osmee.first_stage.measurement import DESIGNS
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.search.model_weights import ModelWeights
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.running.bootstrap import Bootstrap
from osmee.fitting.setup import Setup
from osmee.formula.specs import (
    ClassSpec,
    ErrorSpec,
    Formula,
    GuessSpec,
    PartSpec,
    RandomSpec,
    SeriesSpec,
    SmoothSpec,
    SurfaceSpec,
)
from osmee.inference.estimate import Estimate, Labelled, Moves
from osmee.responses import FAMILIES
from osmee.responses.cox.baseline import Baseline, EventTimes
from osmee.responses.cox.hazards import ConditionalLogit
from osmee.responses.families.measured import MeasuredGaussian
from osmee.responses.families.with_parts import WithParts
from osmee.solver.settings import Settings
from osmee.storage.codec import Section
from osmee.storage.version_3 import SinhArcsinh
from osmee.terms.curve import Curve
from osmee.terms.random_curve import RandomCurve
from osmee.terms.surface import Surface
from osmee.terms.term_columns import Columns


class Field(NamedTuple):
    """This names an attribute, and how its value is written and read. None stays None."""

    attribute: str
    write: Callable[[Any], Any] = lambda value: value
    read: Callable[[Any], Any] = lambda value: value


class Record:
    """This is a section of the file that maps, key by key, onto one class."""

    def __init__(self, cls: type, /, **keys: str | Field) -> None:
        self.cls = cls
        self.keys = {key: Field(to) if isinstance(to, str) else to for key, to in keys.items()}

    def write(self, value: Any) -> Section:
        found = {key: getattr(value, field.attribute) for key, field in self.keys.items()}
        return Section({k: v if v is None else self.keys[k].write(v) for k, v in found.items()})

    def read(self, section: dict[str, Any], **others: Any) -> Any:
        for key, field in self.keys.items():
            if key in section:
                others[field.attribute] = None if section[key] is None else field.read(section[key])
        return self.cls(**others)


class OneOf:
    """This is a section whose "kind" names one of several registered classes.

    `parts` are the keys that hold sections of their own.
    """

    def __init__(self, classes: Iterable[Any], **parts: Field) -> None:
        self.records = {
            _kind(cls): Record(cls, **{key: parts.get(key, to) for key, to in cls.stored.items()})
            for cls in classes
        }

    def write(self, value: Any) -> Section:
        return Section(kind=_kind(value), **self.records[_kind(value)].write(value))

    def read(self, section: dict[str, Any]) -> Any:
        return self.records[section["kind"]].read(section)


def _kind(value: Any) -> str:
    """Name a class in the file, by its own name unless that varies."""
    return str(getattr(value, "stored_as", value.name))


def one(attribute: str, part: Record | OneOf) -> Field:
    return Field(attribute, part.write, part.read)


def many(attribute: str, part: Record | None = None) -> Field:
    if part is None:
        return Field(attribute, list, tuple)
    return Field(attribute, lambda v: [*map(part.write, v)], lambda v: (*map(part.read, v),))


def by_name(attribute: str, part: Record) -> Field:
    return Field(
        attribute,
        lambda values: {name: part.write(value) for name, value in values.items()},
        lambda values: {name: part.read(value) for name, value in values.items()},
    )


# fmt: off
EVENTS = Record(EventTimes, times="times", stratum_starts="starts", last_times="last")
BASELINE = Record(
    Baseline, events=one("events", EVENTS), jumps="jumps", spared="spared", log_rates="log_rates"
)
FAMILY = OneOf(
    [*map(type, FAMILIES.values()), MeasuredGaussian, ConditionalLogit, WithParts],
    baseline=one("baseline", BASELINE), parts=many("parts"),
    main=one("base", OneOf(map(type, FAMILIES.values()))),
)
CLUSTERS = Record(
    Clusters, kind="kind", description="description", rows="codes", strata="strata",
    small_sample="corrected", domain_df="domain_df", twin_labels=many("twins"),
    replicate_ratios="ratios", replicate_scale="scale",
)
SPLINE = Record(
    Piecewise, origin="origin", unit="unit", breaks="breaks", cubics="coef", period="period"
)
SMOOTH = Record(
    SmoothSpec, variable="variable", predictor="predictor", bs="bs", k="k", by="by",
    period="period", margin="is_margin", degree="degree", shape="shape", random="is_random",
    part="part", contrast="is_contrast", has_level="has_level",
)
SURFACE = Record(SurfaceSpec, label="label", margins=many("margins"), product="is_product")
ERROR = Record(
    ErrorSpec, reading="reading", sigma_w="sigma_w", reliability="reliability",
    replicates=many("replicates"), truth="truth", error="error", x_dist="x_dist", given="given",
    group="group", spread="spread", cv="cv", error_dist="error_dist", lod="lod", missing="missing",
    reference=many("reference"), reference_sd="reference_sd", instrument=many("instrument"),
    sigma_w_se="sigma_w_se", reliability_se="reliability_se", upper="upper",
    selected=many("selected"), differential="differential", bars=many("bars"), time="time",
    occasion="occasion", key="key", cv_origin="cv_origin", error_factor="error_factor",
    error_factor_se="error_factor_se", truth_prob="truth_prob", items=many("items"),
)
FACTOR = Record(
    ClassSpec, reading="reading", rates=many("rates"), levels=many("levels"), truth="truth",
    given="given", group="group", differential="differential", truth_prob="truth_prob",
)
GUESS = Record(
    GuessSpec, reading="reading", truth="truth", truth_prob="truth_prob", classes="is_class"
)
RANDOM = Record(
    RandomSpec, group="group", slope="slope", parts=many("parts"), smooth="smooth", term="term"
)
SERIES = Record(SeriesSpec, time="time", groups="groups", rho="rho")
PART = Record(PartSpec, name="name", text="text", linear=many("linear"))
FORMULA = Record(
    Formula, text="text", response=many("response"), linear=many("linear"),
    smooths=many("smooths", SMOOTH), errors=many("errors", ERROR),
    random=many("random", RANDOM),
    offsets=many("offsets"), survival="survival", strata=many("strata"),
    factors=many("factors", FACTOR), response_error=one("response_error", ERROR),
    error_corr=many("correlations"), surfaces=many("surfaces", SURFACE),
    response_classes=one("response_classes", FACTOR), series=one("series", SERIES),
    guessed_response=one("guessed", GUESS), parts=many("parts", PART),
)
DATA = Record(
    Evaluator, index="labels", columns="columns", variables="variables", transforms="learned",
    pooled=many("pooled"), columns_as_held="as_held",
)
FACTS = Record(
    Facts, nobs=many("nobs"), classes=many("classes"), conditioned=many("conditioned"),
    dates=many("dates"), zero_one_by=many("switched"), events=many("events"),
    response_rates=many("response_rates"), time_step="time_step",
)
CODING = Record(
    LinearDesign, names=many("names"), terms=many("terms"), contrasts=many("products"),
    levels="levels", parts=many("parts"),
)
LEVEL_MEANS = Record(
    LevelMeans, predictor="predictor", random_term="term", coefficients="coef", totals="totals",
    sizes="sizes", variance_ratio="ratio",
)
INPUTS = Record(
    Inputs, formula=one("formula", FORMULA), family=one("family", FAMILY),
    data=one("evaluator", DATA), arguments="arguments", argument_columns="aliases",
    rows_dropped=many("dropped"), linear=one("linear", CODING), group_levels="group_levels",
    constant_sigma_w=many("sigmas"), given=by_name("given", CODING),
    given_splines=by_name("given_splines", SPLINE), given_left_out=many("left_out"),
    event_history="event_history", validation=one("outside", DATA),
    removed_rows=one("kept_facts", FACTS), strata_levels="strata_levels", strata="strata",
    survey=one("survey", CLUSTERS), gaps_by_column="gaps", matched_sets="is_matched",
    rows_outside_subset="outside_subset", readings=one("visits", DATA),
    occasions=by_name("occasions", CODING), level_means=many("level_means", LEVEL_MEANS),
)
SAMPLING = Record(
    Sampling, censored="censored", gaps="gaps", selected="selected", reweighted="reweighted",
    truncated="truncated",
)
MODEL_WEIGHTS = Record(
    ModelWeights, own_model="general", not_normal="not_normal", normal_error="normal_error",
    doubt="shape_sd", beyond_moments="beyond_moments",
)
EXPOSURE = Record(
    Exposure, coef="coef", log_sd_coef="log_sd", log_sd_limits="log_sd_limits",
    residual=one("residual", OneOf([*DISTRIBUTIONS, SinhArcsinh])), edges="edges",
    log_slopes="log_slopes", linear_fit="linear_fit",
)
UNCERTAINTY = Record(Uncertainty, directions="directions", unit_influences="unit_influences")
VISITS = OneOf(
    [Shifts, Paths], occasions=many("names"), uncertainty=one("uncertainty", UNCERTAINTY),
    trend=one("trend", SPLINE),
)
PREDICTOR = Record(
    Predictor, measurement=one("design", OneOf(DESIGNS)), exposure=one("exposure", EXPOSURE),
    mean="centre", sd="spread", node_spacing="resolution", reliability="reliability",
    remark="remark", sampling=one("sampling", SAMPLING),
    weights=one("model_weights", MODEL_WEIGHTS),
    se_unit="se_unit", strength="strength", reweighed="is_reweighed", visits=one("visits", VISITS),
)
JOINT = Record(
    Joint, members=many("members"), correlation="correlation", error_corr="error_corr",
    error_corr_se="error_corr_se", reading_means="reading_means", adjustments=many("adjustments"),
    uncertainty=one("uncertainty", UNCERTAINTY),
)
CLASSES = Record(
    ClassModel, coef="coef", rates=many("rates"), shares=many("shares"),
    uncertainty=one("uncertainty", UNCERTAINTY),
)
CURVE = Record(
    Curve, label="label", smooth="smooth", level="level", basis=one("basis", SPLINE),
    columns="columns", unpenalised="free", span=many("span"), shape="shape",
)
RANDOM_CURVE = Record(RandomCurve, **CURVE.keys, variances=many("runs"))
PRODUCTS = Record(
    Surface, label="label", margins=many("margins", CURVE), functions="pairs", centre="centre",
    columns="columns", blocks=many("blocks"),
)
MATRIX = Record(
    Columns, names=many("names"), linear_kept="kept", linear_centre="centre", linear_scale="scale",
    curves=many("curves", CURVE), dense_effects="dense", block_effects=many("block"),
    to_reported="transform", implied_intercept="intercept", surfaces=many("surfaces", PRODUCTS),
    random_curves=by_name("random_curves", RANDOM_CURVE), parts="parts",
)
SETTINGS = Record(
    Settings, method="method", smoothing="smoothing", lambdas="lambdas", select="select",
    draws="draws", seed="seed", maxiter="maxiter", tol="tol", prior="prior",
    is_robust="is_robust",
)
MOVES = Record(
    Moves, fitted="fitted", by_coef="gain", covariance="conditional", shrinkage="shrinkage"
)
LABELLED = Record(
    Labelled, coef="fixed", covariance="covariance", labels="count", effective="effective_count"
)
ESTIMATE = Record(
    Estimate, coef="fixed", covariance="covariance", effects="random", effects_by_coef="gain",
    effects_covariance="conditional", family=one("family", FAMILY), precisions="precisions",
    penalised_edf="penalised_edf", edf="edf", test_components=many("components"),
    converged="converged", history="history", node_refinement="refine", at_boundary="boundary",
    warnings=Field("cautions", lambda cautions: [*map(str, cautions)], tuple),
    test_design_effects=many("design_effects"),
    log_dispersion_se="dispersion_se", shape_tests=many("shape_tests"),
    correlation=many("dependence"), first_stage=one("moves", MOVES),
    labelled_rows=one("labelled", LABELLED),
)
BOOTSTRAP = Record(Bootstrap, coef="draws", unit="unit", failed="failed", unconverged="unconverged")
# fmt: on


def _write_error_model(model: ErrorModel) -> Section:
    return Section(
        predictors=[PREDICTOR.write(each) for each in model.predictors],
        joint=[JOINT.write(each) for each in model.joints],
        classes=model.classes and CLASSES.write(model.classes),
        textbook=model.textbook and _write_error_model(model.textbook),
    )


def _read_error_model(section: dict[str, Any], specs: Sequence[ErrorSpec]) -> ErrorModel:
    pairs = zip(section["predictors"], specs, strict=True)
    return ErrorModel(
        predictors=tuple(PREDICTOR.read(stored, spec=spec) for stored, spec in pairs),
        joints=tuple(map(JOINT.read, section["joint"])),
        classes=CLASSES.read(section["classes"]) if section.get("classes") else None,
        textbook=_read_error_model(section["textbook"], specs) if section.get("textbook") else None,
    )


def to_document(state: Setup | Fitted) -> Section:
    """Write the "model", and its "fit" if it has one. A naive part that is no different is null."""
    setup = state if isinstance(state, Setup) else state.setup
    same_columns = setup.naive_columns is setup.columns
    model = Section(
        **INPUTS.write(setup.inputs),
        **_write_error_model(setup.error_model),
        matrix=MATRIX.write(setup.columns),
        naive_matrix=None if same_columns else MATRIX.write(setup.naive_columns),
        warnings=list(setup.cautions),
    )
    if isinstance(state, Setup):
        return Section(model=model, fit=None)
    naive = state.naive_estimate
    fit = Section(
        options=SETTINGS.write(state.settings),
        estimate=ESTIMATE.write(state.estimate),
        naive=None if naive is state.estimate else ESTIMATE.write(naive),
        bootstrap=state.bootstrap and BOOTSTRAP.write(state.bootstrap),
        statistics=list(state.statistics),
        clusters=state.clusters and CLUSTERS.write(state.clusters),
    )
    return Section(model=model, fit=fit)


def from_document(document: dict[str, Any]) -> Setup | Fitted:
    model, fit = document["model"], document["fit"]
    inputs, columns = INPUTS.read(model), MATRIX.read(model["matrix"])
    setup = Setup(
        inputs=inputs,
        error_model=_read_error_model(model, inputs.formula.errors),
        columns=columns,
        naive_columns=MATRIX.read(model["naive_matrix"]) if model["naive_matrix"] else columns,
        cautions=tuple(model["warnings"]),
    )
    if fit is None:
        return setup
    estimate = ESTIMATE.read(fit["estimate"])
    return Fitted(
        setup=setup,
        settings=SETTINGS.read(fit["options"]),
        estimate=estimate,
        naive_estimate=ESTIMATE.read(fit["naive"]) if fit["naive"] else estimate,
        bootstrap=fit["bootstrap"] and BOOTSTRAP.read(fit["bootstrap"]),
        statistics=tuple(fit.get("statistics", ())),
        clusters=CLUSTERS.read(fit["clusters"]) if fit.get("clusters") else None,
    )
