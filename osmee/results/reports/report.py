"""One HTML file that holds a whole analysis, and asks nothing of the network."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable
from functools import cache, partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError
from osmee.diagnostics.warn import held_warnings
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.scales import Scale
from osmee.results.curves.claims import claims_of
from osmee.results.curves.traces import variable_code
from osmee.results.tables.ratios import ratio_name
from osmee.results.tables.survival import plotted_times

_HEADINGS = {
    "se": "SE",
    "lower": "95% CI, lower",
    "upper": "95% CI, upper",
    "naive_mean": "mean of readings",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em;
  color: #1a1a1a; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #bbb; margin-top: 1.8em }
h2, h3 { break-after: avoid }
table { border-collapse: collapse; margin: 1em 0; font-size: 13px; break-inside: avoid;
  font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 0.6em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child, .words tr > :last-child { text-align: left }
img { max-width: 100%; break-inside: avoid }
.note { color: #555 }
@media print { body { margin: 0; max-width: none; font-size: 10pt } table { font-size: 8pt } }
"""


def write_report(results: Any, fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the report of a fit. `results` is the `GAMResults` of `fitted`."""
    if not Path(path).parent.is_dir() or Path(path).is_dir():
        raise OsmeeError(f"The report cannot be written to {path}. Name a file in a folder.")
    formula, ratio = fitted.setup.inputs.formula, ratio_name(fitted.estimate.family)
    exp = ratio != "ratio"
    further = ["distribution", "scenario"] * bool(formula.errors)
    body = [f"<h1>Report of a fit</h1><p><code>{escape(formula.text)}</code></p><h2>Methods</h2>"]
    body += [f"<p>{escape(part)}</p>" for part in results.methods(further).split("\n\n")]
    body += ["<h2>Estimates</h2>", _part(lambda: results.summary(exp=exp).as_html())]
    original = _has_original_units(fitted)
    draw = partial(results.plot, original=[*original.values()] == [True])
    body += ["<h2>Curves</h2>", _part(lambda: _image(draw(), "The fitted terms"))]
    for label in dict.fromkeys(formula.smooths[c.smooth].label for c in fitted.columns.curves):
        kind = ratio if exp else "difference"
        body += [f"<h3>{escape(label)}: {kind} by quartile, against the lowest</h3>"]
        body += [_part(partial(_quartiles, results, label, exp, kind, original[label]))]
    for label in (spec.label for spec in formula.errors):
        body += [f"<h2>The true value behind {escape(label)}</h2>"]
        body += [_part(partial(_distribution, results, label, original[label]))]
        body += [_part(partial(_scenario, results, fitted, label, original[label]))]
    for spec in formula.latent:
        body += [f"<h2>Sensitivity to the size of the error in {escape(spec.label)}</h2>"]
        body += _sensitivity(results, spec.label)
    if formula.errors:
        body += ["<h2>Robustness to the model of the error</h2>"]
        body += [
            _part(partial(_robustness, results, fitted, spec.label, exp)) for spec in formula.errors
        ]
    body += ["<h2>Checks of the assumptions</h2>", _part(lambda: _checks(results.check()))]
    body += ["<h2>Diagnostics</h2>"]
    body += [_part(lambda: _image(results.plot_diagnostics(), "Diagnostic plots"))]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(formula.text)}</title><style>{_STYLE}</style>"
    )
    page = ['<!DOCTYPE html>\n<html lang="en">', f"<head>{head}</head>", "<body>", *body]
    Path(path).write_text("\n".join([*page, "</body></html>\n"]), encoding="utf-8")


def _has_original_units(fitted: Fitted) -> dict[str, bool]:
    """Tell, by term, whether its variable is a transformation such as a log, to be undone."""
    smooths, curves = fitted.setup.inputs.formula.smooths, fitted.columns.variables
    scales = {smooths[c.smooth].label: Scale.inside(variable_code(fitted, c)) for c in curves}
    return {smooth.label: False for smooth in smooths} | {
        label: scale.function is not None for label, scale in scales.items()
    }


def _part(make: Callable[[], str]) -> str:
    """Give one part's HTML and any warnings, or the reason why this model has no such part."""
    with held_warnings() as caught:
        try:
            made = make()
        except OsmeeError as error:
            return f'<p class="note">Not shown: {escape(str(error))}</p>'
    notes = dict.fromkeys(caught)
    return made + "".join(f'<p class="note">Warning: {escape(note)}</p>' for note in notes)


def _quartiles(results: Any, label: str, exp: bool, kind: str, original: bool) -> str:
    frame = results.categories(label, exp=exp, original=original).rename(lambda number: number + 1)
    names = {"bin": "quartile", "low": "from", "high": "to", "fit": kind}
    return _table(frame.reset_index().rename(columns=names))


def _distribution(results: Any, label: str, original: bool) -> str:
    found = results.distribution(label, original=original)
    picture = _image(found.plot(), f"The distribution of the true value behind {label}")
    return picture + _table(found.quantiles().reset_index().rename(columns={"q": "quantile"}))


def _scenario(results: Any, fitted: Fitted, label: str, original: bool) -> str:
    """Write the report's scenario. In a Cox model it is half way to the last event."""
    median = results.distribution(label, original=original).quantiles(0.5)["estimate"].item()
    time, when = None, ""
    if fitted.setup.inputs.formula.survival:
        times = plotted_times(fitted)
        time = times[len(times) // 2]
        when = (
            f", for the risk by {time:.4g}"
            if isinstance(time, float)
            else f", for the risk by {time}"
        )
    frame = results.scenario(label, lambda x: np.minimum(x, median), times=time, original=original)
    heading = f"<h3>If no true value were above the median, {median:.4g}{escape(when)}</h3>"
    return heading + _table(frame.rename_axis([*frame.index.names[:-1], ""]).reset_index())


def _sensitivity(results: Any, label: str) -> list[str]:
    varied = cache(lambda: results.sensitivity(term=label))

    def table() -> str:
        frame = varied().to_frame()
        of_term = [name for name in frame if label in name]
        facts = list(frame.columns[: frame.columns.get_loc("converged") + 1])
        return _table(frame[[*facts, *of_term, "note"]], "words")

    parts = [_part(table), _part(lambda: _image(varied().plot(), f"Refits of {label}"))]
    return list(dict.fromkeys(parts))


def _robustness(results: Any, fitted: Fitted, term: str, exp: bool) -> str:
    found = results.robustness(claims_of(fitted, term)[0].label)
    notes = "".join(f'<p class="note">{escape(f"{k}: {v}")}</p>' for k, v in found.notes.items())
    picture = _image(found.plot(exp=exp), f"{term} under each model of the error")
    table = _table(found.to_frame(exp=exp).drop(columns="naive"))
    return f"<p>{escape(found.sentence(exp=exp))}</p>{table}{picture}{notes}"


def _checks(frame: pd.DataFrame) -> str:
    words = {
        "ok": frame.ok.map({True: "yes", False: "NO"}),
        "advice": frame.advice.mask(frame.ok, ""),
    }
    return _table(frame.assign(**words).reset_index(), "words")


def _table(frame: pd.DataFrame, kind: str | None = None) -> str:
    options = {"index": False, "na_rep": "", "border": 0, "classes": kind}
    frame = frame.rename(columns=_HEADINGS)
    return str(frame.to_html(float_format="{:.3g}".format, **options))


def _image(figure: Any, description: str) -> str:
    import matplotlib.pyplot as plt

    picture = io.BytesIO()
    try:
        figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    finally:
        plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    width = round(96 * figure.get_figwidth())
    return f'<img alt="{escape(description)}" width="{width}" src="{source}">'
