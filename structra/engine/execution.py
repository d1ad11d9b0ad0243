"""Run a pure function on numbered chunks: on threads, on any `concurrent.futures.Executor`, or on Dask."""

import collections
import contextlib
import itertools
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from typing import Any, TypeVar

from structra.errors import StructraError, show
from structra.validators import Whole

T = TypeVar("T")

SMALL_ARRAY = 5_000
_CHUNKS_PER_WORKER = 2
QUIET_SECONDS = 1.5
_POLL_SECONDS = 0.2

_this_thread = threading.local()
# In a worker process: the jobs that it has been sent, latest last.
_jobs: dict[str, tuple[Callable[[Any, int], Any], Any]] = {}
_jobs_lock = threading.Lock()
_JOBS_KEPT = 2


class _JobNotHere:
    """A worker's answer when it has not yet been sent the job."""


class _FirstChunk(Exception):
    """Ends a verb that was called only for its checks."""


@contextlib.contextmanager
def watched_by(watcher: Callable[[int, int], None]) -> Iterator[None]:
    """In place of a bar, this thread's runs call `watcher(chunks done, chunks)`, first with 0."""
    outer, _this_thread.watcher = getattr(_this_thread, "watcher", None), watcher
    try:
        yield
    finally:
        _this_thread.watcher = outer


@contextlib.contextmanager
def until_first_chunk() -> Iterator[None]:
    """Leave the block where it would draw scenarios. By then a verb has refused all that it can foresee."""

    def stop(*_: int) -> None:
        raise _FirstChunk

    with contextlib.suppress(_FirstChunk), watched_by(stop):
        yield


def stop_if_cancelled() -> None:
    """End a long chunk early if nobody waits for it any more, as after Ctrl-C."""
    if getattr(_this_thread, "cancelled", None) and _this_thread.cancelled.is_set():
        raise CancelledError


def in_turn(is_small: bool) -> contextlib.AbstractContextManager[Any]:
    """For a stretch of many NumPy operations, which a run's threads take one at a time if its arrays are small.

    NumPy lets go of the interpreter in each operation. On small arrays, threads spend longer in handing it back and
    forth than they gain, so the others are better off asleep, or in a compiled loop.
    """
    return (getattr(_this_thread, "turn", None) if is_small else None) or contextlib.nullcontext()


def check_execution(owner: str, workers: int | None, executor: Any) -> None:
    """Refuse a bad `workers` or `executor` before any work is done."""
    if workers is not None:
        Whole(1, 100_000).check(owner, "workers", workers)
    if executor is not None and not isinstance(executor, Executor) and not _is_dask(executor):
        raise StructraError(
            f"{owner}: executor is {show(executor)}; it must be a concurrent.futures.Executor or a Dask Client."
        )


def chunk_rows(chunk: int, chunk_size: int, scenarios: int) -> slice:
    """A chunk's scenarios among all of them."""
    return slice(chunk * chunk_size, min((chunk + 1) * chunk_size, scenarios))


def map_chunks(
    function: Callable[[Any, int], T], payload: Any, count: int, *, workers: int | None = None, executor: Any = None
) -> Iterator[T]:
    """Yield `function(payload, index)` for each index below `count`, in order.

    At most two chunks per worker are under way. `workers` defaults to the cores, or to the executor's size. Other
    processes are sent `payload` once, not with each chunk. A long run shows a bar at a terminal or in a notebook.
    """
    check_execution("The run", workers, executor)
    with contextlib.ExitStack() as cleanup:
        advance = _progress(count, cleanup)
        if executor is None and (count == 1 or (workers or _cores()) == 1):
            for index in range(count):
                yield function(payload, index)
                advance()
            return
        workers = workers or _size(executor)
        if executor is None:
            executor = ThreadPoolExecutor(workers, thread_name_prefix="structra")
            cleanup.callback(executor.shutdown, wait=False)
        submit = _submitter(function, payload, executor, cleanup)
        pending: collections.deque[Any] = collections.deque()
        cleanup.callback(lambda: [future.cancel() for future in pending])
        for index in range(count):
            for ahead in range(index + len(pending), min(index + _CHUNKS_PER_WORKER * workers, count)):
                pending.append(submit(ahead, ahead < workers))
            result = _wait(pending[0])
            if isinstance(result, _JobNotHere):
                pending[0] = submit(index, True)
                result = _wait(pending[0])
            pending.popleft()
            yield result
            advance()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def _size(executor: Any) -> int:
    if _is_dask(executor):
        return sum(executor.nthreads().values()) or _cores()
    return getattr(executor, "_max_workers", None) or _cores()


def _wait(future: Any) -> Any:
    # A wait without a time limit cannot be interrupted on Windows.
    while True:
        try:
            return future.result(timeout=_POLL_SECONDS)
        except TimeoutError:
            if future.done():
                return future.result()


def _submitter(
    function: Callable[[Any, int], Any], payload: Any, executor: Any, cleanup: contextlib.ExitStack
) -> Callable[[int, bool], Any]:
    """A function of a chunk's index, and of whether to send the job along, that returns a future."""
    if isinstance(executor, ThreadPoolExecutor):
        cancelled, turn = threading.Event(), threading.RLock()
        cleanup.callback(cancelled.set)
        return lambda index, _: executor.submit(_run_on_thread, function, payload, index, cancelled, turn)

    import cloudpickle  # Unlike pickle, it carries classes that were defined in a script or a notebook.

    try:
        token, job = uuid.uuid4().hex, cloudpickle.dumps((function, payload))
    except (TypeError, pickle.PicklingError) as error:
        raise StructraError(
            f"The run cannot be sent to the executor: {error}. Keep files, locks and connections out of your own "
            "models and steps, or leave executor out."
        ) from error
    if not _is_dask(executor):
        return lambda index, send: executor.submit(_run_in_process, token, job if send else None, index)
    # Unlike scattered data, a task stays with the scheduler, so it outlives any worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        stored = executor.submit(bytes, job, key=f"structra-job-{token}")
    return lambda index, _: executor.submit(_run_in_process, token, stored, index, key=f"structra-{token}-{index}")


def _run_on_thread(
    function: Callable[[Any, int], T], payload: Any, index: int, cancelled: threading.Event, turn: Any
) -> T:
    _this_thread.cancelled, _this_thread.turn = cancelled, turn
    try:
        return function(payload, index)
    finally:
        _this_thread.cancelled = _this_thread.turn = None


def _run_in_process(token: str, job: bytes | None, index: int) -> Any:
    with _jobs_lock:
        if token not in _jobs:
            if job is None:
                return _JobNotHere()
            for old in list(_jobs)[: 1 - _JOBS_KEPT]:
                del _jobs[old]
            _jobs[token] = pickle.loads(job)
        function, payload = _jobs[token]
    return function(payload, index)


def _progress(count: int, cleanup: contextlib.ExitStack) -> Callable[[], None]:
    """A function to call after each chunk."""
    if (watcher := getattr(_this_thread, "watcher", None)) is not None:
        counter = itertools.count(1)
        watcher(0, count)
        return lambda: watcher(next(counter), count)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    start, done, bar = time.monotonic(), 0, None

    def advance() -> None:
        nonlocal done, bar
        done += 1
        if bar is not None:
            bar.update()
        elif watched and done < count and time.monotonic() - start > QUIET_SECONDS:
            from tqdm import tqdm

            bar = cleanup.enter_context(tqdm(total=count, initial=done, unit="chunk", leave=False))

    return advance
