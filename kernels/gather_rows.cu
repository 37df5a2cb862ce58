// Gathers and rescales rows: out[i] = factors[i] * scale * M[indices[i]]. `out` must start as zeros.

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
