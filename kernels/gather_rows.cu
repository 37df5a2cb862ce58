// Gathers and rescales rows: out[i] = factors[i] * C[indices[i]].

// Null stands for the first `count` rows, and for factors of 1.
struct Chosen { const long long* indices; const double* factors; };

// `out` is dense, and must start as zeros. `lanes` threads share a row.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 4)
gather_rows(A a, B b, Model model, long long count, Chosen chosen, int lanes, double* out) {
    const long long k = a.columns + b.columns + model.ones, each_block = blockDim.x / lanes;
    for (long long i = blockIdx.x * each_block + threadIdx.x / lanes; i < count; i += gridDim.x * each_block) {
        const double factor = chosen.factors ? __ldg(chosen.factors + i) : 1;
        const Row<A, B> row(a, b, model, chosen.indices ? __ldg(chosen.indices + i) : i);
        row.each(threadIdx.x % lanes, lanes, [&](long long j, double value) { out[i * k + j] = factor * value; });
    }
}
