// Gathers and rescales rows: out[i] = factors[i] * scale * M[indices[i]]. `out` must start as zeros.

// Entry (i, j) is values[i * row_step + j * column_step].
template <typename T>
struct Dense { const T* values; long long row_step, column_step, columns; };
template <typename T, typename I>
struct Csr { const T* values; const I* indices; const I* pointers; long long columns; };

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

// M is Dense, or Csr with no duplicates. `lanes` threads share a row.
template <typename M>
__global__ void __launch_bounds__(256, 4)
gather_rows(M m, const long long* indices, const double* factors, long long count, double scale, int lanes, double* out,
            long long out_row_step) {
    const long long each_block = blockDim.x / lanes;
    for (long long i = blockIdx.x * each_block + threadIdx.x / lanes; i < count; i += gridDim.x * each_block) {
        const double factor = __ldg(factors + i);
        each(m, __ldg(indices + i), threadIdx.x % lanes, lanes, 0,
             [&](long long j, double value) { out[i * out_row_step + j] = factor * (scale * value); });
    }
}
