"""Call an R script of this folder on a data frame."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd


def has_r() -> bool:
    return shutil.which("Rscript") is not None


def run_r(script: str, data: pd.DataFrame, *arguments: object, blas: int = 1) -> list[float]:
    """The script gets the path of a CSV file, then `arguments`, and prints numbers.

    `blas` is the number of threads that R's linear algebra may use.
    """
    if not has_r():
        raise SystemExit("This benchmark needs R with mgcv (on Debian: r-cran-mgcv).")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name(script), path, *map(str, arguments)]
        threads = os.environ | {"OPENBLAS_NUM_THREADS": str(blas)}
        output = subprocess.check_output(command, text=True, env=threads)
    return [float(word) for word in output.split()]
