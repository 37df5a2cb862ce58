"""Opening a file of any supported format. Its first bytes decide which, not its name."""

import contextlib
import gzip
import io
import os
import zipfile
from typing import Any, BinaryIO, cast

import numpy as np

from ftls_gpu._backends.matrices import Matrix, checked_matrix
from ftls_gpu._inputs.arrays import as_arrays

from . import parquet
from .delimited import read_delimited
from .npy import read_npy
from .spreadsheet import read_workbook
from .table import ReadOptions, Table, reading

_PAIRS = (("a", "b"), ("x", "y"), ("arr_0", "arr_1"))


def read(path: str, options: ReadOptions, open_files: contextlib.ExitStack) -> list[Table]:
    """One table; or two, if the file holds A and B apart."""
    if os.path.isdir(path):
        return [parquet.read_parquet(path, parquet.files_in(path), options)]
    file: BinaryIO = open_files.enter_context(open(path, "rb"))  # noqa: SIM115
    on_disk = file.seekable()
    if not on_disk:
        file = io.BytesIO(file.read())
    size = file.seek(0, os.SEEK_END)
    if _head(file).startswith(b"\x1f\x8b"):
        file, on_disk = cast(BinaryIO, open_files.enter_context(_Unzipped(path, file))), False

    head = _head(file)
    if head.startswith(b"\x93NUMPY"):
        if on_disk:
            return [read_npy(path, file, size)]
        with reading(path, ".npy"):
            arrays = {path: np.load(io.BytesIO(file.read()))}
    elif head.startswith(b"PAR1"):
        return [parquet.read_parquet(path, [os.path.abspath(path) if on_disk else io.BytesIO(file.read())], options)]
    elif head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    elif head.startswith(b"PK\x03\x04"):
        file = file if on_disk else io.BytesIO(file.read())
        with reading(path, ".npz or .xlsx"):
            is_workbook = "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
            file.seek(0)
        if is_workbook:
            return [read_workbook(path, file, options, open_files)]
        with reading(path, ".npz"):
            arrays = _from_npz(path, file)
    elif head.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith(b"%%matrixmarket"):
        with reading(path, "Matrix Market"):
            arrays = {path: _from_matrix_market(file)}
    else:
        return [read_delimited(path, file, size, options, open_files)]
    return [_as_table(source, array) for source, array in arrays.items()]


class _Unzipped(gzip.GzipFile):
    """Decompresses as it is read, and says which file is damaged."""

    def __init__(self, path: str, file: BinaryIO) -> None:
        super().__init__(fileobj=file, mode="rb")
        self._path = path

    def read(self, size: int | None = -1) -> bytes:
        with reading(self._path, "gzip"):
            return super().read(size)

    def read1(self, size: int = -1) -> bytes:
        with reading(self._path, "gzip"):
            return super().read1(size)


def _head(file: BinaryIO) -> bytes:
    file.seek(0)
    head = file.read(64)
    file.seek(0)
    return head


def _from_npz(path: str, file: BinaryIO) -> dict[str, Matrix]:
    archive = np.load(file)
    names = cast(list[str], archive.files)
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("it is an office document, but not an .xlsx workbook; save it as CSV")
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
    matrix = checked_matrix(source, as_arrays({source: array})[source])
    return Table(source, matrix.shape[1], (), matrix=lambda: matrix)
