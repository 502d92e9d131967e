"""What a formula asks for. Expressions are still text; nothing here has seen data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from osmee.bases import LINEAR
from osmee.formula.forms import FORMS, ErrorForm


@dataclass(frozen=True, kw_only=True)
class ErrorSpec:
    """This says how one predictor was measured.

    `x_dist` is a name or a frozen scipy distribution.
    """

    reading: str
    sigma_w: str | None = None
    reliability: float | None = None
    replicates: tuple[str, ...] = ()
    truth: str | None = None
    error: str = "classical"
    x_dist: Any = "auto"
    given: str | None = None
    group: str | None = None
    spread: str | None = None
    cv: float | None = None
    error_dist: str = "auto"
    lod: str | None = None
    missing: str = "drop"
    reference: tuple[str, ...] = ()
    reference_sd: float | None = None
    instrument: tuple[str, ...] = ()
    sigma_w_se: float | None = None
    reliability_se: float | None = None
    upper: str | None = None
    selected: tuple[float, float] | None = None
    differential: bool = False
    #: If `sigma_w` is a pair, its two parts.
    bars: tuple[str, ...] = ()
    time: str | None = None
    #: Terms, or True for a shift in each column of repeats.
    occasion: str | bool | None = None
    #: If it is read from a table of readings, the column that links that to the data.
    key: str | None = None
    #: The value of x at which the error that `cv` gives would be 0. No formula can set it.
    cv_origin: float = 0.0
    #: The error SD over the one that the data show. Only a refit sets it.
    error_factor: float = 1.0
    #: The SE of the log of that factor, if the error's size is uncertain. Only a refit sets it.
    error_factor_se: float = 0.0
    truth_prob: str | None = None
    #: A scale's items. Once the data are read, `sigma_w` and `sigma_w_se` hold what they show.
    items: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"me({self.reading})"

    @property
    def form(self) -> ErrorForm:
        return FORMS[self.error]

    @property
    def is_regressed(self) -> bool:
        """Tell whether x is predicted by a regression, on the reading or on instruments."""
        return bool(self.reference or self.instrument)

    @property
    def is_direct(self) -> bool:
        """Tell whether x scatters around what the readings give, so needs no distribution of its
        own.
        """
        return self.is_assigned or self.is_regressed

    @property
    def is_assigned(self) -> bool:
        """Tell whether x scatters with a known SD around a value: an assigned one, or its path."""
        return not self.form.is_measured or self.time is not None

    @property
    def is_plainly_normal(self) -> bool:
        """Tell whether the formula states nothing but the size of a classical error."""
        is_shaped = self.cv or self.lod or self.upper or self.error_dist in ("t", "laplace")
        return self.form.is_additive and not is_shaped

    @property
    def true_scale(self) -> str | None:
        """Name the column in whose units x is, if the reading may be in others."""
        return self.reference[0] if self.reference else self.truth

    @property
    def kind(self) -> tuple[bool, bool, str]:
        """Give the term's kind. Terms of one kind are modelled jointly, with others as covariates.

        A kind agrees in being Berkson's or not, and in being by subject or by row. A reading by
        which the rows were chosen is a kind of its own.
        """
        return not self.form.is_measured, self.group is not None, self.reading * bool(self.selected)

    @property
    def error_source(self) -> str:
        """Say what sizes the error: "stated", "repeats", "validation" or "regression"."""
        if self.sigma_w is not None or self.reliability is not None or self.items:
            return "stated"
        if self.is_regressed:
            return "regression"
        if self.truth:
            return "validation"
        has_own_size = self.cv or self.lod or self.upper
        has_columns = self.replicates or self.key
        return "repeats" if has_columns or (self.group and not has_own_size) else "stated"

    @property
    def learns_size(self) -> bool:
        """Tell whether repeats or validated units give the error its size."""
        return self.error_source in ("repeats", "validation")

    @property
    def has_only_size(self) -> bool:
        """Tell whether the size of a measured reading's error is stated, and its shape unknown."""
        is_stated = self.error_source == "stated" and not self.is_assigned
        return is_stated and self.error_dist == "auto"

    @property
    def keeps_gaps(self) -> bool:
        """Tell whether a row needs no reading of its own."""
        return self.missing == "keep" or self.time is not None

    @property
    def unit_name(self) -> str:
        return "subjects" if self.group or self.key else "rows"

    @property
    def stand_ins(self) -> tuple[str, ...]:
        """Name the columns on which x is regressed, if it is."""
        return self.instrument or (self.reading,) * bool(self.reference)

    @property
    def learns_shape(self) -> bool:
        """Tell whether the formula leaves the error's whole distribution to the data."""
        is_stated = self.sigma_w is not None or self.reliability is not None or self.cv is not None
        shows_error = (
            bool(self.replicates or self.truth or self.group or self.key) and not self.time
        )
        return shows_error and not is_stated and self.error_dist == "auto"

    @property
    def covariate_terms(self) -> tuple[str, ...]:
        return tuple(filter(None, [self.given, self.spread]))

    @property
    def reading_names(self) -> tuple[str, ...]:
        return (self.reading, *self.replicates)

    def with_stated_size(self, sigma: float) -> ErrorSpec:
        """Replace every source of the error's size by one known SD."""
        return replace(
            self,
            sigma_w=repr(float(sigma)),
            bars=(),
            items=(),
            cv=None,
            reliability=None,
            reliability_se=None,
            error_factor=1.0,
            error_factor_se=0.0,
        )

    def with_multiplied_size(self, factor: float) -> ErrorSpec:
        """Multiply the SD of a stated error, in whichever forms the formula has it."""
        codes = tuple(f"({code}) * {factor!r}" for code in self.bars or [self.sigma_w])
        return replace(
            self,
            sigma_w=self.sigma_w and f"({', '.join(codes)})",
            bars=codes if self.bars else (),
            items=(),
            cv=self.cv and self.cv * factor,
            reliability=self.reliability and 1 - (1 - self.reliability) * factor**2,
        )

    def column_name(self, at: int) -> str:
        """Name a column of repeats. From a table of readings, those are each subject's in turn."""
        return f"reading {at + 1} of {self.reading}" if self.key else self.reading_names[at]


