import scipy.sparse as _scipy
from cupy import _array
from cupy._state import machine as _machine


class _Sparse:
    """Made from a SciPy matrix. Only what the library uses can then be done with it."""

    ndim = 2

    def __init__(self, arg1, shape=None):
        if isinstance(arg1, tuple):
            self._hold(getattr(_scipy, f"{self.format}_array")(_array.unwrap(arg1), shape), _array.wrap)
            return
        assert _scipy.issparse(arg1)
        if arg1.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._hold(arg1.asformat(self.format), _array.upload)

    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)

    T = property(lambda self: csr_matrix._of(self._host().T.tocsr()))

    def tocsr(self):
        return csr_matrix._of(self._host().tocsr())

    def __getitem__(self, rows):
        assert isinstance(rows, slice)
        _machine.waits += 1
        return self._of(self._host()[rows])

    def copy(self):
        return self._of(self._host())

    def toarray(self):
        return _array.wrap(self._host().toarray())

    def __matmul__(self, other):
        self.sum_duplicates()
        if issparse(other):
            return csr_matrix._of((self._host() @ other._host()).tocsr())
        return _array.wrap(self._host() @ _array.unwrap(other))

    def __sub__(self, other):
        _machine.waits += 1  # for the number of entries
        return csr_matrix._of((self._host() - other._host()).tocsr())

    def sum_duplicates(self):
        if not self._host().has_canonical_format:
            summed = self._host()
            summed.sum_duplicates()
            self._hold(summed, _array.wrap)

    @classmethod
    def _of(cls, host):
        matrix = cls.__new__(cls)
        matrix._hold(host, _array.wrap)
        return matrix

    def _hold(self, host, move):
        self.shape = host.shape
        for name in self._parts:
            setattr(self, name, move(getattr(host, name)))

    def _host(self):
        data, *structure = (_array.unwrap(getattr(self, name)).copy() for name in self._parts)
        parts = (data, tuple(structure)) if self.format == "coo" else (data, *structure)
        return getattr(_scipy, f"{self.format}_array")(parts, self.shape)


class csr_matrix(_Sparse):
    format, _parts = "csr", ("data", "indices", "indptr")

    @property
    def has_canonical_format(self):
        _machine.waits += 1
        return self._host().has_canonical_format


class csc_matrix(_Sparse):
    format, _parts = "csc", ("data", "indices", "indptr")


class coo_matrix(_Sparse):
    format, _parts = "coo", ("data", "row", "col")


def issparse(x):
    return isinstance(x, _Sparse)
