"""Opening a file of any supported format. Its first bytes decide which, not its name."""

import contextlib
import gzip
import io
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

import numpy as np

from .._backends.matrices import Matrix
from .._inputs import as_arrays, as_matrix
from .delimited import TextOptions, read_delimited
from .table import Table

_PAIRS = (("a", "b"), ("x", "y"), ("arr_0", "arr_1"))


def read(path: str, options: TextOptions, open_files: contextlib.ExitStack) -> list[Table]:
    """One table; or two, if the file holds A and B apart."""
    file: BinaryIO = open_files.enter_context(open(path, "rb"))  # noqa: SIM115
    on_disk = file.seekable()
    if not on_disk:
        file = io.BytesIO(file.read())
    if _head(file).startswith(b"\x1f\x8b"):
        with _reading(path, "gzip"):
            file, on_disk = io.BytesIO(gzip.decompress(file.read())), False

    head = _head(file)
    if head.startswith(b"\x93NUMPY"):
        with _reading(path, ".npy"):
            arrays = {path: np.load(path, mmap_mode="r") if on_disk else np.load(file)}
    elif head.startswith(b"PK\x03\x04"):
        with _reading(path, ".npz"):
            arrays = _from_npz(path, file)
    elif head.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith(b"%%matrixmarket"):
        with _reading(path, "Matrix Market"):
            arrays = {path: _from_matrix_market(file)}
    else:
        return [read_delimited(path, file, options, open_files)]
    return [_as_table(source, array) for source, array in arrays.items()]


def _head(file: BinaryIO) -> bytes:
    head = file.read(64)
    file.seek(0)
    return head


@contextlib.contextmanager
def _reading(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # On a damaged file these readers raise errors of a dozen unrelated types.
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from error


def _from_npz(path: str, file: BinaryIO) -> dict[str, Matrix]:
    archive = np.load(file)
    names = cast(list[str], archive.files)
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("it is a spreadsheet or another office document; save it as CSV")
    if {"format", "shape", "data"} <= set(names):
        import scipy.sparse

        file.seek(0)
        return {path: scipy.sparse.load_npz(file)}
    if len(names) == 1 and isinstance(only := archive[names[0]], np.ndarray):
        return {path: only}
    for pair in _PAIRS:
        found = [[name for name in names if name.lower() == wanted] for wanted in pair]
        if all(len(matches) == 1 for matches in found):
            return {f"{path}[{name}]": archive[name] for (name,) in found}
    raise ValueError(f"it must hold one array, or arrays named A and B, or X and y; it holds {', '.join(names)}")


def _from_matrix_market(file: BinaryIO) -> Matrix:
    import scipy.io

    # SciPy's parser reads past the end of a last line that has no line break, and can crash there.
    contents = file.read().lstrip(b"\xef\xbb\xbf \t\r\n") + b"\n"
    if b"\0" in contents:
        raise ValueError("it is not plain text")
    return scipy.io.mmread(io.BytesIO(contents), spmatrix=False)


def _as_table(source: str, array: Any) -> Table:
    matrix = as_matrix(source, as_arrays({source: array})[source])

    def take(columns: list[int]) -> Matrix:
        run = range(columns[0], columns[0] + len(columns))
        # A slice leaves a mapped file on the disk.
        return matrix[:, slice(run.start, run.stop) if columns == list(run) else columns]

    return Table(source, matrix.shape[1], (), lambda groups: [take(columns) for columns in groups])
