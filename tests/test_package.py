"""The package as a whole: imports, global state, progress and memory."""

import ast
import graphlib
import inspect
import io
import os
import re
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
import threadpoolctl
import tqdm

import osmee
from osmee.common import runtime
from osmee.results.contrasts import ContrastResults
from osmee.results.margins import MarginalEffects
from osmee.results.prediction import PredictionResults
from tests.simulate import noisy

ROOT = Path(osmee.__file__).parent
FOLDERS = sorted(each.parent for each in ROOT.glob("*/**/__init__.py"))
#: What each layer may import, beside `common`.
FLOW = {
    "common": set(),
    "datasets": set(),
    "bases": set(),
    "responses": set(),
    "formula": {"bases"},
    "data": {"formula", "bases", "responses"},
    "quadrature": {"data"},
    "first_stage": {"formula", "bases", "data", "quadrature", "responses"},
    "terms": {"formula", "data", "bases", "responses", "quadrature"},
    "solver": {"responses", "quadrature", "terms"},
    "inference": {"responses", "quadrature", "solver"},
}
for outer in ("diagnostics", "fitting", "storage", "results", "api"):
    FLOW[outer] = set(FLOW)
#: Within a layer, a folder imports only from those before it. "" is the layer's own files.
ORDER = {
    "responses": ["", "families", "cox"],
    "data": ["columns", "design", "readings", "outcome", ""],
    "first_stage": [
        *("", "measurement", "exposure", "likelihood", "search"),
        *("fitted", "propagation", "estimators"),
    ],
    "solver": ["", "passes", "smoothing", "iteration"],
    "inference": ["", "predictive"],
    "diagnostics": ["", "of_data", "of_errors", "of_fits"],
    "fitting": ["", "running", "finished"],
    "results": ["tables", "curves", "averages", "plots", "reports", ""],
}


def imported(path):
    """The parts of the name of each of our modules that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("osmee."):
            for name in node.names:
                yield [*node.module.split(".")[1:], name.name]


@pytest.mark.parametrize("layer", [each.name for each in FOLDERS if each.parent == ROOT])
def test_imports_flow_one_way(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for target, *_ in imported(path):
            assert target in {layer, "common", "_version", *FLOW[layer]}, path


@pytest.mark.parametrize("layer", {each.parent.name: 0 for each in FOLDERS if each.parent != ROOT})
def test_imports_flow_one_way_within_a_layer(layer):
    order = ORDER[layer]
    # A layer's own __init__.py is the registry of what its folders hold.
    for path in set((ROOT / layer).rglob("*.py")) - {ROOT / layer / "__init__.py"}:
        place = order.index("" if path.parent.name == layer else path.parent.name)
        for target, inner, *_ in imported(path):
            if target == layer:
                assert order.index(inner if inner in order else "") <= place, path


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda each: each.name)
def test_a_folder_is_small_and_says_where_to_start(folder):
    assert len([*folder.glob("*.py")]) - 1 <= 15
    opening = ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    named = re.findall(r"`([\w/]+\.py)`", opening)
    assert named or folder.name == "datasets"
    assert [name for name in named if not (folder / name).exists()] == []


def test_only_the_table_of_forms_knows_an_error_by_name():
    compared = re.compile(r"""\.error (==|!=|in|not in) [("{]""")
    assert [each.name for each in ROOT.rglob("*.py") if compared.search(each.read_text())] == []


def test_no_docstring_opens_with_a_fragment():
    """These openings cannot be read without the name of what they describe."""
    fragment = re.compile(r"[(`a-z]|(Of|With|Without|For|From|By|At|As|Over|Whether|What|How) ")
    typed = re.compile(r"[\w.]+( or [\w.]+)*: ")  # numpydoc's form for a property
    found = []
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                text = ast.get_docstring(node) or ""
                if fragment.match(text) and not typed.match(text):
                    found.append(f"{path.name}: {node.name}")
    assert found == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path in (each for each in ROOT.rglob("*.py") if each.stem != "__init__"):
        name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_text()))
        imports[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert len([*graphlib.TopologicalSorter(imports).static_order()]) > 200


def test_the_solver_names_no_family_basis_or_error_design():
    allowed = ("osmee.common", "osmee.solver", "osmee.quadrature", "osmee.terms.term")
    interfaces = [
        f"osmee.responses.{name}"
        for name in ("family", "response", "two_moments", "details", "dependence")
    ]
    for path in (ROOT / "solver").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("osmee"):
                assert node.module.startswith((*allowed, *interfaces)), path
        assert not re.search("hazard|baseline|censor|cox", path.read_text(), re.IGNORECASE), path


def test_no_two_modules_share_a_name():
    names = [p.parent.name if p.stem == "__init__" else p.stem for p in ROOT.rglob("*.py")]
    assert len(names) == len(set(names))


@pytest.mark.slow
def test_only_one_layer_words_a_warning():
    for path in ROOT.rglob("*.py"):
        calls = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Call)]
        for call in (n for n in calls if getattr(n.func, "id", "") == "warn"):
            assert all(isinstance(argument, ast.Starred) for argument in call.args), path


