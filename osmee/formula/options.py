"""Read the options of me(), s(), re() and offset()."""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from osmee.common.errors import OsmeeError, check_choice, is_number, show, suggest
from osmee.common.refusals import refuse_pairs
from osmee.formula.forms import FORMS
from osmee.formula.grammar import column_code
from osmee.formula.groupings import refuse_arithmetic
from osmee.formula.pointers import OPTION_POINTERS, second_variable_advice
from osmee.formula.specs import ErrorSpec, GuessSpec, RandomSpec

#: Evaluates an option that is a setting, not data, among the caller's variables.
Constant = Callable[[str], Any]

MARGIN_OPTIONS = ("bs", "k", "by", "period")
SMOOTH_OPTIONS = (*MARGIN_OPTIONS, "degree", "shape", "random")
_NUMBERS = ("k", "degree", "period", "reliability", "cv", "sensitivity", "specificity", "matrix")
_SOURCES = ("sigma_w", "reliability", "replicates", "items", "truth", "reference", "instrument")
#: Each option that describes another, with that other.
_QUALIFIERS = {
    "reference_sd": "reference",
    "sigma_w_se": "sigma_w",
    "reliability_se": "reliability",
}
_SHAPE = ("cv", "error_dist", "lod", "missing", "spread", "upper", "selected")
_LABELLED = ("differential", "truth_prob")
_VISITS = ("group", "time", "occasion")
_ERROR = (*_SOURCES, "error", "x_dist", "given", *_VISITS, *_SHAPE, *_QUALIFIERS, *_LABELLED)
OPTIONS = {"me": (*_ERROR, *SMOOTH_OPTIONS), "s": SMOOTH_OPTIONS, "re": ("slope",), "offset": ()}

#: mc() is not among them, since it stays in the formula as a factor.
_CLASS_OPTIONS = ("sensitivity", "specificity", "matrix", "truth", "given", "group", *_LABELLED)


class Call:
    """This is one special term, with its options checked by name.

    For one `side` of a surface, a setting that is a pair gives that side's part.
    """

    def __init__(
        self, code: str, node: ast.Call, kind: str, constant: Constant, side: int | None = None
    ) -> None:
        self.kind, self._constant, self._side = kind, constant, side
        if not node.args or any(isinstance(argument, ast.Starred) for argument in node.args):
            raise OsmeeError(f"{ast.unparse(node)}: name the column first, as in {kind}(x).")
        self.variable = ast.get_source_segment(code, node.args[0]) or ast.unparse(node.args[0])
        if isinstance(node.args[0], ast.Constant):
            self.variable = data_code(node.args[0])
        self.label = f"{kind}({self.variable})"
        random = any(w.arg == "bs" and ast.unparse(w.value) == "'re'" for w in node.keywords)
        if len(node.args) > (2 if kind == "me" else 1):
            advice = second_variable_advice("re" if random else kind)
            raise OsmeeError(
                f"{self.label}: too many positional arguments in {ast.unparse(node)}. A term "
                f"takes one variable; give options by name. {advice}".strip()
            )
        self._options: dict[str, ast.expr] = {}
        known = OPTIONS.get(kind, _CLASS_OPTIONS if kind == "mc" else MARGIN_OPTIONS)
        named = [("sigma_w", value) for value in node.args[1:]]
        for name, value in named + [(str(word.arg), word.value) for word in node.keywords]:
            if name not in known:
                hint = " Use me() for a predictor measured with error." if name in _ERROR else ""
                hint += " Only s() and me() take it." * (name in SMOOTH_OPTIONS and kind == "te")
                hint += f" {OPTION_POINTERS[name]}" if name in OPTION_POINTERS else ""
                raise OsmeeError(
                    f"{self.label}: unknown option {name}={ast.unparse(value)}."
                    f"{hint or suggest(name, known)} "
                    f"The options of {kind}() are: {', '.join(known) or 'none'}."
                )
            if name in self._options:
                raise OsmeeError(f"{self.label}: the option {name} is repeated. Give it once.")
            self._options[name] = value
        self._options = {
            name: value for name, value in self._options.items() if ast.unparse(value) != "None"
        }

    @property
    def has_options(self) -> bool:
        return bool(self._options)

    @property
    def describes_error(self) -> bool:
        return any(name in _ERROR for name in self._options)

    def has(self, name: str) -> bool:
        return name in self._options

    def data(self, name: str) -> str | None:
        """Read an option that is evaluated on the data. A quoted name stands for that column."""
        return data_code(self._options[name]) if self.has(name) else None

    def identifier(self, name: str) -> str | None:
        """Read an option whose column names things, such as subjects."""
        if (code := self.data(name)) is not None:
            advice = "Make a column with one label for each {b} within each {a}."
            refuse_arithmetic(f"{self.label}: {name}={code}", code, advice)
        return code

    def is_list(self, name: str) -> bool:
        return isinstance(self._options.get(name), ast.List | ast.Tuple)

    def data_list(self, name: str) -> tuple[str, ...]:
        if not self.has(name):
            return ()
        node = self._options[name]
        items = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
        if not items:
            raise OsmeeError(f"{self.label}: {name}=[] is empty. List the columns, as in [w2, w3].")
        return tuple(map(data_code, items))

    def setting(self, name: str, default: Any = None) -> Any:
        if not self.has(name):
            return default
        code = ast.unparse(self._options[name])
        try:
            value = self._constant(code)
            paired = self._side is not None and isinstance(value, tuple | list) and len(value) == 2
            return value[self._side] if paired else value
        except Exception as error:  # the code is the user's, so it may raise anything
            advice = f'; put text in quotes, as in {name}="{code}"' * (
                name not in (*_NUMBERS, *_QUALIFIERS)
            )
            advice += ". For an error that differs by row, give a column as sigma_w" * (
                name == "reliability"
            )
            raise OsmeeError(
                f"{self.label}: {name}={code} cannot be evaluated ({error}). This option is one "
                f"value, not a column{advice}."
            ) from None

    def choice(self, name: str, choices: Sequence[str]) -> str:
        return check_choice(f"{self.label}: {name}", self.setting(name, choices[0]), choices)


