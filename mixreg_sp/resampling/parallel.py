"""The one way in which the package runs many fits: joblib, with a progress bar."""

from __future__ import annotations

import numbers
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from ..core.passes import workers
from ..exceptions import SpecificationError
from ..inputs.options import check_flag

Task = TypeVar("Task")
Result = TypeVar("Result")

SECONDS_BEFORE_BAR = 2.0


def check_workers(n_jobs: int | None, progress: bool | None) -> None:
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise SpecificationError(
            f"n_jobs must be a number of workers, -1 for every core, or None; not {n_jobs!r}."
        )
    if progress is not None:
        check_flag("progress", progress)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _call(function: Callable[[Task], Result], task: Task) -> Result:
    # BLAS rounds differently with more threads, so one thread keeps results reproducible.
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"), workers(1):
        return function(task)


def _someone_watches() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def one_large_fit(
    n_jobs: int | None, progress: bool | None, label: str = "Fitting"
) -> Iterator[None]:
    """Spread one fit's chunks over threads, and count its EM steps once it has taken a while."""
    n_threads = n_jobs or 1
    if n_threads < 0:
        n_threads = max((os.cpu_count() or 1) + 1 + n_threads, 1)
    shown = _someone_watches() if progress is None else progress
    due, steps, bar = time.monotonic() + (0 if progress else SECONDS_BEFORE_BAR), 0, None

    def on_step() -> None:
        nonlocal steps, bar
        steps += 1
        if bar is not None:
            bar.update()
        elif time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(desc=label, unit=" EM steps", initial=steps, leave=bool(progress))

    try:
        with workers(n_threads, on_step if shown else None):
            yield
    finally:
        if bar is not None:
            bar.close()


def _refuse_unpicklable(call: Any) -> None:
    """joblib would wait for ever for a task that Dask cannot send."""
    try:
        cloudpickle.dumps(call)
    except Exception as error:  # It holds the user's own objects.
        raise SpecificationError(
            f"The work cannot be sent to the cluster ({error}). If the formula calls a function "
            "of yours, compute that term as a column of the table."
        ) from error


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    label: str,
    n_jobs: int | None,
    progress: bool | None,
) -> Iterator[Result]:
    """Yield ``function(task)`` in order. Tasks carry their own seeds, so n_jobs changes none.

    ``n_jobs=None`` is one worker, or whatever ``joblib.parallel_config`` has set.
    """
    # Imported here, so that a plain fit does not wait for them.
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend
    from tqdm import tqdm

    check_workers(n_jobs, progress)
    calls = [delayed(_call)(function, task) for task in tasks]
    if calls and n_jobs != 1 and type(get_active_backend()[0]).__name__.startswith("Dask"):
        _refuse_unpicklable(calls[0])
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # This backend returns only whole lists.
        pool = Parallel(n_jobs=n_jobs)
    bar = tqdm(
        total=len(tasks),
        desc=label,
        disable=not (_someone_watches() if progress is None else progress),
        delay=0 if progress else SECONDS_BEFORE_BAR,
        leave=bool(progress),
    )
    # Closing joblib's generator stops the workers, on Ctrl-C as on an error.
    with bar, closing(result for result in pool(calls)) as results:
        for result in results:
            bar.update()
            yield result
