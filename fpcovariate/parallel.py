"""Independent tasks through joblib, with a progress bar and reproducible arithmetic."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

from fpcovariate.settings import Settings

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_lock = threading.Lock()
# A thread's id for each `single_threaded_blas` it is in, and the settings that the first found.
_holders: list[int] = []
_found: list[int] = []


@cache
def _blas_pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(pool: Any, count: int) -> None:
    pool.set_num_threads(count)
    # threadpoolctl 3.8 ignores every other thread until this one gives up control.
    if hasattr(pool, "clear_controlling_thread"):
        pool.clear_controlling_thread()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and restore its setting when the last holder leaves.

    Our matrices are small, so BLAS threads cost more than they save, and one thread makes
    sums round alike whatever `n_jobs` is.
    """
    thread = threading.get_ident()
    with _lock:
        if not _holders:
            _found[:] = [pool.num_threads for pool in _blas_pools()]
        if thread not in _holders:
            for pool in _blas_pools():
                _set_threads(pool, 1)
        _holders.append(thread)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(thread)
            for pool, count in zip(_blas_pools(), _found, strict=True):
                # The other libraries may keep a setting for each thread, which only it can undo.
                shared = pool.internal_api == "openblas" and pool.threading_layer != "openmp"
                if not _holders or not (shared or thread in _holders):
                    _set_threads(pool, count)


def _call(function: Callable[[_Item], _Result], item: _Item) -> _Result:
    with single_threaded_blas():
        return function(item)


def run_tasks(
    function: Callable[[_Item], _Result], items: Sequence[_Item], settings: Settings, label: str
) -> list[_Result]:
    """`[function(item) for item in items]` on joblib's active back end."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    n_jobs = settings.n_jobs
    # `n_jobs=1` is the default, so it yields to a back end that the caller has configured.
    backend, configured = get_active_backend()
    ordered = {"return_as": "generator"} if backend.supports_return_generator else {}
    workers = Parallel(n_jobs=configured if n_jobs == 1 else n_jobs, **ordered)
    results = workers(delayed(_call)(function, item) for item in items)
    return list(with_progress(results, settings, label, len(items)))


def with_progress(
    steps: Iterable[_Item], settings: Settings, label: str, total: int | None = None
) -> Iterable[_Item]:
    """With `progress=None` the bar appears only in a terminal or notebook, after two seconds."""
    notebook, progress = "ipykernel" in sys.modules, settings.progress
    if progress or (progress is None and (notebook or (sys.stderr and sys.stderr.isatty()))):
        from tqdm import tqdm

        delay = 0.0 if progress else 2.0
        steps = tqdm(steps, desc=label, total=total, delay=delay, leave=bool(progress))
    return steps
