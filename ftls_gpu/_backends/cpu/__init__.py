"""The back end for large real data on the host: loops that Numba compiles, on a pool of threads.

Most loops copy a few rows to a float64 *tile* that stays in the cache (`tiles`), so that one loop serves every storage
and error model. Those that do too little with a row to repay the copy read it where it lies (`direct`). Matrix products
use register blocks written in LLVM's IR (`emit`, `simd`, `lines`, `products`), which the auto-vectorizer cannot
produce.
"""
