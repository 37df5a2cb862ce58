// Leverage scores: the squared norm of each row of C W, for C = scale * [A B]. C W itself is never stored.
// `weights` is W, k by `width`.

// Entry (i, j) is values[i * row_step + j * column_step].
template <typename T>
struct Dense { const T* values; long long row_step, column_step, columns; };
template <typename T, typename I>
struct Csr { const T* values; const I* indices; const I* pointers; long long columns; };

// The block copies a window of the matrix to tile[i * stride + j], reading in the order of memory.
template <typename T>
__device__ void load(Dense<T> m, long long top, int rows, long long left, int columns, double scale, double* tile,
                     int stride) {
    const bool by_rows = llabs(m.column_step) <= llabs(m.row_step);
    const unsigned run = by_rows ? columns : rows;
#pragma unroll 4
    for (unsigned e = threadIdx.x; e < unsigned(rows * columns); e += blockDim.x) {
        const int i = by_rows ? e / run : e % run, j = by_rows ? e % run : e / run;
        tile[i * stride + j] = scale * __ldg(m.values + (top + i) * m.row_step + (left + j) * m.column_step);
    }
}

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

// The sum over the lanes of a warp whose numbers differ only in the bits from `low` up to `high`, two powers of 2.
__device__ double lane_sum(double value, int low, int high) {
    for (int offset = low; offset < high; offset *= 2) value += __shfl_xor_sync(0xffffffffu, value, offset);
    return value;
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