def data_code(node: ast.expr) -> str:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return column_code(node.value)
    return ast.unparse(node)


def is_callers(name: str, constant: Constant) -> bool:
    """Tell whether the caller has a function of this name, which then keeps its meaning.

    A class such as another package's Surv is imported for its own use, and does not count.
    """
    try:
        found = constant(name)
    except NameError:
        return False
    provided = str(getattr(found, "__module__", "")).startswith("patsy")
    return callable(found) and not (provided or isinstance(found, type))


def guess_spec(call: Call) -> GuessSpec:
    """Read me(guess, truth=y) on the left of a formula."""
    if others := [
        name for name in OPTIONS["me"] if call.has(name) and name not in ("truth", *_LABELLED)
    ]:
        raise OsmeeError(
            f"{call.label}: a validated response assumes nothing of its error, so it takes no "
            f"{others[0]}=. Write me({call.variable}, truth={call.data('truth')})."
        )
    return GuessSpec(call.variable, str(call.data("truth")), call.data("truth_prob"), False)


def response_spec(call: Call) -> ErrorSpec:
    known = ("sigma_w", "reliability", "items", "replicates", "cv", "lod")
    others = [name for name in OPTIONS["me"] if call.has(name) and name not in known]
    if others or not call.has_options:
        raise OsmeeError(
            f"{call.label}: a response takes only the size of its error and a detection limit"
            f"{f', not {others[0]}=' if others else ''}. Write me({call.variable}, sigma_w=se), or "
            "give reliability=, items=, replicates= or cv=, with lod= for upper limits. If its "
            "true value is known in some rows, give truth=."
        )
    features = {f"{name}=": call.has(name) for name in known}
    features |= {f"a response's {name}=": call.has(name) for name in known}
    refuse_pairs(features | {"an asymmetric error bar": call.is_list("sigma_w")}, call.label)
    _source(call)
    spec = ErrorSpec(
        reading=call.variable,
        sigma_w=call.data("sigma_w"),
        reliability=_reliability(call),
        items=_items(call),
        replicates=call.data_list("replicates"),
        cv=_cv(call),
        lod=call.data("lod"),
        bars=_bars(call),
    )
    if len(set(spec.reading_names)) < len(spec.reading_names):
        raise OsmeeError(f"{call.label}: a column is repeated in replicates=. List each once.")
    return spec


