"""Passes over a sample's chunks, in turn or on threads, and a count of steps for a progress bar."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import numpy as np

from .sample import Sample

Result = TypeVar("Result")


class _Workers(NamedTuple):
    executor: ThreadPoolExecutor | None = None
    n_threads: int = 1
    on_step: Callable[[], object] | None = None


_workers: ContextVar[_Workers | None] = ContextVar("workers", default=None)


@contextmanager
def workers(n_threads: int, on_step: Callable[[], object] | None = None) -> Iterator[None]:
    """Within this, passes use this many threads, and each EM step calls ``on_step``."""
    with ThreadPoolExecutor(n_threads) as executor:
        token = _workers.set(_Workers(executor if n_threads > 1 else None, n_threads, on_step))
        try:
            yield
        finally:
            _workers.reset(token)


def count_step() -> None:
    on_step = (_workers.get() or _Workers()).on_step
    if on_step is not None:
        on_step()


def over_chunks(function: Callable[[Sample], Result], chunks: list[Sample]) -> Iterator[Result]:
    """The function of each chunk, in order. So no sum depends on the number of threads."""
    executor, n_threads, _ = _workers.get() or _Workers()
    if executor is None or len(chunks) == 1:
        yield from map(function, chunks)
        return
    errors = np.geterr()

    def call(chunk: Sample) -> Result:
        with np.errstate(**errors):
            return function(chunk)

    # Only a few chunks run ahead, so that results do not pile up in memory.
    running: deque[Future[Result]] = deque()
    for chunk in chunks:
        running.append(executor.submit(call, chunk))
        if len(running) > 2 * n_threads:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
