"""Sort a formula's terms into linear, smooth, random and offset specs."""

from __future__ import annotations

import ast
from dataclasses import replace
from functools import partial

from osmee.common.errors import OsmeeError, show
from osmee.formula.factors import with_factors
from osmee.formula.grammar import parse_expression, split_terms
from osmee.formula.groupings import refuse_arithmetic, with_nested_groups
from osmee.formula.options import (
    OPTIONS,
    Call,
    Constant,
    data_code,
    error_spec,
    guess_spec,
    is_callers,
    random_spec,
    response_spec,
)
from osmee.formula.pointers import FUNCTION_POINTERS
from osmee.formula.smooth_options import smooth_spec
from osmee.formula.specs import (
    ClassSpec,
    ErrorSpec,
    Formula,
    GuessSpec,
    LinearTerms,
    RandomSpec,
    SmoothSpec,
    SurfaceSpec,
)
from osmee.formula.surfaces import Numbering, is_surface, product_margins, surface_margins

_NONLINEAR = (
    " If this is a nonlinear model with parameters of its own, osmee does not fit those: a plain "
    "me() or s() term estimates the curve's shape."
)


def parse_formula(text: str, constant: Constant) -> Formula:
    left, right = split_terms(text)
    if not 1 <= len(left) <= 2 or any(len(term) != 1 for term in left):
        raise OsmeeError(
            f"The formula {show(text)} needs one response left of ~, as in 'y ~ s(x)', or for a "
            "binomial two: 'successes + failures ~ s(x)'."
        )
    measured = (
        special_call(left[0][0], constant)
        if len(left) == 1 and left[0][0].startswith("me(")
        else None
    )
    if measured is not None:
        left = ((measured.variable,),)
    _refuse_special(left, "the response")
    recorded = _misclassified_response(left, constant)
    if recorded is not None:
        left = ((recorded.reading,),)
    guessed = guess_spec(measured) if measured and measured.has("truth") else None
    if recorded is not None and recorded.differential:
        guessed = GuessSpec(recorded.reading, str(recorded.truth), recorded.truth_prob, True)
    right, factors = with_factors(with_nested_groups(right), constant)
    response = tuple(term[0] for term in left)
    times = _plain_call(response[0], "Surv", constant) if len(response) == 1 else None
    if times is not None:
        response = _survival_response(response[0], times)
    is_plain = len(response) == 1 and measured is None and recorded is None
    strata: list[str] = []
    surfaces: list[SurfaceSpec] = []
    linear, offsets = [], []
    smooths: list[SmoothSpec] = []
    errors: list[ErrorSpec] = []
    random: list[RandomSpec] = []
    number = partial(numbered_predictor, errors=errors)
    for term in right:
        if stratifiers := _stratifiers(term, constant, times is not None or is_plain):
            strata += stratifiers
            continue
        if margins := _margins(term, constant, number):
            names = [each.variable for each in margins]
            label = (
                f"te({', '.join(names)})" if len(term) == 1 else ":".join(m.label for m in margins)
            )
            surfaces.append(SurfaceSpec(label, (len(smooths), len(smooths) + 1), len(term) > 1))
            smooths += margins
            continue
        calls = [call for code in term if (call := special_call(code, constant)) is not None]
        if not calls:
            linear.append(term)
        elif len(term) > 1 and (product := smooth_term(term, calls, right, number)):
            smooths.append(product)
        elif len(term) > 1:
            raise OsmeeError(_interaction_advice(term, calls[0]) + _NONLINEAR * ("/" in text))
        elif (call := calls[0]).kind == "offset":
            offsets.append(call.variable)
        elif call.kind == "re":
            random.append(random_spec(call))
        else:
            smooth = smooth_term(term, calls, right, number)
            assert smooth is not None
            if smooth.is_random:
                group = str(call.identifier("by"))
                random.append(RandomSpec(group, None, smooth=len(smooths), term=smooth.label))
            smooths.append(smooth)
    labelled = [(s.label, s.by) for s in smooths if s.is_curve]
    labelled += [(s.label, smooths[s.margins[0]].by) for s in surfaces]
    check_distinct([f"{label} by {by}" if by else label for label, by in labelled])
    check_distinct([spec.label for spec in random])
    # A by-variable needs its own level, because the curves are centred.
    linear += [(s.by,) for s in smooths if s.by is not None]
    distinct = {tuple(ast.dump(parse_expression(code)) for code in t): t for t in linear[::-1]}
    terms = tuple(dict.fromkeys(term for term in linear if term in distinct.values()))
    formula = Formula(
        text,
        response,
        terms,
        tuple(smooths),
        tuple(errors),
        tuple(random),
        tuple(offsets),
        times is not None or bool(strata),
        tuple(dict.fromkeys(strata)),
        factors,
        response_spec(measured) if measured and not guessed else None,
        surfaces=tuple(surfaces),
        response_classes=None if guessed else recorded,
        guessed=guessed,
    )
    return _labelled_together(formula) if formula.is_differential else formula


