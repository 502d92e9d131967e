"""Run fits in parallel, and keep each outcome so that an interrupted study can resume."""

from __future__ import annotations

import argparse
import hashlib
import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import osmee

HERE = Path(__file__).parents[1]


def _fingerprint() -> str:
    """Of the package's code and the studies', so that no outcome outlives the code that gave it."""
    digest = hashlib.sha256()
    for folder in (Path(osmee.__file__).parent, HERE):
        for path in sorted([*folder.rglob("*.py"), *folder.rglob("*.R")]):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@dataclass(frozen=True)
class Study:
    """Where a study keeps its raw runs and writes its results. A quick one keeps nothing."""

    quick: bool
    jobs: int
    most: int | None
    runs: Path
    results: Path

    @classmethod
    def from_arguments(cls, description: str | None) -> Study:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a smoke run of a few fits")
        parser.add_argument("--jobs", type=int, help="processes (default: all; 1 if quick)")
        parser.add_argument("--most", type=int, help="use at most this many data sets per cell")
        options = parser.parse_args()
        root = Path(tempfile.mkdtemp(prefix="osmee-")) if options.quick else HERE
        script = Path(sys.argv[0])
        name = script.parent.name if script.stem == "__main__" else script.stem
        runs, results = root / "runs" / _fingerprint() / name, root / "results" / name
        for folder in (runs, results):
            folder.mkdir(parents=True, exist_ok=True)
        jobs = options.jobs or (1 if options.quick else -1)
        return cls(options.quick, jobs, options.most, runs, results)

    def replicates(self, full: int, quick: int = 1) -> range:
        return range(quick if self.quick else min(full, self.most or full))

    def run(self, function: Callable[..., dict], tasks: Iterable[dict[str, Any]]) -> pd.DataFrame:
        """One row for each task: its arguments, and what `function` returned for them."""
        path, wanted = self.runs / f"{function.__name__}.jsonl", list(tasks)
        done = {}
        if path.exists():
            lines = path.read_text().splitlines()
            # A run that was killed may have left half a line.
            done = {_key(task): out for task, out in map(json.loads, filter(_whole, lines))}
        todo = [task for task in wanted if _key(task) not in done]
        parallel = Parallel(self.jobs, return_as="generator")
        outcomes = parallel(delayed(_quietly)(function, task) for task in todo)
        with path.open("a", buffering=1) as file:
            for task, outcome in zip(tqdm(todo, disable=None), outcomes, strict=True):
                done[_key(task)] = outcome
                file.write(f"\n{json.dumps([task, outcome])}")
        return pd.DataFrame([task | done[_key(task)] for task in wanted])

    def means(self, function: Callable[..., dict], cells: list[dict], count: int) -> pd.DataFrame:
        """By cell, over `count` replicates. A quick study runs the last cell alone."""
        chosen = cells[-1:] if self.quick else cells
        tasks = [cell | {"replicate": r} for r in self.replicates(count) for cell in chosen]
        by = self.run(function, tasks).drop(columns="replicate").groupby([*cells[0]], sort=False)
        return by.mean().assign(data_sets=by.size())

    def publish(self, name: str, table: pd.DataFrame, show: bool = True) -> None:
        table.to_csv(self.results / f"{name}.csv", float_format="%.4g")
        if show:
            print(f"\n{name}\n{table.to_string(float_format=lambda value: f'{value:.3f}')}")


def _key(task: dict[str, Any]) -> str:
    return json.dumps(task, sort_keys=True)


def _whole(line: str) -> bool:
    return line.endswith("}]")


def _quietly(function: Callable[..., dict], task: dict[str, Any]) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(**task)


def rates(
    study: Study, function: Callable[..., dict], settings: list[dict], count: int, by: list[str]
) -> None:
    tasks = [each | {"replicate": r} for r in study.replicates(count) for each in settings]
    outcomes = study.run(function, tasks).groupby(by)
    table = outcomes.mean(numeric_only=True).drop(columns="replicate")
    study.publish(function.__name__, table.assign(data_sets=outcomes.size()))


def grid_of(**options: tuple) -> list[dict]:
    return [dict(zip(options, values, strict=True)) for values in product(*options.values())]