def random_spec(call: Call) -> RandomSpec:
    advice = "Write re({a}) + re({b}) for crossed groups, and re({a}:{b}) for their combinations."
    refuse_arithmetic(call.label, call.variable, advice)
    tree = ast.parse(call.variable, mode="eval").body
    parts = tuple(map(data_code, tree.elts)) if isinstance(tree, ast.Tuple) else ()
    return RandomSpec(":".join(parts) or call.variable, call.data("slope"), parts)


def _source(call: Call) -> str | None:
    """Name the one option that sets the error's variance, if there is one."""
    sources = [name for name in _SOURCES if call.has(name)]
    if len(sources) > 1:
        given = " and ".join(f"{name}={call.data(name)}" for name in sources)
        raise OsmeeError(f"{call.label}: {given} each set the error variance. Keep only one.")
    return sources[0] if sources else None


def error_spec(call: Call) -> ErrorSpec:
    if not _source(call) and not any(map(call.has, ("group", "cv", "lod", "upper"))):
        raise OsmeeError(
            f"{call.label}: sigma_w is missing. State the error SD, as in me({call.variable}, "
            "sigma_w=2), or give reliability=, replicates= or truth=. If a subject's readings are "
            f"in rows, name its column as group=. For an exact predictor use s({call.variable})."
        )
    error = call.choice("error", [*FORMS])
    spec = ErrorSpec(
        reading=call.variable,
        sigma_w=call.data("sigma_w"),
        reliability=_reliability(call),
        items=_items(call),
        replicates=call.data_list("replicates"),
        truth=call.data("truth"),
        error=error,
        x_dist=_x_dist(call),
        given=covariate_terms(call, "given"),
        group=call.identifier("group"),
        spread=covariate_terms(call, "spread"),
        cv=_cv(call),
        error_dist=call.choice("error_dist", ("auto", "normal", "t", "laplace")),
        lod=call.data("lod"),
        missing=call.choice("missing", ("drop", "keep")),
        reference=call.data_list("reference"),
        reference_sd=_qualifier(call, "reference_sd"),
        instrument=call.data_list("instrument"),
        sigma_w_se=_qualifier(call, "sigma_w_se"),
        reliability_se=_qualifier(call, "reliability_se"),
        upper=call.data("upper"),
        selected=_selected(call),
        differential=is_differential(call),
        bars=_bars(call),
        time=call.data("time"),
        occasion=_occasion(call),
        truth_prob=call.data("truth_prob"),
    )
    if spec.time and not spec.group:
        raise OsmeeError(f"{call.label}: time= follows each subject, so name them in group= too.")
    _refuse_options(call)
    if not spec.form.is_measured and not call.has("sigma_w"):
        raise OsmeeError(f'{call.label}: error="berkson" needs sigma_w, the SD of x around w.')
    if spec.reliability_se and spec.reliability == 1:
        raise OsmeeError(f"{call.label}: reliability=1 is exact, so drop reliability_se=.")
    names = [*spec.reading_names, *spec.reference, *spec.instrument, *filter(None, [spec.truth])]
    if len(set(names)) < len(names):
        raise OsmeeError(f"{call.label}: a column is repeated among {names}. List each once.")
    return spec


def is_differential(call: Call) -> bool:
    if not isinstance(wanted := call.setting("differential", False), bool | np.bool_):
        raise OsmeeError(f"{call.label}: differential={show(wanted)} must be True or False.")
    if wanted and not call.has("truth"):
        raise OsmeeError(
            f"{call.label}: only validated rows can show how a reading depends on the response, so "
            "differential=True needs truth=."
        )
    if call.has("truth_prob") and not call.has("truth"):
        raise OsmeeError(
            f"{call.label}: truth_prob= is each row's chance of having a true value, so it needs "
            "truth= too."
        )
    return bool(wanted) or call.has("truth_prob")


def _reliability(call: Call) -> float | None:
    reliability = call.setting("reliability")
    if call.has("reliability") and not (is_number(reliability) and 0 < reliability <= 1):
        raise OsmeeError(
            f"{call.label}: reliability={show(reliability)} must be above 0 and at most 1. It is "
            "the share of the readings' variance that is true, such as 0.8."
        )
    return None if reliability is None else float(reliability)


def _items(call: Call) -> tuple[str, ...]:
    items = call.data_list("items")
    if call.has("items") and not 2 <= len(set(items)) == len(items):
        raise OsmeeError(
            f"{call.label}: items={call.data('items')} must list two or more columns, each once."
        )
    return items


