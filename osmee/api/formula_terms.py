"""The reference entries of the formula's terms, for `help()` and the manual.

A formula is parsed as text, so these functions are never run by it.
"""

from __future__ import annotations

from typing import Any, NoReturn

from osmee.common.errors import OsmeeError


def _only_in_a_formula(name: str) -> NoReturn:
    raise OsmeeError(
        f"{name}() is a term of a formula. Write it inside the text, as in "
        'osmee.gam("y ~ s(age) + me(w, sigma_w=2)", df).'
    )


def me(
    w: Any,
    sigma_w: Any = None,
    *,
    reliability: float | None = None,
    replicates: Any = None,
    items: Any = None,
    truth: Any = None,
    error: str = "classical",
    x_dist: Any = "auto",
    given: str | None = None,
    group: Any = None,
    time: Any = None,
    occasion: bool | str = False,
    cv: float | None = None,
    error_dist: str = "auto",
    lod: Any = None,
    missing: str = "drop",
    spread: str | None = None,
    reference: Any = None,
    reference_sd: float | None = None,
    instrument: Any = None,
    sigma_w_se: float | None = None,
    reliability_se: float | None = None,
    upper: Any = None,
    selected: Any = None,
    differential: bool = False,
    truth_prob: Any = None,
    bs: str = "tp",
    k: int = 40,
    by: Any = None,
    period: Any = None,
    degree: int = 2,
    shape: str | None = None,
    random: bool = False,
) -> NoReturn:
    """Fit a smooth curve of the true value x behind the noisy reading `w`.

    Every term must answer one of the first two questions below. The others have defaults. The
    options are then described in the same order.

    - Do you know the error's size? `sigma_w`, `reliability` or `cv`, with any `sigma_w_se` or
      `reliability_se`.
    - Or can the data show it? `replicates`, `items`, `truth` with any `truth_prob`, `reference`
      with any `reference_sd`, `instrument`, or repeats in rows with `group`.
    - When were the readings taken? `time` and `occasion`.
    - What kind of error is it? `error`, `error_dist` and `differential`.
    - Which readings were not seen? `lod`, `upper`, `missing` and `selected`.
    - How is the true value distributed? `x_dist`, `given` and `spread`.
    - What kind of curve is it? `bs`, `k`, `by`, `period`, `degree`, `shape` and `random`.

    On the left of the formula, ``me(y, sigma_w, reliability=, items=, replicates=, cv=, lod=)``
    gives a Gaussian response an error or upper limits.

    Parameters
    ----------
    w : column or expression
        The reading.
    sigma_w : float, column or expression, optional
        The error's standard deviation, not its variance. A column gives one for each row, and 0
        means that a reading is exact. A pair ``(below, above)`` is an asymmetric error bar.
    reliability : float, optional
        The share of the reading's variance that is true variation, such as an intraclass
        correlation (ICC).
    cv : float, optional
        An error SD that is this share of x. Beside `sigma_w`, the two variances add.
    sigma_w_se, reliability_se : float, optional
        The standard error of a stated `sigma_w` or `reliability`, which then widens the intervals.
    replicates : list of columns, optional
        Further unbiased readings of the same true value, with independent errors. They may have
        gaps.
    items : list of columns, optional
        The items of which `w` is the sum or the mean. The reliability is their Cronbach's alpha,
        and the intervals allow for its uncertainty. Write ``-q4`` for an item scored in reverse.
    truth : column, optional
        The true value, on at least 10 validated rows, and blank elsewhere. The reading may then be
        biased or in other units, and the curve is on the scale of this column.
    truth_prob : float, column or expression, optional
        Beside `truth`, each row's known chance of having been validated. It implies `differential`.
    reference : column or list of columns, optional
        Readings that are noisy but unbiased for x, such as a biomarker, on some of the rows. `w`
        may then be biased, and the curve is on their scale.
    reference_sd : float, optional
        The error SD of one reference. A curve needs this, or rows with two references.
    instrument : column or list of columns, optional
        Numbers that are related to x, but not to the error, nor to the response given x.
    group : column, optional
        Rows with the same value of this column share one true value. With ``gam(..., readings=)``
        it also links the table of readings to the data.
    time : column, optional
        Beside `group`: each subject's true value changes with this time, and each row is given the
        value at its own. In a survival model a row uses no later reading.
    occasion : bool or str, default False
        What shifts a reading without being part of x. True gives each column of `replicates` its
        own mean, with the first as the reference. For readings in rows it is terms, as in
        ``"C(visit) + weekend"``, and x is on the scale of the occasion at which they are all 0.
    error : {"classical", "berkson", "multiplicative", "episodic"}, default "classical"
        Whether w = x + error, x = w + error, or w = x * exp(error). An episodic reading is 0 on
        some occasions, and x is the chance of a reading above 0 times the mean of such readings.
    error_dist : {"auto", "normal", "t", "laplace"}, default "auto"
        The error's shape. The default learns it from repeats or validated rows, and otherwise takes
        it as normal as far as the readings allow.
    differential : bool, default False
        Beside `truth`, whether the reading may depend on the response and the covariates, as under
        recall bias, or as a machine learning model's prediction does. Nothing is then assumed of
        the error. On the left of the formula, ``me(guess, truth=y)`` is always fitted in this way.
    lod : float, column or expression, optional
        A limit of detection. A reading at or under it is known only to be below it.
    upper : float, column or expression, optional
        A ceiling. A reading at or over it is known only to be above it.
    missing : {"drop", "keep"}, default "drop"
        Whether rows with no reading are dropped, or kept to inform the other coefficients.
    selected : pair of float or None, optional
        Rows were kept only if their reading was in this range. An open end is None.
    x_dist : {"auto", "normal", "flexible", "deconv"} or scipy distribution, default "auto"
        The distribution of x. The default weighs a normal and a flexible one by the readings. A
        straight line in a Gaussian model needs no shape, and gets the moment correction.
    given : str, optional
        The covariates on which the mean of x depends, as in ``"age + sex"``. The default is every
        exact covariate of the model, and ``"1"`` is none.
    spread : str, optional
        The covariates on which the SD of x depends. The default learns them, and ``"1"`` is none.
    bs, k, by, period, degree, shape, random
        As for `s`, but `k` is 40 by default, unless the curves are random. ``bs="linear"`` gives
        one corrected slope, and ``bs="poly"`` the powers of the true value.

    Examples
    --------
    ``"union ~ education + me(wage, sigma_w=2)"``

    ``"y ~ me(day1, replicates=[day2], bs='linear')"``
    """
    _only_in_a_formula("me")