def test_the_tests_mirror_the_source():
    here = Path(__file__).parent
    tested = {each.parent.relative_to(here) for each in here.glob("*/**/test_*.py")}
    assert tested - {each.relative_to(ROOT) for each in FOLDERS} == {Path("laws")}
    assert {each.parts[0] for each in tested} >= set(FLOW) - {"datasets"}


def test_public_members_have_docstrings():
    for owner in (osmee.GAM, osmee.GAMResults, PredictionResults, ContrastResults, MarginalEffects):
        for name, member in inspect.getmembers(owner):
            assert name.startswith("_") or member.__doc__, name


@pytest.mark.slow
def test_matplotlib_loads_on_first_use():
    script = "import osmee, sys; print({'matplotlib', 'joblib', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_global_state_is_left_alone(capsys):
    def state():
        threads = [each["num_threads"] for each in threadpoolctl.threadpool_info()]
        return threads, np.geterr(), np.random.get_state()[1].tolist()  # noqa: NPY002

    with threadpoolctl.threadpool_limits(2):
        before = state()
        osmee.gam("y ~ me(w, 0.6, k=6)", noisy(100)).fit(draws=20).bootstrap(2).summary()
        with pytest.raises(osmee.OsmeeError):
            osmee.gam("y ~ me(w, 9)", noisy(100))
        assert state() == before
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_threads_do_not_change_the_result():
    model, fits = osmee.gam("y ~ me(w, 0.6)", noisy(45_000, "poisson"), "poisson"), []
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            fits.append(model.fit())
    assert fits[0].params.equals(fits[1].params)


def test_progress_shows_on_a_terminal(monkeypatch):
    terminal, bar = io.StringIO(), tqdm.tqdm
    monkeypatch.setattr(runtime, "_someone_is_watching", lambda: True)
    monkeypatch.setattr(
        tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0, "file": terminal})
    )
    results = osmee.gam("y ~ me(w, 0.6, k=6)", noisy(100)).fit()
    results.bootstrap(3)
    assert terminal.getvalue().count("iterations: 0it") == 1  # not again for each refit
    assert "bootstrap" in terminal.getvalue()


def test_monte_carlo_makes_no_array_of_rows_by_draws_by_basis():
    model = osmee.gam("y ~ me(w, 0.6)", noisy(300))
    tracemalloc.start()
    model.fit(draws=3000, smoothing={"me(w)": 1})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * 3000 * 40 * 8 / 5


def test_the_wage_data(wages):
    assert wages.shape == (534, 11)
    assert wages.wage.var() == pytest.approx(26.41, abs=0.005)
    assert wages.union.value_counts().to_dict() == {0: 438, 1: 96}


@pytest.mark.slow
def test_concurrent_fits_leave_blas_as_it_was():
    script = """
import osmee, threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
now = lambda: {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
model = osmee.gam("union ~ me(wage, 2)", osmee.datasets.load_wage_union(), "binomial")
before = now()
with ThreadPoolExecutor(3) as pool:
    list(pool.map(lambda _: model.fit(), range(12)))
    assert now() == before == {2}
    with threadpool_limits(1, "blas"):
        assert now() == {1}
"""
    if (os.cpu_count() or 1) < 2:
        pytest.skip("BLAS cannot have two threads here")
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    )


def test_plans_and_reports_in_threads_leave_the_warnings_alone(tmp_path, monkeypatch):
    """Changing the filters is not safe in threads, so the package must never need to."""
    results = osmee.gam("y ~ me(w, 0.6, bs='linear')", noisy(100)).fit()
    changed, original = [], warnings.simplefilter

    def record(action, category=Warning, *others, **options):
        changed.append(category)
        original(action, category, *others, **options)

    monkeypatch.setattr(warnings, "simplefilter", record)
    with joblib.parallel_config(backend="threading"):
        osmee.plan(0.2, n=50, reliability=0.5, reps=20, n_jobs=2)
    results.report(tmp_path / "report.html")
    assert osmee.OsmeeWarning not in changed
