"""Where batches run: here, on threads, or on an executor's processes. Results keep their order."""

import os
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from rarely._deadline import awaited
from rarely._summary import Batch, Summary

Draw: TypeAlias = Callable[[np.random.Generator, int], Batch]
Task: TypeAlias = tuple[np.random.SeedSequence, int]  # a stream, and a number of samples

_SMALL = 2**16  # bytes: a draw function below this size travels with every task
_RECOUNT = 0.1  # seconds between counts of the workers
_PATIENCE = 30  # seconds to wait for tasks that are no longer needed
_REMEMBERED = 4  # draw functions that a process of a pool keeps
_draws: dict[str, Draw] = {}
_draws_lock = threading.Lock()


def summarise(draw: Draw, seed: np.random.SeedSequence, size: int) -> Summary:
    """Draw one batch on the stream of `seed`."""
    return Summary.of(draw(np.random.Generator(np.random.SFC64(seed)), size))


def summaries(
    draw: Draw, tasks: Iterable[Task], workers: int | Executor
) -> Generator[Summary, None, None]:
    """The summary of each task in turn. Closing the generator cancels what is still queued."""
    if workers == 1:
        yield from (summarise(draw, *task) for task in tasks)
        return
    with executor_of(workers) as executor:
        if isinstance(executor, ThreadPoolExecutor):
            yield from _in_order(executor, tasks, summarise, draw)
        elif len(payload := cloudpickle.dumps(draw)) < _SMALL:
            yield from _in_order(executor, tasks, _work, uuid.uuid4().hex, payload)
        else:
            yield from (_on_dask if _dask_client(executor) else _remote)(payload, tasks, executor)


@contextmanager
def executor_of(workers: int | Executor) -> Iterator[Executor]:
    """The user's own executor, or so many threads, which are not waited for at the end."""
    if isinstance(workers, Executor):
        yield workers
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def worker_count(executor: Executor) -> int:
    """How many tasks can run at once. The `Executor` interface has no word for it."""
    if client := _dask_client(executor):
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _dask_client(executor: Executor) -> Any:
    """The client behind an executor of Dask's; None for any other."""
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _in_order(
    executor: Executor, tasks: Iterable[Task], *call: Any, redo: Any = None
) -> Generator[Summary, None, None]:
    """Submit `call` with each task, keeping two in flight for each worker.

    A task that gives None is passed to `redo`.
    """
    pending: deque[tuple[Task, Future[Any]]] = deque()

    def oldest() -> Summary:
        task, future = pending[0]
        summary = awaited(future)
        pending.popleft()
        return redo(*task) if summary is None else summary

    width = worker_count(executor)
    counted = time.monotonic()
    try:
        for task in tasks:
            pending.append((task, executor.submit(*call, *task)))
            while len(pending) > 2 * width:
                yield oldest()
                if time.monotonic() > counted + _RECOUNT:  # a cluster may grow or shrink
                    width = worker_count(executor)
                    counted = time.monotonic()
        while pending:
            yield oldest()
    except (GeneratorExit, Exception):
        if _dask_client(executor):  # it logs a traceback if a task ends as it is cancelled
            wait([future for _, future in pending], timeout=_PATIENCE)
        raise
    finally:
        for _, future in pending:
            future.cancel()


def _on_dask(
    payload: bytes, tasks: Iterable[Task], executor: Any
) -> Generator[Summary, None, None]:
    """A large draw function is a task's result, which Dask moves to where it is needed.

    Unlike what `scatter` sends, that waits for a first worker, and outlives one that dies.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        options = executor._kwargs | {"pure": False}  # those that say which workers may run it
        held = executor._client.submit(cloudpickle.loads, payload, **options)
    try:
        yield from _in_order(executor, tasks, summarise, held)
    finally:
        held.release()


def _remote(
    payload: bytes, tasks: Iterable[Task], executor: Executor
) -> Generator[Summary, None, None]:
    """Tasks name a large draw function by a key; a worker that lacks it is sent it."""
    key = uuid.uuid4().hex
    for future in [executor.submit(_work, key, payload) for _ in range(worker_count(executor))]:
        future.result()

    def redo(*task: Any) -> Any:
        # The worker may have been sent the function since it turned this task down.
        summary = executor.submit(_work, key, None, *task).result()
        return summary or executor.submit(_work, key, payload, *task).result()

    yield from _in_order(executor, tasks, _work, key, None, redo=redo)


def _work(key: str, payload: bytes | None, *task: Any) -> Summary | None:
    """On a worker: remember a draw function by its key, and do the task if it has the function."""
    with _draws_lock:
        if payload and key not in _draws:
            _draws[key] = cloudpickle.loads(payload)
            for old in list(_draws)[:-_REMEMBERED]:
                del _draws[old]
        draw = _draws.get(key)
    return summarise(draw, *task) if draw and task else None
