"""Independent tasks through joblib, with a progress bar and reproducible arithmetic."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_SECONDS_BEFORE_BAR = 2.0
_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and restore its setting when the last holder leaves.

    Our matrices are small, so BLAS threads cost more than they save, and one thread makes
    sums round alike whatever `n_jobs` is.
    """
    with _lock:
        _limits.append(None if _limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def _call(function: Callable[[_Item], _Result], item: _Item) -> _Result:
    with single_threaded_blas():
        return function(item)


def run_tasks(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    *,
    n_jobs: int,
    progress: bool | None,
    label: str,
) -> list[_Result]:
    """`[function(item) for item in items]` on joblib's active back end.

    With `progress=None` the bar appears only in a terminal or notebook, once work runs long.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    # `n_jobs=1` is the default, so it yields to a back end that the caller has configured.
    backend, configured = get_active_backend()
    ordered = {"return_as": "generator"} if backend.supports_return_generator else {}
    workers = Parallel(n_jobs=configured if n_jobs == 1 else n_jobs, **ordered)
    results = workers(delayed(_call)(function, item) for item in items)
    notebook = "ipykernel" in sys.modules
    if progress or (progress is None and (notebook or (sys.stderr and sys.stderr.isatty()))):
        from tqdm import tqdm

        delay = 0.0 if progress else _SECONDS_BEFORE_BAR
        results = tqdm(results, desc=label, total=len(items), delay=delay, leave=bool(progress))
    return list(results)
