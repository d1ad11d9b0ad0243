"""One line at a terminal that shows that long work is going on, and how far it has come."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from structra.engine import execution

_REFRESH_SECONDS = 0.2


@contextlib.contextmanager
def progress(doing: str) -> Iterator[None]:
    """Nothing is shown for short work, or if standard error is a file or a pipe. The line is wiped at the end.

    A thread draws it, so that the clock also runs in work that draws no scenarios. Each pass over them fills a bar.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    start, ended, state = time.monotonic(), threading.Event(), (0, 0, 1)

    def note(done: int, chunks: int) -> None:
        nonlocal state
        state = state[0] + (done == 0), done, chunks

    def draw() -> None:
        if ended.wait(execution.QUIET_SECONDS):
            return
        with tqdm(desc=doing, leave=False, bar_format="{desc}", dynamic_ncols=True) as line:
            while not ended.is_set():
                (passes, line.n, line.total), clock = state, tqdm.format_interval(time.monotonic() - start)
                line.bar_format = "{desc}" + " {percentage:3.0f}% |{bar}|" * bool(passes) + f" {clock}"
                line.set_description_str(doing + f", pass {passes}" * (passes > 1))
                ended.wait(_REFRESH_SECONDS)

    thread = threading.Thread(target=draw, name="structra-progress", daemon=True)
    thread.start()
    try:
        with execution.watched_by(note):
            yield
    finally:
        ended.set()
        thread.join()
