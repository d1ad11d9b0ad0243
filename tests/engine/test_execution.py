"""A seed gives one result, whoever runs the chunks."""

import io
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

import structra as st
from structra.engine import execution
from structra.engine.plan import Plan
from structra.engine.simulation import run_plan
from tests import cases

ROOT = Path(__file__).parents[2]


def users_graph_and_model(before_each_chunk=lambda: None):
    """Classes that no other process can import, as in a script or a notebook."""

    @attrs.frozen
    class Clayton(st.CopulaModel):
        def sample_factors(self, rng, size):
            before_each_chunk()
            return rng.gamma(2, size=(size, 1))

        def conditional_probability(self, p, factors):
            return np.exp(factors * (1 - p**-0.5))

    return [cases.base_case(2), cases.unlike_deal(50)], Clayton()


def run(before_each_chunk=lambda: None, **how):
    result = st.simulate(*users_graph_and_model(before_each_chunk), scenarios=140_000, seed=5, **how)
    assert result.plan.chunks >= 6
    return result


@pytest.fixture(scope="module")
def local():
    return run(workers=1)


def assert_identical(result, local):
    for name in ("loss_rates", "factors", "balances"):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(local, name), check_exact=True)


@pytest.mark.parametrize("workers", [None, 3])
def test_threads(local, workers):
    assert_identical(run(workers=workers), local)


def test_executors(local):
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert_identical(run(executor=threads), local)
        assert_identical(run(executor=processes), local)


def test_a_dask_cluster_that_loses_a_worker(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    started, killed = tmp_path / "started", tmp_path / "killed"

    def die_once_mid_run():
        with started.open("a") as chunks:
            chunks.write("x")
        if started.stat().st_size >= 3:
            try:
                killed.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(processes=True, **options) as cluster, distributed.Client(cluster) as client:
        assert_identical(run(die_once_mid_run, executor=client), local)
    assert killed.exists()


class Recorder(Executor):
    """Runs each call at once, and notes whether the job came with it."""

    def __init__(self):
        self.sent = []

    def submit(self, function, *arguments):
        self.sent.append(arguments[1] is not None)
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_the_job_is_sent_once_a_worker_and_chunks_in_flight_are_bounded():
    recorder = Recorder()
    for index, result in enumerate(execution.map_chunks(pow, 2, 40, workers=3, executor=recorder)):
        assert result == 2**index
        assert len(recorder.sent) <= index + 6
    assert sum(recorder.sent) == 3


def test_a_worker_that_lacks_the_job_is_sent_it():
    results = []
    for result in execution.map_chunks(pow, 2, 12, workers=1, executor=Recorder()):
        results.append(result)
        execution._jobs.clear()
    assert results == [2**index for index in range(12)]


def test_a_job_that_cannot_travel_is_refused():
    with pytest.raises(st.StructraError, match="cannot be sent"):
        list(execution.map_chunks(pow, threading.Lock(), 2, executor=Recorder()))


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_only_at_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(execution, "QUIET_SECONDS", -1)
    list(execution.map_chunks(pow, 2, 5))
    assert ("1/5" in screen.getvalue()) == terminal


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_run_that_would_take_days():
    script = """
import signal
import structra as st
from tests import cases
from tests.engine.test_execution import users_graph_and_model
signal.signal(signal.SIGINT, signal.default_int_handler)
_, model = users_graph_and_model(lambda: print(flush=True))
st.simulate(cases.base_case(), model, scenarios=10**11, summary_only=True, workers=2)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_loops_compile_where_no_cache_can_be_written(tmp_path):
    """Numba refuses to cache a function for which it finds no folder, as with one that has no file."""
    from structra.engine.compiled import compiled

    namespace = {}
    exec(compile("def twice(x): return 2 * x", str(tmp_path / "missing" / "loop.py"), "exec"), namespace)
    assert compiled(namespace["twice"])(21) == 42


@pytest.mark.parametrize("measure", [None, st.FactorShift(-1)])
def test_chunks_walked_side_by_side_keep_their_own_scenarios(measure):
    rates = st.HullWhite(discount=0.03, mean_reversion=0.1, volatility=0.01)
    pool = st.Pool.repeat(cases.loan(coupon=st.Floating(rates, 0.02)), 20, recovery_lag=0.5)
    deal = st.Deal("d", pool, cases.tranches(), waterfall=st.Priority.sequential())
    plan = Plan.build("test", deal, st.GaussianCopula(0.3), scenarios=235, seed=1, measure=measure)
    plans = [attrs.evolve(plan, chunk_size=10, widest=widest) for widest in (10, 60)]
    assert [plan.tasks for plan in plans] == [24, 4]
    alone, together = (run_plan(plan, tuple(plan.nodes)) for plan in plans)
    for name in ("loss_rates", "factors", "weights", "balances"):
        np.testing.assert_allclose(getattr(together, name), getattr(alone, name), rtol=0, atol=1e-12)
    np.testing.assert_allclose(together.flows["d/equity"], alone.flows["d/equity"], rtol=0, atol=1e-12)
