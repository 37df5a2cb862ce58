"""Ragged neighbours, and normals that face a viewpoint."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import ftls_gpu as ft
from tests.batched.checks import call

RNG = np.random.default_rng(0)
SPHERE = (BALL := RNG.normal(size=(150, 3))) / np.linalg.norm(BALL, axis=1, keepdims=True)
TREE = KDTree(SPHERE)
NEAR = TREE.query(SPHERE, 8)[1]


@pytest.mark.parametrize("form", ["objects", "lists", "arrays", "distances", "booleans"])
def test_ragged_neighbours(backend, form):
    lists = TREE.query_ball_point(SPHERE, 0.4)
    neighbors = {
        "objects": lambda: lists,
        "lists": lambda: [[-1, *rows, 150] for rows in lists],
        "arrays": lambda: list(map(np.array, lists)),
        "distances": lambda: TREE.sparse_distance_matrix(TREE, 0.4, output_type="coo_matrix"),
        "booleans": lambda: scipy.sparse.csc_array(scipy.spatial.distance_matrix(SPHERE, SPHERE) <= 0.4),
    }[form]()
    planes = call(backend, ft.fit_plane, SPHERE, neighbors=neighbors)
    assert planes.rows.tolist() == list(map(len, lists))
    for plane, rows in enumerate(lists):
        assert planes.status[plane] == 2 * (len(rows) < 3)
        if len(rows) >= 3:
            normal = np.linalg.svd(SPHERE[rows] - SPHERE[rows].mean(axis=0))[2][-1]
            assert abs(normal @ planes.axes[plane, -1]) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("lists", [[[], []], [[], list(range(150)) * 30, [], [3, 4, 5], []]])
def test_empty_lists_beside_one_longer_than_the_cloud(backend, lists):
    planes = call(backend, ft.fit_plane, SPHERE, neighbors=lists)
    assert planes.status.tolist() == [2 * (not rows) for rows in lists]
    assert not lists[1] or np.allclose(planes.axes[1], ft.fit_plane(SPHERE).axes)


def test_short_lists_are_not_padded_to_the_longest():
    points, lists = RNG.normal(size=(20_000, 3)), [[i, i + 1, i + 2, i + 3] for i in range(5000)] + [range(20_000)]
    ft.fit_plane(points, neighbors=lists)
    tracemalloc.start()
    ft.fit_plane(points, neighbors=lists)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_normals_face_the_viewpoint(backend):
    plain = call(backend, ft.fit_plane, SPHERE, neighbors=NEAR)
    inward = call(backend, ft.fit_plane, SPHERE, neighbors=NEAR, viewpoint=[0, 0, 0])
    outward = call(backend, ft.fit_plane, SPHERE, neighbors=NEAR, viewpoint=backend.put(9 * SPHERE))
    assert (np.sum(outward.axes[:, -1] * SPHERE, axis=1) > 0.8).all()
    assert_array_equal(inward.axes[:, -1], -outward.axes[:, -1])
    assert_array_equal(inward.axes[:, :-1], plain.axes[:, :-1])


def test_a_viewpoint_is_matched_by_name_and_has_a_positive_distance():
    floor = pd.DataFrame(SPHERE * [1, 1, 0], columns=list("xyz"))
    plane = ft.fit_plane(floor, viewpoint=pd.Series({"z": -2.0, "x": 1.0, "y": 1.0}))
    assert_allclose([*plane.normal, plane.distance([1, 1, -2])], [0, 0, -1, 2], atol=1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"viewpoint": [0, 0]}, r"shape \(3,\), or one for each plane, \(150, 3\)"),
        ({"viewpoint": np.zeros((149, 3))}, "one for each plane"),
        ({"viewpoint": [0, 0, np.inf]}, "an infinity"),
        ({"neighbors": [[1, 2, 3], [4, 151]]}, r"neighbors\[1, 1\] is 151"),
        ({"neighbors": [[1, 2, 3], [4.5]]}, "must hold integers"),
        ({"neighbors": scipy.sparse.eye_array(149)}, "a column for each of the 150 points"),
    ],
)
def test_bad_clouds(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ft.fit_plane(SPHERE, **{"neighbors": NEAR} | options)
