// Householder QR of many matrices at once. Q is never formed, and each R has a nonnegative diagonal.
// `batched_qr` gives a block to a matrix, and `small_qr` a thread.

// Matrix t is C, with A and B starting t steps further on. If a step is `rows_each` rows, the matrices are the row
// tiles of one tall matrix, and this is one level of a TSQR tree. Only then may the model have weights.
struct Batch {
    long long a_step, b_step;
    long long rows_each, total_rows;  // the last matrix may be shorter
};

// This many threads share a column.
constexpr int LANES = 8;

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
// `out` is matrices by min(rows_each, k) by k. `stride` must exceed k. Shared memory: (k + 1) * stride words.
template <typename TA, typename TB>
__global__ void __launch_bounds__(256, 2)
batched_qr(Data<TA, TB> data, Batch batch, int stride, double* out) {
    extern __shared__ double shared[];
    const int k = data.columns(), out_rows = min(batch.rows_each, (long long)k);
    for (long long t = blockIdx.x; t * batch.rows_each < batch.total_rows; t += gridDim.x) {
        const long long rows = min(batch.rows_each, batch.total_rows - t * batch.rows_each);
        const int r_rows = min(rows, (long long)k);
        for (long long done = 0; done < rows;) {
            // A multiple of 4 rows keeps the next ones aligned.
            const int kept = done ? k : 0, fresh = min(rows - done, (long long)(stride - kept) / 4 * 4);
            Data<TA, TB> own = data;
            own.a.values += t * batch.a_step, own.b.values += t * batch.b_step;
            const double* roots = data.stage_roots(t * batch.rows_each + done, fresh, shared + k * stride);
            own.stage_window(done, fresh, 0, k, roots, {shared + kept, 1, stride});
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

// The rows that a thread folds into its R at a time.
constexpr int FOLD = 4;

// For a stack of `count` matrices, `step` apart, with up to K columns and no fewer rows. R stays in registers, and a
// thread's loads are all in flight at once. `out` is count by columns by columns.
template <typename T, int K>
__global__ void __launch_bounds__(128, 2)
small_qr(Dense<T> m, long long step, long long count, int rows, T* out) {
    const int k = m.columns;
    const long long threads = (long long)gridDim.x * blockDim.x;
    for (long long t = (long long)blockIdx.x * blockDim.x + threadIdx.x; t < count; t += threads) {
        double r[K][K] = {};
#pragma unroll 1
        for (int top = 0; top < rows; top += FOLD) {
            double fresh[K][FOLD];
#pragma unroll
            for (int e = 0; e < K * FOLD; ++e) {
                const int i = top + e / K, j = e % K;
                const long long offset = t * step + i * m.row_step + j * m.column_step;
                fresh[j][e / K] = i < rows && j < k ? __ldg(m.values + offset) : 0;
            }
#pragma unroll
            for (int j = 0; j < K; ++j) {
                double size = fabs(r[j][j]), below = 0;
#pragma unroll
                for (int i = 0; i < FOLD; ++i) below += fabs(fresh[j][i]);
                if (below < 1e-305) continue;  // A NaN goes on, and spreads.
                size += below;
                const double unit = size < 1e-140 ? 0x1p600 : size > 1e140 ? 0x1p-600 : 1;
                double head = unit * r[j][j], squares = head * head;
#pragma unroll
                for (int i = 0; i < FOLD; ++i) fresh[j][i] *= unit, squares += fresh[j][i] * fresh[j][i];
                const double diagonal = -copysign(sqrt(squares), head), shrink = 1 / (head - diagonal);
                const double tau = (diagonal - head) / diagonal;
#pragma unroll
                for (int i = 0; i < FOLD; ++i) fresh[j][i] *= shrink;
                r[j][j] = unit == 1 ? diagonal : diagonal * (unit > 1 ? 0x1p-600 : 0x1p600);
#pragma unroll
                for (int q = j + 1; q < K; ++q) {
                    double update = r[j][q];
#pragma unroll
                    for (int i = 0; i < FOLD; ++i) update += fresh[j][i] * fresh[q][i];
                    update *= -tau;
                    r[j][q] += update;
#pragma unroll
                    for (int i = 0; i < FOLD; ++i) fresh[q][i] += update * fresh[j][i];
                }
            }
        }
#pragma unroll
        for (int e = 0; e < K * K; ++e) {
            const int i = e / K, j = e % K;
            if (i < k && j < k) out[(t * k + i) * k + j] = i > j ? 0 : r[i][i] < 0 ? -r[i][j] : r[i][j];
        }
    }
}