def smooth_term(
    term: tuple[str, ...], calls: list[Call], right: LinearTerms, number: Numbering
) -> SmoothSpec | None:
    """Read me(w) or s(x), alone or times one exact column g, which is that smooth with by=g.

    `right` are all the terms of the formula. Beside the smooth's main effect, a factor's first
    level has no curve, as in treatment coding. As in any formula, g:line does not bring g's own
    main effect. A spline does, since it is centred and has no natural zero.
    """
    own = [code for code in term if _special_calls(parse_expression(code))]
    others, call = [code for code in term if code not in own], calls[0]
    if len(own) != 1 or len(others) > 1 or call.kind not in ("me", "s"):
        return None
    if others and (others[0].startswith("mc(") or call.has("by")):
        return None
    smooth = smooth_spec(call, number(call) if call.kind == "me" else None)
    if not others:
        return smooth
    has_level = not smooth.powers or (others[0],) in right
    return replace(smooth, by=others[0], is_contrast=(own[0],) in right, has_level=has_level)


def _labelled_together(formula: Formula) -> Formula:
    """Let every validated predictor join the fit to the labelled rows, once any variable asks."""
    errors = tuple(replace(each, differential=bool(each.truth)) for each in formula.errors)
    factors = tuple(replace(each, differential=bool(each.truth)) for each in formula.factors)
    formula = replace(formula, errors=errors, factors=factors)
    if len(chances := sorted({str(s.truth_prob) for s in formula.labelled if s.truth_prob})) > 1:
        raise OsmeeError(
            f"truth_prob= is {chances[0]} in one term and {chances[1]} in another, but all are "
            "labelled on the same rows. Give it once."
        )
    return formula


def _misclassified_response(left: LinearTerms, constant: Constant) -> ClassSpec | None:
    if not (found := with_factors(left, constant)[1]):
        return None
    spec = found[0]
    if len(left) > 1 or spec.given or spec.group or spec.levels or len(spec.rates) > 2:
        raise OsmeeError(
            f"{spec.label}: a misclassified response is one 0/1 column, and takes only "
            "sensitivity= with specificity=, or truth= with any differential= and truth_prob=."
        )
    return spec


def _margins(term: tuple[str, ...], constant: Constant, number: Numbering) -> list[SmoothSpec]:
    """Give the margins of a surface or a product, if the term is one."""
    trees = [parse_expression(code) for code in term]
    for code, tree in zip(term, trees, strict=True):
        if isinstance(tree, ast.Call) and is_surface(tree, constant):
            if len(term) > 1:
                raise OsmeeError(
                    f"{':'.join(term)}: te() cannot be part of an interaction. Use by=."
                )
            margins = surface_margins(code, tree, constant, number)
            _refuse_special(tuple((each.variable,) for each in margins), "a margin of te()")
            return margins
    if len(term) == 2 and all(code.startswith("me(") for code in term):
        return product_margins(
            term, [c for code in term if (c := special_call(code, constant))], number
        )
    return []


