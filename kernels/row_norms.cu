// Leverage scores: the squared norm of each row of C W, for C = scale * [A B]. C W itself is never stored.
// `weights` is W, k by `width`.

constexpr int CHUNK = 16;

// Adds this thread's row of M times N columns of the weights, CHUNK columns of M at a time.
template <typename T, int N>
__device__ void add_product(Dense<T> m, long long top, int height, double scale, Dense<double> weights, double* tile,
                            double (&sums)[N]) {
    double* factors = tile + blockDim.x * (CHUNK + 1);
    for (long long left = 0; left < m.columns; left += CHUNK) {
        const int columns = min(m.columns - left, (long long)CHUNK);
        load(m, top, height, left, columns, scale, tile, CHUNK + 1);
        load(weights, left, columns, 0, N, 1.0, factors, N);
        __syncthreads();
        for (int j = int(threadIdx.x) < height ? 0 : columns; j < columns; ++j) {
            const double value = tile[threadIdx.x * (CHUNK + 1) + j];
#pragma unroll
            for (int c = 0; c < N; ++c) sums[c] += value * factors[j * N + c];
        }
        __syncthreads();
    }
}

// A thread to a row. `width` is a multiple of N; if it is larger, the block reads its rows again for each N columns.
// Shared memory: blockDim.x * (CHUNK + 1) + CHUNK * N words.
template <typename TA, typename TB, int N>
__global__ void __launch_bounds__(256, 2)
dense_row_norms(Dense<TA> a, Dense<TB> b, long long rows, double scale, const double* weights, int width, double* out) {
    extern __shared__ double shared[];
    for (long long top = (long long)blockIdx.x * blockDim.x; top < rows; top += (long long)gridDim.x * blockDim.x) {
        const int height = min(rows - top, (long long)blockDim.x);
        double norm = 0;
        for (int first = 0; first < width; first += N) {
            double sums[N] = {};
            add_product(a, top, height, scale, {weights + first, width, 1, N}, shared, sums);
            add_product(b, top, height, scale, {weights + a.columns * width + first, width, 1, N}, shared, sums);
#pragma unroll
            for (int c = 0; c < N; ++c) norm += sums[c] * sums[c];
        }
        if (int(threadIdx.x) < height) out[top + threadIdx.x] = norm;
    }
}

// A and B are each Dense or Csr. Of the `lanes` threads that share a row, `column_lanes` neighbours take different
// columns of W.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 4)
sparse_row_norms(A a, B b, long long rows, double scale, const double* weights, int width, int lanes, int column_lanes,
                 double* out) {
    const int part = threadIdx.x % lanes / column_lanes, parts = lanes / column_lanes;
    const long long each_block = blockDim.x / lanes;
    // All lanes take every turn of both loops, as they must meet in the shuffles.
    for (long long top = blockIdx.x * each_block; top < rows; top += gridDim.x * each_block) {
        const long long row = top + threadIdx.x / lanes;
        double norm = 0;
        for (int first = 0; first < width; first += column_lanes) {
            const int c = first + threadIdx.x % column_lanes;
            double sum = 0;
            const auto add = [&](long long j, double value) { sum += scale * value * __ldg(weights + j * width + c); };
            if (row < rows && c < width) {
                each(a, row, part, parts, 0, add);
                each(b, row, part, parts, a.columns, add);
            }
            sum = lane_sum(sum, column_lanes, lanes);
            norm += sum * sum;
        }
        norm = lane_sum(norm, 1, column_lanes);
        if (row < rows && threadIdx.x % lanes == 0) out[row] = norm;
    }
}
