"""What the compiled loops cost. Asking does not import Numba."""

import math

from ftls_gpu._backends.estimates import Estimates

#: From this many columns on, a sparse Gram matrix does not stay in the cache.
UNCACHED_COLUMNS = 1025


def host_estimates(m: int, k: int, entries: float, sparse: bool, lanes: int = 4, slowness: float = 1.0) -> Estimates:
    """Seconds on two Skylake cores, with the ratio of arithmetic to reading of Zen 3 for narrower vectors. They ignore
    the thread count, so that it cannot change the method chosen.

    ``slowness`` is that of reading dense data, beside rows of float64.
    """
    flop, dense_entries = 3e-11 if lanes < 8 else 2.5e-11, m * k
    entries = entries if sparse else dense_entries
    read = 1e-3 + 6e-9 * m + entries * (2e-9 if sparse else 4.5e-10 * slowness)
    pairs = entries * entries / m / 2
    arithmetic = pairs * (4e-9 if k >= UNCACHED_COLUMNS else 1e-9) if sparse else 2 * pairs * flop
    return Estimates(
        read=read,
        gram=read + arithmetic + (2e-8 * k * k if sparse else 0.0),
        r_factor=read + dense_entries * (4e-9 + 3 * min(m, k) * flop),
        scatter=5e-9 * m + entries * (3e-9 if sparse else 1e-9),
        product_column=entries * (6e-10 if sparse else 2e-10),
        flop=flop,
        single_gram=math.inf if sparse else read + 0.5 * arithmetic,
    )
