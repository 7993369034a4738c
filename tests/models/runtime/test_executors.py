"""Any executor gives the serial result, even if a worker dies."""

import multiprocessing
import os
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import oracles
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import circopula as cc
from circopula.models.prediction import tiles
from circopula.models.runtime.parallel import blas_threads, run_tasks
from circopula.models.specification.specification import Specification

SITES = np.random.default_rng(0).random((25, 2)) * 10
FIELD = oracles.field(1, SITES, 1.0, 4.0, 0.4)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "memory_limit": 0,
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as found:
        yield found


def test_dask_gives_the_serial_results(client, monkeypatch):
    model, executor = cc.SpatialModel(FIELD, SITES, origin=4.0), client.get_executor()
    fit = model.fit_mle()
    choices = {"copula": "gaussian", "marginal": "vonmises", "kernel": "exponential"}
    choices |= {"anisotropic": False, "draws": 20, "tune": 20, "chains": 1}
    for work in (
        lambda **on: model.cross_validate(folds=2, **on),
        lambda **on: fit.goodness_of_fit(19, random_seed=1, **on).table,
        lambda **on: cc.fit_each({"a": model}, **on)["a"].modes,
        lambda **on: cc.SpatialModel.select(FIELD, SITES, **choices, **on).comparison,
    ):
        assert work(executor=executor).equals(work())
    monkeypatch.setattr(tiles, "TILE", 3000)  # only now: a worker would not see the change
    assert fit.predict(SITES[:7] + 0.1, executor=executor).equals(fit.predict(SITES[:7] + 0.1))


def fatal_task():
    def square(number, home):
        import os

        if number == 2 and os.getpid() != home:
            os._exit(1)
        return number**2

    return square


def test_a_dask_worker_that_dies_loses_nothing(client):
    tasks = [(number, os.getpid()) for number in range(4)]
    with pytest.warns(cc.FitWarning, match="worker died"):
        assert run_tasks(fatal_task(), tasks, client, "Squares") == [0, 1, 4, 9]


def test_a_cancelled_task_is_not_run_again(client):
    class Cancelling:
        def submit(self, *call):
            future = client.get_executor(workers=["nobody"], pure=False).submit(*call)
            future.cancel()
            return future

    ran = []
    with pytest.raises(CancelledError):
        run_tasks(ran.append, [(1,)], Cancelling(), "Nothing")
    assert not ran


@pytest.mark.parametrize("as_executor", [False, True])
def test_dask_is_sent_the_specification_as_often_for_many_folds_as_for_few(
    client, monkeypatch, as_executor
):
    model, getstate, sent = (
        cc.SpatialModel(FIELD, SITES, origin=4.0),
        Specification.__getstate__,
        [],
    )
    monkeypatch.setattr(
        Specification, "__getstate__", lambda self: sent.append(1) or getstate(self)
    )
    counts = []
    for folds in (2, 5):
        model.cross_validate(folds=folds, executor=client.get_executor() if as_executor else client)
        counts.append(len(sent))
        sent.clear()
    assert counts[0] == counts[1] > 0


def test_a_broken_process_pool_loses_nothing():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(os._exit, 1)
        with pytest.warns(cc.FitWarning, match="worker died"):
            assert run_tasks(pow, [(2, 3), (3, 2)], pool, "Powers") == [8, 9]


def test_blas_is_restored_after_threads_that_end_in_the_order_they_began(request):
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def restore(limit):
        with limit:
            pass

    def later():
        with blas_threads(1):
            began.set()
            assert first_ended.wait(60)
            return counts()

    began, first_ended = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as setter:  # as if by the environment: no live thread is in control
        before = setter.submit(threadpool_limits, 2, "blas").result()
    request.addfinalizer(lambda: restore(before))
    with ThreadPoolExecutor(2) as pool:
        with blas_threads(1):
            inside = pool.submit(later)
            assert began.wait(60)
        first_ended.set()
        assert inside.result() == {1} and counts() == {2}
        assert run_tasks(counts, [()] * 4, pool, "Counts") == [{1}] * 4 and counts() == {2}
        with threadpool_limits(3, "blas"):
            assert run_tasks(counts, [()] * 4, pool, "Counts") == [{1}] * 4 and counts() == {3}
