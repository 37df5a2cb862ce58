// Leverage scores: the squared norm of each row of C W, where W is k by `width`. C W itself is never stored.
// With W the inverse of a sketch's R factor, this is a triangular solve and a row norm in one read.

constexpr int CHUNK = 16;

// A thread to a row, which takes CHUNK columns of C and N of W at a time. `width` is a multiple of N; if it is larger,
// the block reads its rows again, from the cache, for each N columns. If W is `triangular`, its zeros are skipped.
// Shared memory: blockDim.x * (CHUNK + 2) + CHUNK * N words.
template <typename TA, typename TB, int N>
__global__ void __launch_bounds__(256, 2)
dense_row_norms(Data<TA, TB> data, long long rows, const double* weights, int width, int triangular, double* out) {
    extern __shared__ double shared[];
    double *factors = shared, *tile = shared + CHUNK * N;
    for (long long top = (long long)blockIdx.x * blockDim.x; top < rows; top += (long long)gridDim.x * blockDim.x) {
        const int height = min(rows - top, (long long)blockDim.x);
        const double* roots = data.stage_roots(top, height, tile + blockDim.x * (CHUNK + 1));
        double norm = 0;
        for (int first = 0; first < width; first += N) {
            const int k = triangular ? min(data.columns(), first + N) : data.columns();
            double sums[N] = {};
            for (int left = 0; left < k; left += CHUNK) {
                const int columns = min(k - left, CHUNK);
                data.stage_window(top, height, left, columns, roots, {tile, CHUNK + 1, 1});
                for (int e = threadIdx.x; e < columns * N; e += blockDim.x)
                    factors[e] = __ldg(weights + (long long)(left + e / N) * width + first + e % N);
                __syncthreads();
                for (int j = int(threadIdx.x) < height ? 0 : columns; j < columns; ++j) {
                    const double value = tile[threadIdx.x * (CHUNK + 1) + j];
                    const auto line = *(const Vector<double, N>*)(factors + j * N);
#pragma unroll
                    for (int c = 0; c < N; ++c) sums[c] += value * line.entries[c];
                }
                __syncthreads();
            }
#pragma unroll
            for (int c = 0; c < N; ++c) norm += sums[c] * sums[c];
        }
        if (int(threadIdx.x) < height) out[top + threadIdx.x] = norm;
    }
}

// Of the `lanes` threads that share a row, `column_lanes` neighbours take different columns of W.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 3)
sparse_row_norms(A a, B b, Model model, long long rows, const double* weights, int width, int lanes, int column_lanes,
                 double* out) {
    const int part = threadIdx.x % lanes / column_lanes, parts = lanes / column_lanes;
    const long long each_block = blockDim.x / lanes;
    // All lanes take every turn of both loops, as they must meet in the shuffles.
    for (long long top = blockIdx.x * each_block; top < rows; top += gridDim.x * each_block) {
        const long long index = top + threadIdx.x / lanes;
        double norm = 0;
        for (int first = 0; first < width; first += column_lanes) {
            const int c = first + threadIdx.x % column_lanes;
            double sum = 0;
            const auto add = [&](long long j, double value) { sum += value * __ldg(weights + j * width + c); };
            if (index < rows && c < width) Row<A, B>(a, b, model, index).each(part, parts, add);
            sum = lane_sum(sum, column_lanes, lanes);
            norm += sum * sum;
        }
        norm = lane_sum(norm, 1, column_lanes);
        if (index < rows && threadIdx.x % lanes == 0) out[index] = norm;
    }
}

// Inverts the upper triangular `r`, k by k, by back substitution with a thread to a column. `out` must start as zeros.
__global__ void __launch_bounds__(256, 4)
invert_triangle(const double* r, long long k, double* out) {
    for (long long j = blockIdx.x * blockDim.x + threadIdx.x; j < k; j += gridDim.x * blockDim.x) {
        for (long long i = j; i >= 0; --i) {
            double rest = i == j;
            for (long long p = i + 1; p <= j; ++p) rest -= __ldg(r + i * k + p) * out[p * k + j];
            out[i * k + j] = rest / __ldg(r + i * k + i);
        }
    }
}