def s(
    z: Any,
    *,
    bs: str = "tp",
    k: int = 10,
    by: Any = None,
    period: Any = None,
    degree: int = 2,
    shape: str | None = None,
    random: bool = False,
) -> NoReturn:
    """Fit a smooth curve of an exact predictor, centred over the data.

    Parameters
    ----------
    z : column or expression
        Numbers or dates.
    bs : {"tp", "cr", "ps", "trunc", "cc", "linear", "poly"}, default "tp"
        The basis: thin plate, natural cubic, P-spline, truncated lines, cyclic cubic, one slope,
        or unpenalised powers.
    k : int, default 10
        The dimension, which bounds how wiggly the curve can be. It is lowered to the number of
        distinct values. A spline has k - 1 coefficients, and ``"trunc"`` has k - 2 knots.
    by : column or expression, optional
        A factor gives one curve for each level, each with its own lambda. A number multiplies the
        curve. A 0/1 column is a number, so write ``by=C(male)`` for two groups. The main effect is
        added for you.
    period : float or str, optional
        The length of a cycle, for ``bs="cc"``. For dates it is a number of days, or a duration
        such as ``"365.25D"``. Noisy readings must not have been wrapped into one cycle.
    degree : int, default 2
        The highest power, from 1 to 6, for ``bs="poly"``. The coefficients are those of the raw
        powers, labelled ``s(z)``, ``s(z)^2`` and so on.
    shape : {"increasing", "decreasing", "convex", "concave"}, optional
        A shape that the curve keeps everywhere, on the link scale. With `by`, every curve has it.
    random : bool, default False
        Whether `by` names subjects or sites, each with its own curve. The curves are not centred,
        and are shrunk towards zero under shared lambdas. Add ``s(z)`` for the common curve.

    Examples
    --------
    ``"y ~ s(age, by=sex) + s(hour, bs='cc', period=24)"``

    ``"height ~ s(age, shape='increasing') + s(age, by=child, random=True)"``
    """
    _only_in_a_formula("s")


