"""Threads, worker processes and progress bars."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from osmee.common.errors import OsmeeError

T = TypeVar("T")

_MAX_THREADS = 4
#: Held by the one thread that has limited BLAS.
_owner = threading.Lock()
_threads = 1
_local = threading.local()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def numerics() -> Iterator[None]:
    """Run with one BLAS thread and quiet floating point, and restore both afterwards.

    A failure of linear algebra becomes an `OsmeeError`.

    Our matrices are small, so BLAS threads only slow them; large problems spread their row
    blocks over the threads that BLAS was allowed. Overflow in a trial step is expected: the
    solver checks for it. Only the thread that set OpenBLAS's limit can restore it, so calls that
    nest or overlap leave it to the first one in.
    """
    global _threads
    with ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            allowed = [library.num_threads for library in _blas().lib_controllers]
            _threads = min(min(allowed, default=1), _MAX_THREADS)
            stack.enter_context(_blas().limit(limits=1))
        stack.enter_context(np.errstate(all="ignore"))
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise OsmeeError(
                f"The fit broke down numerically ({error}). Check for extreme values, a lambda "
                "fixed at 0, or terms that fit the response exactly."
            ) from error


def thread_map(function: Callable[[Any], T], items: Sequence[Any], large: bool) -> Iterator[T]:
    """Apply a function in threads, keeping the order of `items`.

    Sums of the results thus do not depend on the number of threads.
    """
    if not large or _threads == 1:
        yield from map(function, items)
        return

    def quietly(item: Any) -> T:
        with np.errstate(all="ignore"):
            return function(item)

    with ThreadPoolExecutor(_threads) as pool:
        yield from pool.map(quietly, items)


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., object]]:
    """Yield a function to call after each step, or with a number of steps.

    A bar appears after two seconds, if watched.
    """
    if getattr(_local, "quiet", False) or not _someone_is_watching():
        yield lambda steps=1: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, delay=2, leave=False) as bar, _quiet():
        yield bar.update


@contextmanager
def _quiet() -> Iterator[None]:
    before, _local.quiet = getattr(_local, "quiet", False), True
    try:
        yield
    finally:
        _local.quiet = before


def _run_task(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    with numerics(), _quiet():
        return function(*arguments)


def parallel_map(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], label: str, n_jobs: int | None
) -> list[T]:
    """Run independent refits on joblib's active backend, keeping their order."""
    from joblib import Parallel, delayed

    results = []
    with progress(label, len(tasks)) as advance:
        calls = (delayed(_run_task)(function, arguments) for arguments in tasks)
        try:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # some backends can only return everything at once
            parallel = Parallel(n_jobs=n_jobs)
        for result in parallel(calls):
            results.append(result)
            advance()
    return results