@dataclass(frozen=True)
class ClassSpec:
    """This is a misclassified factor.

    Stated `rates` follow its levels, unless they have `levels`.
    """

    reading: str
    rates: tuple[tuple[float, ...], ...]
    levels: tuple[Any, ...] | None
    truth: str | None
    given: str | None
    group: str | None
    differential: bool = False
    truth_prob: str | None = None

    @property
    def label(self) -> str:
        return f"mc({self.reading})"

    @property
    def covariate_terms(self) -> tuple[str, ...]:
        return (self.given,) if self.given else ()

    @property
    def reading_names(self) -> tuple[str, ...]:
        return (self.reading,)


@dataclass(frozen=True)
class GuessSpec:
    """This is a response that is known on some rows, and guessed in any way on all of them."""

    reading: str
    truth: str
    truth_prob: str | None
    is_class: bool

    @property
    def label(self) -> str:
        return f"{'mc' if self.is_class else 'me'}({self.reading})"


@dataclass(frozen=True)
class SmoothSpec:
    """This is an s() or me() term. `predictor` numbers the errors, and `k` is None if left out.

    A margin of a surface has no curve of its own. Nor has a random smooth, whose levels are those
    of a `RandomSpec`.
    """

    variable: str
    predictor: int | None
    bs: str
    k: int | None
    by: str | None
    period: float | None = None
    is_margin: bool = False
    degree: int | None = None
    shape: str | None = None
    is_random: bool = False
    #: The name of its linear predictor, unless that is the main one.
    part: str = ""
    #: Whether each level's curve is its difference from the first level, which then has none.
    is_contrast: bool = False
    #: Whether the main effect of `by` is among the model's columns.
    has_level: bool = True

    @property
    def is_curve(self) -> bool:
        return not (self.is_margin or self.is_random)

    @property
    def powers(self) -> int | None:
        """Count the term's unpenalised powers, if it is a line or a polynomial."""
        return 1 if self.bs == LINEAR else self.degree

    @property
    def dimension(self) -> int:
        """Count the functions that the term asks for, the constant among them."""
        return self.powers + 1 if self.powers else self.k or self.default_k

    @property
    def label(self) -> str:
        return f"{'s' if self.predictor is None else 'me'}({self.variable})"

    @property
    def default_k(self) -> int:
        if self.is_margin:
            return 5 if self.predictor is None else 8
        return 10 if self.predictor is None or self.is_random or self.part else 40


@dataclass(frozen=True)
class SurfaceSpec:
    """This is a te() term, or the product of two linear me() terms.

    `margins` are places among the smooths.
    """

    label: str
    margins: tuple[int, int]
    is_product: bool


@dataclass(frozen=True)
class RandomSpec:
    """This is an effect for each level of `group`, or a curve of the smooth numbered `smooth`.

    If the levels are the combinations of several columns, those are the `parts`. `term` is the
    smooth's label.
    """

    group: str
    slope: str | None
    parts: tuple[str, ...] = ()
    smooth: int | None = None
    term: str = ""

    @property
    def codes(self) -> tuple[str, ...]:
        """List the expressions that give a row's level."""
        return self.parts or (self.group,)

    @property
    def label(self) -> str:
        if self.smooth is not None:
            return f"{self.term}:{self.group}"
        return (
            f"re({self.group})" if self.slope is None else f"re({self.group}, slope={self.slope})"
        )