def te(
    a: Any, b: Any, *, bs: Any = "cr", k: Any = None, by: Any = None, period: Any = None
) -> NoReturn:
    """Fit a smooth surface of two variables, which includes both main effects.

    Parameters
    ----------
    a, b : column, expression or me() term
        A noisy margin is written ``me(w, ...)`` with the options that describe its error.
    bs, k, period
        As for `s`, but for "poly". Each may be a pair, one for each margin. The default `k` is 5
        for an exact margin and 8 for a noisy one.
    by : column or expression, optional
        As for `s`.

    Examples
    --------
    ``"union ~ te(me(wage, sigma_w=2), age, k=(8, 5))"``
    """
    _only_in_a_formula("te")


def mc(
    recorded: Any,
    *,
    sensitivity: float | None = None,
    specificity: float | None = None,
    matrix: Any = None,
    truth: Any = None,
    given: str | None = None,
    group: Any = None,
    differential: bool = False,
    truth_prob: Any = None,
) -> NoReturn:
    """Fit a misclassified factor, whose coefficients are those of the true level.

    Give `sensitivity` with `specificity`, or `matrix`, or `truth`. On the left of the formula it
    is a misclassified 0/1 response, which takes no `given` and no `group`.

    Parameters
    ----------
    recorded : column or expression
        The level that was recorded.
    sensitivity, specificity : float, optional
        For two levels, the chances that the later level and the earlier one, in sorted or
        categorical order, are recorded as themselves.
    matrix : array_like or DataFrame, optional
        The chance of each recorded level (columns) at each true level (rows). A DataFrame is
        matched by its labels.
    truth : column, optional
        The true level, on at least 10 validated rows, and blank elsewhere.
    given : str, optional
        What the true level depends on. The default is the model's other predictors.
    group : column, optional
        Rows with the same value of this column share one record and one true level.
    differential, truth_prob
        As for `me`. With either, a response may have more than two classes.

    Examples
    --------
    ``"y ~ age + mc(smokes, sensitivity=0.8, specificity=0.9)"``
    """
    _only_in_a_formula("mc")


def re(group: Any, *, slope: Any = None) -> NoReturn:
    """Fit random effects: one normal coefficient for each level, with an estimated variance.

    Parameters
    ----------
    group : column or expression
        The subject, site or other grouping. ``site:plot`` has a level for each combination of the
        two columns, and ``re(site/plot)`` stands for ``re(site) + re(site:plot)``.
    slope : column or expression, optional
        Gives random slopes of this variable, in place of intercepts. Add ``re(group)`` for
        intercepts too, which are independent of the slopes.

    Examples
    --------
    ``"y ~ t + re(id) + re(id, slope=t)"``
    """
    _only_in_a_formula("re")


def Surv(*columns: Any) -> NoReturn:
    """Make a time to an event the response of a Cox model.

    Parameters
    ----------
    *columns : columns or expressions
        Either ``time, event`` or ``entry, exit, event``. The event is 0/1 or boolean, and is false
        for a censored row. Entry and exit may be dates.

    Examples
    --------
    ``"Surv(age_in, age_out, status == 2) ~ me(sbp, replicates=[sbp2])"``
    """
    _only_in_a_formula("Surv")


def strata(*columns: Any) -> NoReturn:
    """Give each level its own baseline hazard, or name the matched sets of a binomial model.

    Parameters
    ----------
    *columns : columns or expressions
        With several, each combination of their levels is a stratum.

    Examples
    --------
    ``"Surv(years, died) ~ me(sbp, sigma_w=9) + strata(sex)"``
    """
    _only_in_a_formula("strata")
