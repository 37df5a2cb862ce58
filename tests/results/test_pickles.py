"""Stored results of every format open, whole."""

import inspect
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu._results import format1, storage
from ftls_gpu.sklearn import TLSRegressor
from tests.results.stored_fits import A, answers, b, fits

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

PICKLES = Path(__file__).parent / "pickles"
RELEASED = Path(__file__).parents[3] / "shared" / "released"


def same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=1e-9, atol=1e-13, err_msg=name)


@pytest.mark.parametrize("number", range(1, storage.FORMAT + 1))
def test_each_format_opens_and_is_stored_again(number):
    for versions, expected in pickle.loads((PICKLES / f"format{number}.pkl").read_bytes()).values():
        for fit in map(pickle.loads, versions):
            assert type(fit) in (ft.TLSResult, TLSRegressor)
            assert "rank" in getattr(fit, "result_", fit).summary()
            same(answers(fit), expected)
            same(answers(pickle.loads(pickle.dumps(fit))), expected)


def test_format_1_opens_in_a_process_that_has_imported_nothing():
    versions, expected = pickle.loads((PICKLES / "format1.pkl").read_bytes())["sparse"]
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).stderr[0])"
    done = subprocess.run([sys.executable, "-c", code], input=versions[1], capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(expected["stderr"][0])


def test_no_module_has_a_name_that_format_1_needs():
    for module, *_ in format1._OLD_CLASSES[1:]:
        assert not list(Path(ft.__file__).parent.glob(module.replace(".", "/") + ".py"))
        assert not Path(ft.__file__).parent.joinpath(*module.split(".")).exists()


def test_a_pickle_names_only_public_classes():
    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    named, errors = set(), pd.DataFrame(np.full((12, 3), 0.1))
    lazy = ft.tls(dd.from_pandas(pd.DataFrame(A), 2), pd.Series(b), noise_std=dd.from_pandas(errors, 2))
    Listing(io.BytesIO(pickle.dumps([fits(), lazy]))).load()
    others = {pair for pair in named if pair[0].partition(".")[0] not in ("numpy", "builtins")}
    assert others == {("ftls_gpu", "TLSResult"), ("ftls_gpu.sklearn", "TLSRegressor")}


@pytest.mark.parametrize("name", ["plain", "regressor"])
def test_a_newer_format_says_to_upgrade(monkeypatch, name):
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT", storage.FORMAT + 1)
        stored = pickle.dumps(TLSRegressor() if name == "regressor" else fits()[name])
    with pytest.raises(ValueError, match=r"by a later release.*upgrade ftls_gpu"):
        pickle.loads(stored)


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("*")), ids=lambda folder: folder.name)
def test_a_releases_own_pickles_and_interface(folder):
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        fit, left, right = pickle.loads((folder / f"{name}.pkl").read_bytes()), expected.pop("A"), expected.pop("B")
        assert_allclose(fit.predict(left), expected.pop("predict"))
        fit = getattr(fit, "result_", fit)
        assert_allclose(np.column_stack(fit.corrected(left, right)), expected.pop("corrected"))
        same({member: getattr(fit, member) for member in expected}, expected)
    interface = json.loads((folder / "interface.json").read_text())
    assert set(interface["names"]) <= set(ft.__all__)
    for name, arguments in interface["arguments"].items():
        ours = inspect.signature(getattr(ft, name, TLSRegressor)).parameters
        defaults = {key: None if p.default is p.empty else repr(p.default) for key, p in ours.items()}
        assert arguments.items() <= defaults.items()