@dataclass(frozen=True)
class SeriesSpec:
    """This says that residuals are autocorrelated along `time`, within each level of
    any `groups`.
    """

    time: str
    groups: str | None
    rho: float | None

    @property
    def codes(self) -> list[str]:
        return [self.time, *filter(None, [self.groups])]


#: Each linear term is the tuple of its factors; the intercept is the empty one.
LinearTerms = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class PartSpec:
    """This is a further linear predictor, for zeros or a dispersion. Its smooths carry its name."""

    name: str
    text: str
    linear: LinearTerms


def in_part(part: str, label: str) -> str:
    """Begin a label with the name of its linear predictor, unless that is the main one."""
    return f"{part}_{label}" if part else label


@dataclass(frozen=True)
class Formula:
    text: str
    response: tuple[str, ...]
    linear: LinearTerms
    smooths: tuple[SmoothSpec, ...]
    errors: tuple[ErrorSpec, ...]
    random: tuple[RandomSpec, ...]
    offsets: tuple[str, ...]
    #: Whether the response is Surv(): any entry time, the exit time and the event.
    survival: bool = False
    strata: tuple[str, ...] = ()
    factors: tuple[ClassSpec, ...] = ()
    response_error: ErrorSpec | None = None
    #: Two places among `errors`, or one past them for the response, with a number or a column.
    correlations: tuple[tuple[int, int, float | str], ...] = ()
    surfaces: tuple[SurfaceSpec, ...] = ()
    response_classes: ClassSpec | None = None
    series: SeriesSpec | None = None
    guessed: GuessSpec | None = None
    parts: tuple[PartSpec, ...] = ()

    @property
    def linear_codes(self) -> list[str]:
        """List the factors of the linear terms, in all the linear predictors."""
        terms = [*self.linear, *(term for each in self.parts for term in each.linear)]
        return [code for term in terms for code in term]

    @property
    def whole_text(self) -> str:
        return "; ".join([self.text, *(f"{each.name} ~ {each.text}" for each in self.parts)])

    def part_number(self, name: str) -> int:
        """Number a linear predictor, with 0 for the main one."""
        return ["", *(each.name for each in self.parts)].index(name)

    @property
    def labelled(self) -> list[ErrorSpec | ClassSpec | GuessSpec]:
        """List the variables of which nothing is assumed, beyond what their labelled rows show."""
        return [*(each for each in self.latent if each.differential), *filter(None, [self.guessed])]

    @property
    def is_differential(self) -> bool:
        return bool(self.labelled)

    @property
    def has_correction(self) -> bool:
        """Tell whether the naive fit differs from the corrected one."""
        return bool(self.latent or self.response_classes or self.guessed)

    @property
    def group_codes(self) -> list[str]:
        return list(dict.fromkeys(code for spec in self.random for code in spec.codes))

    def surface_of(self, margin: int) -> SurfaceSpec:
        return next(spec for spec in self.surfaces if margin in spec.margins)

    @property
    def latent(self) -> tuple[ErrorSpec | ClassSpec, ...]:
        """List every predictor whose true value is unknown."""
        return (*self.errors, *self.factors)

    def has_factor(self, term: tuple[str, ...]) -> bool:
        return any(spec.label in term for spec in self.factors)

    def correlation_columns(self, with_response: bool) -> list[str]:
        end = len(self.errors) + with_response
        return [value for _, b, value in self.correlations if isinstance(value, str) and b < end]

    @property
    def response_label(self) -> str:
        is_timed = self.survival and not self.is_conditional
        return f"Surv({', '.join(self.response)})" if is_timed else " + ".join(self.response)

    @property
    def modelled_response(self) -> str:
        """Name the column whose mean is modelled, which for a guessed response is its truth."""
        return self.guessed.truth if self.guessed else self.response[0]

    @property
    def shown_response(self) -> str:
        return self.modelled_response if self.guessed else self.response_label

    @property
    def is_conditional(self) -> bool:
        """Tell whether it is case ~ ... + strata(set), which is fitted as a Cox model with one
        time.
        """
        return self.survival and len(self.response) == 1

    @property
    def entry(self) -> str | None:
        return self.response[0] if self.survival and len(self.response) == 3 else None

    @property
    def has_subjects(self) -> bool:
        return any(spec.group for spec in self.latent)

    @property
    def subject(self) -> str:
        """Give the one group= expression, for a model that has one."""
        return next(spec.group for spec in self.latent if spec.group)
