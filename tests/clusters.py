"""Fixtures that run Dask on threads or on a small cluster."""

import pytest


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on the loopback address."""
    import distributed

    setting = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(scheduler_port=0, silence_logs=50, **setting) as started:
        yield started


@pytest.fixture
def client(cluster):
    import distributed

    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    import dask

    if request.param == "cluster":
        yield request.getfixturevalue("client")
    else:
        with dask.config.set(scheduler="threads"):
            yield None