def _occasion(call: Call) -> str | bool | None:
    wanted = call.setting("occasion", False)
    if not isinstance(wanted, bool | np.bool_):
        return covariate_terms(call, "occasion")
    if wanted and not call.has("replicates"):
        raise OsmeeError(
            f"{call.label}: occasion=True gives each column of replicates= its own mean. For "
            'readings in rows, give the terms that shift them, as in occasion="C(visit)".'
        )
    return bool(wanted) or None


def _bars(call: Call) -> tuple[str, ...]:
    if not call.is_list("sigma_w"):
        return ()
    if len(bars := call.data_list("sigma_w")) != 2:
        raise OsmeeError(
            f"{call.label}: sigma_w={call.data('sigma_w')} must be one SD or column, or the pair "
            "(below, above) of an asymmetric error bar."
        )
    return bars


def _selected(call: Call) -> tuple[float, float] | None:
    if (ends := call.setting("selected")) is None:
        return None
    if isinstance(ends, tuple | list) and len(ends) == 2:
        low, high = (
            side * np.inf if end is None else end for side, end in zip((-1, 1), ends, strict=True)
        )
        if is_number(low) and is_number(high) and low < high and np.isfinite([low, high]).any():
            return float(low), float(high)
    raise OsmeeError(
        f"{call.label}: selected={show(ends)} must be the range in which readings were kept, such "
        "as (140, None) or (18, 65)."
    )


def _refuse_options(call: Call) -> None:
    error = call.choice("error", [*FORMS])
    # These say of an assigned value what is so anyway.
    plain = {"given": "1", "spread": "1", "error_dist": "normal", "missing": "drop"}
    idle = {"cv": 0, "occasion": False} | ({} if FORMS[error].is_measured else plain)
    if call.has("time"):
        idle |= {"x_dist": "normal", "error_dist": "normal", "spread": "1"}
    features: dict[str, object] = {
        f"{name}=": call.has(name) and not (name in idle and call.setting(name) == idle[name])
        for name in _ERROR
    }
    features |= {
        f'error="{error}"': True,
        "differential=True": "truth_prob=" if call.has("truth_prob") else is_differential(call),
        "an asymmetric error bar": call.is_list("sigma_w"),
        "a stated distribution of x": not isinstance(call.setting("x_dist", ""), str),
        "a spread that varies": call.setting("spread", "1") != "1",
    }
    refuse_pairs(features, call.label)


def _qualifier(call: Call, name: str) -> float | None:
    if (value := call.setting(name)) is None:
        return None
    if not call.has(_QUALIFIERS[name]):
        raise OsmeeError(f"{call.label}: {name}= describes {_QUALIFIERS[name]}=. Give that too.")
    if not (is_number(value) and 0 <= value < np.inf) or (name == "reference_sd" and value == 0):
        advice = " For an exact reference use truth=." * (name == "reference_sd")
        raise OsmeeError(f"{call.label}: {name}={show(value)} must be one positive number.{advice}")
    return float(value)


def covariate_terms(call: Call, name: str) -> str | None:
    text = call.setting(name)
    if not (text is None or (isinstance(text, str) and text.strip() and "~" not in text)):
        raise OsmeeError(
            f"{call.label}: {name}={show(text)} must be terms in quotes, such as "
            f'{name}="age + sex" or {name}="1".'
        )
    return text


def _cv(call: Call) -> float | None:
    if (cv := call.setting("cv")) is None:
        return None
    if not (is_number(cv) and 0 <= cv < 2):
        raise OsmeeError(
            f"{call.label}: cv={show(cv)} must be the error SD as a share of the true value, from "
            "0 to under 2. For 20%, write cv=0.2."
        )
    return float(cv)


def _x_dist(call: Call) -> Any:
    x_dist = call.setting("x_dist", "auto")
    if isinstance(x_dist, str):
        return x_dist
    if not isinstance(getattr(x_dist, "dist", None), stats.rv_continuous):
        raise OsmeeError(
            f"{call.label}: x_dist={call.data('x_dist')} must be a name such as 'flexible', or "
            "a frozen continuous scipy distribution such as scipy.stats.gamma(2, scale=4)."
        )
    return x_dist
