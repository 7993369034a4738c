"""Any executor gives the serial result, even if a worker dies."""

import gc
import multiprocessing
import os
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numpy as np
import oracles
import pytest
from distributed import Client, LocalCluster
from expectations import expecting, tolerating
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
    settings = {
        "distributed.scheduler.allowed-failures": 1,  # not 3: each new worker is slow to start
        "distributed.worker.profile.enabled": False,
    }
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as connected,
    ):
        connected.run(gc.set_threshold, *gc.get_threshold())  # as conftest.py has it here
        yield connected


@pytest.fixture(scope="module")
def model():
    return cc.SpatialModel(FIELD, SITES, origin=4.0)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_mle()


def assert_same_on_dask(client, work):
    serial = work()  # first, so that the workers find compiled code on disk and do not both make it
    assert work(executor=client.get_executor()).equals(serial)


def test_dask_gives_the_serial_cross_validation(client, model):
    assert_same_on_dask(client, lambda **on: model.cross_validate(folds=2, **on))


def test_dask_gives_the_serial_goodness_of_fit(client, fit):
    assert_same_on_dask(client, lambda **on: fit.goodness_of_fit(19, random_seed=1, **on).table)


def test_dask_gives_the_serial_fits(client, model):
    assert_same_on_dask(client, lambda **on: cc.fit_each({"a": model}, **on)["a"].modes)


@tolerating("have not fully converged")
def test_dask_gives_the_serial_selection(client):
    choices = {"copula": "gaussian", "marginal": "vonmises", "kernel": "exponential"}
    choices |= {"anisotropic": False, "draws": 20, "tune": 20, "chains": 1}
    assert_same_on_dask(
        client, lambda **on: cc.SpatialModel.select(FIELD, SITES, **choices, **on).comparison
    )


def test_dask_gives_the_serial_prediction(client, fit, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 3000)  # so that there are several tasks
    assert_same_on_dask(client, lambda **on: fit.predict(SITES[:7] + 0.1, **on))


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
    client, model, monkeypatch, as_executor
):
    getstate = Specification.__getstate__
    pickled = []

    def counted(specification):
        pickled.append(specification)
        return getstate(specification)

    def times_sent(folds):
        pickled.clear()
        model.cross_validate(folds=folds, executor=client.get_executor() if as_executor else client)
        return len(pickled)

    monkeypatch.setattr(Specification, "__getstate__", counted)
    assert times_sent(folds=2) == times_sent(folds=5) > 0


# The last test on the cluster, since new workers would have to import PyMC again.
def test_a_dask_worker_that_dies_loses_nothing(client):
    def square(number, home):
        import os

        if number == 2 and os.getpid() != home:
            os._exit(1)
        return number**2

    tasks = [(number, os.getpid()) for number in range(4)]
    with expecting("worker died"):
        assert run_tasks(square, tasks, client, "Squares") == [0, 1, 4, 9]


def test_a_broken_process_pool_loses_nothing():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(os._exit, 1)
        with expecting("worker died"):
            assert run_tasks(pow, [(2, 3), (3, 2)], pool, "Powers") == [8, 9]


def blas_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set as if by the environment: by a thread that has ended, so no live one is in control."""
    with ThreadPoolExecutor(1) as setter:
        limit = setter.submit(threadpool_limits, 2, "blas").result()
    yield
    with limit:  # leaving it restores the earlier number
        pass


def test_blas_is_restored_after_threads_that_end_in_the_order_they_began(two_blas_threads):
    second_began = threading.Event()
    first_ended = threading.Event()

    def second():
        with blas_threads(1):
            second_began.set()
            assert first_ended.wait(60)
            return blas_counts()

    with ThreadPoolExecutor(1) as pool:
        with blas_threads(1):
            inside = pool.submit(second)
            assert second_began.wait(60)
        first_ended.set()
        assert inside.result() == {1} and blas_counts() == {2}


def test_tasks_get_one_blas_thread_and_the_callers_number_comes_back(two_blas_threads):
    with ThreadPoolExecutor(2) as pool:
        assert run_tasks(blas_counts, [()] * 4, pool, "Counts") == [{1}] * 4
        assert blas_counts() == {2}
        with threadpool_limits(3, "blas"):
            assert run_tasks(blas_counts, [()] * 4, pool, "Counts") == [{1}] * 4
            assert blas_counts() == {3}
