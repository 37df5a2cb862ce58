// Householder QR of many tall matrices at once, a block to a matrix. Q is never formed.
// Matrix t is scale * [A B], with A and B starting t steps further on. If a step is `rows_each` rows, the matrices are
// the row tiles of one tall matrix, and this is one level of a TSQR tree.

struct Batch {
    long long a_step, b_step;
    long long rows_each, total_rows;  // the last matrix may be shorter
};

// This many threads share a column.
constexpr int LANES = 8;

// The block copies rows of the matrix to work[j * stride + i], reading in the order of memory.
template <typename T>
__device__ void load_columns(Dense<T> m, long long offset, int rows, double scale, double* work, int stride) {
    const bool by_rows = llabs(m.column_step) <= llabs(m.row_step);
    const unsigned run = by_rows ? m.columns : rows;
#pragma unroll 4
    for (unsigned e = threadIdx.x; e < unsigned(rows * m.columns); e += blockDim.x) {
        const int i = by_rows ? e / run : e % run, j = by_rows ? e % run : e / run;
        work[j * stride + i] = scale * __ldg(m.values + offset + i * m.row_step + j * m.column_step);
    }
}

__device__ double sum_of_squares(const double* column, int begin, int end, double factor) {
    double sum = 0;
    for (int i = begin + threadIdx.x % LANES; i < end; i += LANES) sum += (factor * column[i]) * (factor * column[i]);
    return lane_sum(sum, 1, LANES);
}

// Every group of lanes computes the same bits, so none waits for another and all take the same branch.
__device__ double column_norm(const double* column, int begin, int end) {
    const double sum = sum_of_squares(column, begin, end, 1);
    if (sum > 1e-280 && sum < 1e280) return sqrt(sum);
    const double factor = sum < 1 ? 0x1p600 : 0x1p-600;
    return sqrt(sum_of_squares(column, begin, end, factor)) / factor;
}

// Clears rows `begin` to `end` of column j into row j, and reflects the later columns alike. Those rows are left
// as they are, and never read again.
__device__ void reflect(double* work, int stride, int k, int j, int begin, int end) {
    double* column = work + j * stride;
    const int lane = threadIdx.x % LANES;
    const double top = column[j], below = column_norm(column, begin, end);
    if (below < 1e-305) return;  // Its reciprocal might overflow. A NaN goes on, and spreads.
    const double diagonal = -copysign(hypot(top, below), top);
    const double tau = (diagonal - top) / diagonal, shrink = 1 / (top - diagonal);
    // All lanes take every turn, as they must meet in the shuffles.
    for (int first = j + 1; first < k; first += blockDim.x / LANES) {
        const int q = first + threadIdx.x / LANES, stop = q < k ? end : 0;
        double* other = work + min(q, k - 1) * stride;
        double dot = q < k && lane == 0 ? other[j] : 0;
        for (int i = begin + lane; i < stop; i += LANES) dot += (shrink * column[i]) * other[i];
        const double update = -tau * lane_sum(dot, 1, LANES);
        for (int i = begin + lane; i < stop; i += LANES) other[i] += update * (shrink * column[i]);
        if (q < k && lane == 0) other[j] += update;
    }
    __syncthreads();
    if (threadIdx.x == 0) column[j] = diagonal;
}

// The first `stride` rows are factored in full. Later rows are loaded below R, and folded into it.
// `out` is matrices by min(rows_each, k) by k, with nonnegative diagonals. `stride` must exceed k.
// Shared memory: k * stride words.
template <typename TA, typename TB>
__global__ void __launch_bounds__(256, 2)
batched_qr(Dense<TA> a, Dense<TB> b, Batch batch, double scale, int stride, double* out) {
    extern __shared__ double shared[];
    const int k = a.columns + b.columns, out_rows = min(batch.rows_each, (long long)k);
    for (long long t = blockIdx.x; t * batch.rows_each < batch.total_rows; t += gridDim.x) {
        const long long rows = min(batch.rows_each, batch.total_rows - t * batch.rows_each);
        const int r_rows = min(rows, (long long)k);
        for (long long done = 0; done < rows;) {
            const int kept = done ? k : 0, fresh = min(rows - done, (long long)(stride - kept));
            load_columns(a, t * batch.a_step + done * a.row_step, fresh, scale, shared + kept, stride);
            double* beside = shared + a.columns * stride + kept;
            load_columns(b, t * batch.b_step + done * b.row_step, fresh, scale, beside, stride);
            __syncthreads();
            for (int j = 0; j < r_rows; ++j) reflect(shared, stride, k, j, max(kept, j + 1), kept + fresh);
            __syncthreads();
            done += fresh;
        }
        for (int e = threadIdx.x; e < out_rows * k; e += blockDim.x) {
            const int i = e / k, j = e % k;
            double value = 0;
            if (i <= j && i < r_rows) value = (shared[i * stride + i] < 0 ? -1 : 1) * shared[j * stride + i];
            out[t * out_rows * k + e] = value;
        }
        __syncthreads();
    }
}
