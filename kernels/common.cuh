// What the kernels share. The loader puts this in front of each source, so that CuPy's cache key covers it.

// Entry (i, j) is values[i * row_step + j * column_step].
template <typename T>
struct Dense { const T* values; long long row_step, column_step, columns; };
template <typename T, typename I>
struct Csr { const T* values; const I* indices; const I* pointers; long long columns; };

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 600  // Before Pascal there is no atomicAdd for double.
__device__ void atomicAdd(double* address, double value) {
    unsigned long long *bits = (unsigned long long*)address, seen = *bits, expected;
    do {
        expected = seen;
        seen = atomicCAS(bits, expected, __double_as_longlong(__longlong_as_double(expected) + value));
    } while (seen != expected);
}
#endif

// Output number `counter` of SplitMix64, as in hashing.py.
__device__ unsigned long long splitmix(unsigned long long seed, unsigned long long counter) {
    unsigned long long z = seed + (counter + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

// The sum over the lanes of a warp whose numbers differ only in the bits from `low` up to `high`, two powers of 2.
__device__ double lane_sum(double value, int low, int high) {
    for (int offset = low; offset < high; offset *= 2) value += __shfl_xor_sync(0xffffffffu, value, offset);
    return value;
}

// The block copies a window of the matrix to tile[i * stride + j], reading in the order of memory.
template <typename T, typename Work>
__device__ void load(Dense<T> m, long long top, int rows, long long left, int columns, double scale, Work* tile,
                     int stride) {
    const bool by_rows = llabs(m.column_step) <= llabs(m.row_step);
    const unsigned run = by_rows ? columns : rows;
#pragma unroll 4
    for (unsigned e = threadIdx.x; e < unsigned(rows * columns); e += blockDim.x) {
        const int i = by_rows ? e / run : e % run, j = by_rows ? e % run : e / run;
        tile[i * stride + j] = scale * __ldg(m.values + (top + i) * m.row_step + (left + j) * m.column_step);
    }
}

// Calls visit(left + column, value) on this lane's share of a row's nonzeros.
template <typename T, typename I, typename Visit>
__device__ void each(Csr<T, I> m, long long row, int lane, int lanes, long long left, Visit visit) {
    const long long end = __ldg(m.pointers + row + 1);
#pragma unroll 1
    for (long long p = (long long)__ldg(m.pointers + row) + lane; p < end; p += lanes)
        visit(left + __ldg(m.indices + p), __ldg(m.values + p));
}

template <typename T, typename Visit>
__device__ void each(Dense<T> m, long long row, int lane, int lanes, long long left, Visit visit) {
#pragma unroll 1
    for (long long j = lane; j < m.columns; j += lanes) {
        const T value = __ldg(m.values + row * m.row_step + j * m.column_step);
        if (value != 0) visit(left + j, value);
    }
}
