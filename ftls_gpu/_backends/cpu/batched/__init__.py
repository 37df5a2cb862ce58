"""Many small real fits on the host. Each lane of a vector register works on a fit of its own (`packs`).

So a fit too small to fill a register still runs at the speed of vector arithmetic, and its square roots and divisions
overlap with those of its neighbours. That makes a QR factorization (`summaries`) and a Jacobi SVD (`solving`) cheap
enough for every fit, and no Gram matrix is formed. Operands are read through their addresses (`memory`), so the loops
are compiled once for all types, shapes and strides.
"""
