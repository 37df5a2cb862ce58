import dataclasses
from pathlib import Path

import array_api_strict
import numpy as np
import pytest
import scipy.sparse

import ftls_gpu as ft

pytest.register_assert_rewrite("tests.oracle")

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"
# Arrays on this device refuse to turn into NumPy's, so an unasked move to the host fails.
DEVICE = array_api_strict.Device("device1")


class Backend:
    """Calls the library with NumPy or SciPy data on one back end, and brings ``x`` back to NumPy."""

    def __init__(self, name):
        self.name = name

    def put(self, array):
        if self.name != "strict":
            return array
        array = array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)
        return array_api_strict.asarray(array, device=DEVICE)

    def get(self, array):
        if self.name != "strict":
            assert isinstance(array, np.ndarray | np.generic)
            return array
        assert array.device == DEVICE
        return np.from_dlpack(array.to_device(array_api_strict.Device("CPU_DEVICE")))

    def tls(self, A, B, **options):
        return self._fit(ft.tls, A, B, options)

    def ftls(self, A, B, **options):
        return self._fit(ft.ftls, A, B, options)

    def _fit(self, solve, A, B, options):
        fit = solve(self.put(A), self.put(B), **options)
        return dataclasses.replace(fit, x=self.get(fit.x))


def _backend(name, monkeypatch):
    monkeypatch.setattr("ftls_gpu._backends.TUNED_MIN_ENTRIES", 0 if name == "cpu" else np.inf)
    return Backend(name)


@pytest.fixture(params=["generic", "strict", "cpu"])
def backend(request, monkeypatch):
    return _backend(request.param, monkeypatch)


@pytest.fixture(params=["generic", "cpu"])
def host(request, monkeypatch):
    """The back ends that take NumPy's and SciPy's own kinds of storage."""
    return _backend(request.param, monkeypatch)


@pytest.fixture(params=["auto", "gram", "qr", "iterative", "svd"])
def exact_method(request):
    return request.param


@pytest.fixture(params=["leverage", "sketch"])
def sketched_method(request):
    return request.param


@pytest.fixture
def public_data():
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return PUBLIC_DATA
