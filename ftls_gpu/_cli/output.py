"""What ``ftls solve --output`` writes for one fit: the rows that were read, and what the fit makes of each."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ftls_gpu import TLSResult
from ftls_gpu._common.matrices import Array, Matrix, computed, dense, is_dask, to_numpy
from ftls_gpu._files import progress, writing

from .dataset import Column, Dataset

_BLOCK_ENTRIES = 2**22


def save(path: str, data: Dataset, fit: TLSResult, A: Matrix, B: Matrix) -> None:
    """Write the rows with their fit. ``A`` and ``B`` are the arrays that were fitted, which may be on a GPU."""
    m, n = A.shape
    corrected, fitted = list(map(brought_back, fit.corrected(A, B))), brought_back(fit.predict(A))
    residuals = brought_back(B) - fitted
    columns, noisy = list(data.columns), _noisy(data, fit)
    columns += [Column(f"{name}_corrected", corrected[0], i) for i, name in enumerate(data.predictors) if noisy[i]]
    columns += [Column(f"{name}_corrected", corrected[1], j) for j, name in enumerate(data.responses) if noisy[n + j]]
    for j, name in enumerate(data.responses):
        columns += [Column(f"{name}_fitted", fitted, j), Column(f"{name}_residual", residuals, j)]
    if fit.inliers is not None:
        columns.append(Column("outlier", data.outliers(fit.inliers)))
    if data.table.gaps:
        columns.append(Column("row", data.table.own_rows(np.arange(m)) + 1))

    def blocks() -> Iterator[list[tuple[str, Array]]]:
        step = max(_BLOCK_ENTRIES // len(columns), 1)
        with progress.bar("writing", m, "row") as bar:
            for start in range(0, m, step):
                yield _block(columns, slice(start, start + step))
                bar.update(min(step, m - start))

    first = next(every := blocks())
    arrays = ([values for _, values in block] for block in chain([first], every))
    writing.write(path, [name for name, _ in first], arrays, m)


def _block(columns: list[Column], rows: slice) -> list[tuple[str, Array]]:
    """Fetch these rows of every column. Each matrix is fetched once, however many columns come from it."""
    matrices = {id(column.values): column.values for column in columns if column.place is not None}
    fetched = {key: on_host(matrix[rows]) for key, matrix in matrices.items()}
    block: list[tuple[str, Array]] = []
    for name, values, place in columns:
        block += real_columns(name, values[rows] if place is None else fetched[id(values)][:, place])
    return block


def brought_back(matrix: Matrix) -> Array:
    """Make a matrix dense and bring it to the host. A Dask array stays lazy, and its blocks are brought back."""
    if is_dask(matrix):
        return matrix.map_blocks(brought_back, meta=np.empty((0,) * matrix.ndim, matrix.dtype))
    return to_numpy(dense(matrix))


def on_host(matrix: Matrix) -> Array:
    """Compute a matrix as a dense NumPy array. A vector becomes one column."""
    return brought_back(computed(matrix)).reshape(matrix.shape[0], -1)


def real_columns(name: str, values: Array) -> list[tuple[str, Array]]:
    """Return a named column as it can be written. A complex one becomes two, as no format of table holds it."""
    if not isinstance(values, np.ndarray):
        return [(name, values)]
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "c":
        return [(f"{name}_real", values.real), (f"{name}_imag", values.imag)]
    return [(name, values)]


def _noisy(data: Dataset, fit: TLSResult) -> Array:
    """For each column of A and then of B, whether it has any error or an intrinsic scatter."""
    k = len(data.predictors) + len(data.responses)
    noisy: Array = np.ones(k, bool)
    std, covariance = data.model["noise_std"], data.model["noise_cov"]
    if is_dask(std):
        noisy = computed(std.any(axis=0))
    elif std is not None:
        noisy = np.reshape(std, (-1, k)).any(axis=0)
    elif covariance is not None:
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        # A covariance across rows is ordered column after column.
        noisy = variances.any(axis=0) if variances.ndim == 2 else variances.reshape(k, -1).any(axis=1)
    noisy[data.model["exact_columns"]] = False
    noisy[-1] |= fit.scatter is not None
    return noisy