def _plain_call(code: str, name: str, constant: Constant) -> ast.Call | None:
    """Read the code as a call of `name`, unless the caller has a function of that name."""
    tree = parse_expression(code)
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == name:
        return None if is_callers(name, constant) else tree
    return None


def _survival_response(code: str, call: ast.Call) -> tuple[str, ...]:
    named = {word.arg: word.value for word in call.keywords}
    parts = [*call.args, *(named.pop(key) for key in ("time", "time2", "event") if key in named)]
    if named or len(parts) not in (2, 3):
        raise OsmeeError(
            f"{code} must be Surv(time, event), or Surv(entry, exit, event) for delayed entry and "
            "start-stop rows. Left and interval censoring are not supported."
        )
    return tuple(map(data_code, parts))


def _stratifiers(term: tuple[str, ...], constant: Constant, survival: bool) -> list[str]:
    for call in filter(None, (_plain_call(code, "strata", constant) for code in term)):
        if not survival or len(term) > 1 or call.keywords or not call.args:
            raise OsmeeError(
                f"{':'.join(term)}: {FUNCTION_POINTERS['strata']} For an effect that differs by "
                "stratum, interact it with C(g)."
            )
        for code in map(data_code, call.args):
            refuse_arithmetic(term[0], code, "For their combinations write strata({a}, {b}).")
        return [*map(data_code, call.args)]
    return []


def parse_given(text: str) -> LinearTerms:
    """Parse the terms of a given= option, which always has an intercept."""
    terms = split_terms(text)[1]
    _refuse_special(terms, "given=")
    return ((), *filter(None, terms))


def _special_calls(tree: ast.expr) -> list[tuple[ast.Call, str]]:
    return [
        (node, node.func.id)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and node.func.id in OPTIONS
    ]


def special_call(code: str, constant: Constant) -> Call | None:
    tree = parse_expression(code)
    found = _special_calls(tree)
    for node, kind in found:
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("te", "ti", "t2"):
            raise OsmeeError(f"{code}: {FUNCTION_POINTERS['t2']}")
        if node is not tree:
            raise OsmeeError(
                f"{code}: {kind}() cannot stand inside another call or expression. Make it a term "
                f"of its own, and put any transform inside it, as in {kind}(np.log(x))."
            )
    return Call(code, *found[0], constant) if found else None


def _refuse_special(terms: LinearTerms, place: str) -> None:
    for code in (code for term in terms for code in term):
        for _, kind in _special_calls(parse_expression(code)):
            raise OsmeeError(
                f"{code}: {kind}() cannot be used in {place}. Use plain columns there."
            )


def _interaction_advice(term: tuple[str, ...], call: Call) -> str:
    others = [code for code in term if not _special_calls(parse_expression(code))]
    if not others:
        return (
            f"{':'.join(term)}: an interaction between these terms is not supported. Add them with "
            "+, use te() for a surface, or let a curve vary with an exact column through by=."
        )
    other = others[0]
    if other.startswith("mc("):
        return f"{':'.join(term)}: mc() can interact only with exact columns. Add the terms with +."
    advice = {
        "offset": f"Multiply inside it: offset({call.variable} * {other}).",
        "re": f"For a random slope write re({call.variable}, slope={other}).",
    }.get(
        call.kind,
        f"It takes one exact column and no by=, as in {other} * {call.kind}({call.variable}, ...). "
        "For several factors, make one column of their combinations.",
    )
    return f"{':'.join(term)}: {call.kind}() cannot be part of this interaction. {advice}"


def numbered_predictor(call: Call, errors: list[ErrorSpec]) -> int:
    """Number the call's predictor. Terms on one reading share its true value."""
    spec = error_spec(call)
    for number, known in enumerate(errors):
        if known.reading == spec.reading:
            if known != spec:
                raise OsmeeError(
                    f"{spec.label} appears twice with different error options. A reading has one "
                    "true value, so give both terms the same options."
                )
            return number
    errors.append(spec)
    return len(errors) - 1


def check_distinct(labels: list[str]) -> None:
    for label in labels:
        if labels.count(label) > 1:
            raise OsmeeError(f"{label} appears twice in the formula. Keep one.")
