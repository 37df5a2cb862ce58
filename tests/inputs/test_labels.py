"""Every labelled argument is matched by label, or refused with the labels that differ."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import ftls_gpu as ft
from ftls_gpu.sklearn import TLSRegressor
from tests.models.oracles import covariance, measured

A, B = measured(40, 2, 2)
b, STD, COV = B[:, 0], np.array([0.1, 1, 3]), covariance(3)
ENTRIES = np.random.default_rng(0).uniform(0.05, 0.2, (40, 3))
SHUFFLE = [2, 0, 1]


@pytest.fixture(params=[["u", "v", "y"], [450, 550, 650], [1, 2, 0], [0.5, 1.5, 2.5]], ids=str)
def names(request):
    return request.param


@pytest.fixture
def data(names):
    return pd.DataFrame(A, columns=names[:2]), pd.Series(b, name=names[2])


@pytest.mark.parametrize("named_b", [True, False])
def test_errors_in_another_order(names, data, named_b):
    left, right = data[0], data[1] if named_b else b
    square = pd.DataFrame(COV, names, names)
    for option, plain, labelled in [
        ("noise_std", STD, pd.Series(STD, names).iloc[SHUFFLE]),
        ("noise_std", ENTRIES, pd.DataFrame(ENTRIES, columns=names).iloc[:, SHUFFLE]),
        ("noise_cov", COV, square.iloc[SHUFFLE, SHUFFLE]),
        ("noise_cov", COV, square.iloc[SHUFFLE, ::-1]),
        ("exact_columns", [1], pd.Series([False, True], names[:2]).iloc[::-1]),
    ]:
        expected = ft.tls(A, b, **{option: plain})
        assert_allclose(ft.tls(left, right, **{option: labelled}).x, expected.x)
        assert ft.tls_cost(left, right, expected.x, **{option: labelled}) == pytest.approx(expected.cost)
        assert_allclose(TLSRegressor(fit_intercept=False, **{option: labelled}).fit(left, right).coef_, expected.x)


def test_a_mask_as_a_dict_and_a_covariance_with_one_labelled_axis():
    left, right = pd.DataFrame(A, columns=["u", "v"]), pd.Series(b, name="y")
    assert_allclose(ft.tls(left, right, exact_columns={"u": False, "v": True}).x, ft.tls(A, b, exact_columns=[1]).x)
    shuffled, order = COV[np.ix_(SHUFFLE, SHUFFLE)], ["y", "u", "v"]
    for labelled in (pd.DataFrame(shuffled, order), pd.DataFrame(shuffled, None, order), pl.DataFrame(shuffled, order)):
        assert_allclose(ft.tls(left, right, noise_cov=labelled).x, ft.tls(A, b, noise_cov=COV).x)


def test_coefficients_and_intercepts_in_another_order(names, data):
    X, intercept = pd.DataFrame([[1.0, 2], [3, 5]], names[:2], ["p", "q"]), pd.Series({"p": 1.0, "q": -2})
    assert ft.tls_cost(*data, X["p"].iloc[::-1]) == ft.tls_cost(A, b, [1, 3])
    found = ft.tls_cost(data[0], pd.DataFrame(B, columns=["p", "q"]), X.iloc[::-1, ::-1], intercept=intercept[::-1])
    assert found == pytest.approx(ft.tls_cost(A, B, X.to_numpy(), intercept=[1, -2]))


def test_new_data_in_another_order(data):
    fit, swapped = ft.tls(*data), data[0].iloc[:, ::-1]
    assert_allclose(fit.predict(swapped), A @ fit.x)
    assert_allclose(fit.predict(dd.from_pandas(swapped, 2)).compute(), A @ fit.x)
    assert_allclose(fit.corrected(swapped, data[1])[1], fit.corrected(A, b)[1])
    if not isinstance(data[1].name, str):  # Names that are text, scikit-learn itself refuses in another order.
        model = TLSRegressor().fit(*data)
        assert_allclose(model.predict(swapped), model.predict(A))


def test_labels_that_differ_are_refused_by_name(names, data):
    wrong, fit = [names[0], 77, names[2]], ft.tls(*data)
    for call in [
        lambda: ft.tls(*data, noise_std=pd.Series(STD, wrong)),
        lambda: ft.tls(*data, noise_std=pd.DataFrame(ENTRIES, columns=wrong)),
        lambda: ft.tls(*data, noise_cov=pd.DataFrame(COV, wrong, wrong)),
        lambda: ft.tls(*data, noise_cov=pd.DataFrame(COV, wrong, names)),
        lambda: ft.tls(*data, exact_columns=pd.Series([True, False], wrong[:2])),
        lambda: ft.tls_cost(*data, pd.Series([1.0, 2], wrong[:2])),
        lambda: fit.predict(pd.DataFrame(A, columns=wrong[:2])),
        lambda: fit.corrected(pd.DataFrame(A, columns=wrong[:2]), b),
    ]:
        with pytest.raises(ValueError, match=f"lacks {names[1]!r} and has 77"):
            call()


def test_errors_with_names_of_their_own_go_by_position():
    table = pd.DataFrame(np.column_stack([A[:, 0], b, ENTRIES[:, :2]]), columns=["x", "y", "sx", "sy"])
    x, y, errors = table["x"], table["y"], table[["sx", "sy"]]
    for labelled in (errors, errors.set_axis(["first", "second"], axis=1), errors.mean(), pd.Series([0.1, 0.2])):
        assert_allclose(ft.tls(x, y, noise_std=labelled).x, ft.tls(x, y, noise_std=labelled.to_numpy()).x)
    for labelled in (table[["sy", "sx"]], pd.Series({"p": 0.1, "q": 0.2})):
        with pytest.raises(ValueError, match="lacks 'x', 'y'"):
            ft.tls(x, y, noise_std=labelled)


@pytest.mark.parametrize("dtype", ["Int64", "int32", "uint64", "int64[pyarrow]", "float64", "object"])
def test_equal_indexes_of_other_types_are_equal(dtype):
    left, right = pd.DataFrame(A, range(5, 45)), pd.Series(b, pd.Index(range(5, 45), dtype))
    assert_allclose(ft.tls(left, right).x, ft.tls(A, b).x)
    assert_allclose(ft.tls(dd.from_pandas(left, 2), right).x, ft.tls(A, b).x)
    with pytest.raises(ValueError, match="row 0 is labelled 5 in A but 44"):
        ft.tls(left, right.iloc[::-1])


def test_rows_that_are_out_of_step():
    left, right, errors = pd.DataFrame(A), pd.Series(b), pd.DataFrame(ENTRIES)
    fit = ft.tls(left, right, noise_std=errors)
    for call in [
        lambda: ft.tls_cost(left, right, fit.x, noise_std=errors[::-1]),
        lambda: TLSRegressor(noise_std=errors[::-1]).fit(left, right),
        lambda: fit.corrected(left[::-1], right[::-1]),
        lambda: ft.tls(left, right.set_axis(map(str, range(40)))),
    ]:
        with pytest.raises(ValueError, match="disagree: row 0 is labelled"):
            call()


@pytest.mark.parametrize("partitions", [2, 3])
def test_corrected_compares_the_indexes_of_dask_frames(partitions):
    left, right, fit = pd.DataFrame(A, range(5, 45)), pd.Series(b, range(5, 45)), ft.tls(A, b)
    found = fit.corrected(dd.from_pandas(left, 2), dd.from_pandas(right, partitions))
    assert_allclose(found[1].compute(), fit.corrected(A, b)[1])
    with pytest.raises(ValueError, match="disagree"):
        dask.compute(*fit.corrected(dd.from_pandas(left, 2), dd.from_pandas(right[::-1], partitions, sort=False)))


def test_partitions_with_other_columns(names, data):
    def lazy(second):
        return dd.from_map(lambda part: part, [data[0][:20], second[20:]], meta=data[0][:0], enforce_metadata=False)

    assert_allclose(ft.tls(lazy(data[0].iloc[:, ::-1]), b).x, ft.tls(A, b).x)
    with pytest.raises(ValueError, match=r"a partition of A .* has 77"):
        ft.tls(lazy(data[0].set_axis([names[0], 77], axis=1)), b)


@pytest.mark.parametrize("columns", [1, -1])
def test_masked_entries_in_dask_blocks(columns):
    def masked(values, place):
        array = np.ma.array(values, mask=False, copy=True)
        array[place] = np.ma.masked
        return da.from_array(array, (15, columns)[: array.ndim], asarray=False)

    lazy, fit = da.from_array(A, 25), ft.tls(A, b)
    for name, call in [
        ("A", lambda: ft.tls(masked(A, (33, 1)), b)),
        ("B", lambda: ft.ftls(lazy, masked(b, 33))),
        ("weights", lambda: ft.tls(lazy, b, weights=masked(np.ones(40), 33))),
        ("weights", lambda: ft.tls(A, b, weights=masked(np.ones(40), 33))),
        ("noise_std", lambda: ft.tls(lazy, b, noise_std=masked(ENTRIES, (33, 0)))),
        ("A", lambda: fit.predict(masked(A, (33, 1))).compute()),
        ("X", lambda: TLSRegressor().fit(masked(A, (33, 1)).compute(), b)),
    ]:
        with pytest.raises(ValueError, match=f"{name} has masked entries, the first in row 33"):
            call()
    with pytest.raises(ValueError, match="noise_std has masked entries"):
        ft.tls(A, b, noise_std=masked(STD, 1))
    assert_allclose(ft.tls(da.ma.masked_invalid(da.from_array(A, (15, columns))), b).x, fit.x)


@pytest.mark.parametrize(
    ("names", "errors"),
    [
        ("re", ["r_err", "e_err"]),
        ("xy", ["sigma", "sy"]),
        ("XY", ["sx", "sy"]),
        (["mass", "load"], ["dmass", "loadError"]),
    ],
)
def test_errors_with_names_of_their_own_in_the_wrong_order(names, errors):
    x, y, table = (
        pd.Series(A[:, 0], name=names[0]),
        pd.Series(b, name=names[1]),
        pd.DataFrame(ENTRIES[:, :2], None, errors),
    )
    assert_allclose(ft.tls(x, y, noise_std=table).x, ft.tls(x, y, noise_std=table.to_numpy()).x)
    with pytest.raises(ValueError, match="is labelled otherwise"):
        ft.tls(x, y, noise_std=table.iloc[:, ::-1])


def test_default_labels_that_contradict_the_fits_are_refused():
    with pytest.raises(ValueError, match="lacks 2 and has 0"):
        ft.tls(pd.DataFrame(A, columns=[1, 2]), b).predict(pd.DataFrame(A))


def test_labels_that_cannot_be_mixed_up_are_accepted():
    left, right = pd.DataFrame(A, columns=[np.nan, 1.5]), pd.Series(b, name="y")
    fit, line = ft.tls(left, right), ft.tls(left[1.5], right)
    assert_allclose(fit.predict(left.copy().iloc[:, ::-1]), A @ fit.x)
    assert_allclose(line.predict(pd.Series([2.0], name="grid")), 2 * line.x)
    X, intercept = pd.DataFrame({"coef": fit.x}, left.columns), pd.Series([0.0], ["const"])
    assert ft.tls_cost(left, right, X, intercept=intercept) == pytest.approx(fit.cost)
