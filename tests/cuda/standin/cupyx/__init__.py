import contextlib as _contextlib

from cupy._state import thread as _thread


@_contextlib.contextmanager
def errstate(*, linalg=None):
    assert linalg in ("ignore", "raise")
    outer, _thread.linalg = _thread.linalg, linalg
    try:
        yield
    finally:
        _thread.linalg = outer
