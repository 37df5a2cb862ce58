// In one read of C = scale * [A B], which has k columns: the image C V, then C'(C V), and the sum of C's squares.

// V has W columns, and `basis` is its transpose. The image is appended to the tile, so that one loop gives
// [C, C V]'(C V), whose last W rows are the image's Gram matrix. Each of `slices` slices of a tile's rows has its own
// sums, and each block its own outputs, so the result is repeatable: `out` is blocks by W by slices by (k + W), and
// `squares` has a number for each warp. `tile_rows` is a power of 2 from blockDim.x / 32 to blockDim.x.
// Shared memory: tile_rows * ((k + W) | 1) + W * slices * (k + W) words.
template <typename TA, typename TB, int W>
__global__ void __launch_bounds__(256, 2)
dense_product(Dense<TA> a, Dense<TB> b, long long rows, double scale, const double* basis, int tile_rows, int slices,
              double* out, double* squares) {
    extern __shared__ double shared[];
    const int k = a.columns + b.columns, stride = (k + W) | 1, items = slices * (k + W);
    const int lanes = blockDim.x / tile_rows, lane = threadIdx.x % lanes, own_row = threadIdx.x / lanes;
    double* sums = shared + tile_rows * stride;
    for (int e = threadIdx.x; e < W * items; e += blockDim.x) sums[e] = 0;

    double energy = 0;
    for (long long top = (long long)blockIdx.x * tile_rows; top < rows; top += (long long)gridDim.x * tile_rows) {
        const int height = min(rows - top, (long long)tile_rows);
        load(a, top, height, 0, a.columns, scale, shared, stride);
        load(b, top, height, 0, b.columns, scale, shared + a.columns, stride);
        __syncthreads();

        double image[W] = {}, row_energy = 0;
        for (int j = own_row < height ? lane : k; j < k; j += lanes) {
            const double value = shared[own_row * stride + j];
            row_energy += value * value;
#pragma unroll
            for (int c = 0; c < W; ++c) image[c] += value * __ldg(basis + c * k + j);
        }
        energy += row_energy;
#pragma unroll
        for (int c = 0; c < W; ++c) {
            const double sum = lane_sum(image[c], 1, lanes);
            if (lane == 0) shared[own_row * stride + k + c] = sum;
        }
        __syncthreads();

        for (int item = threadIdx.x; item < items; item += blockDim.x) {
            const int j = item % (k + W);
            double normal[W] = {};
            for (int i = item / (k + W); i < height; i += slices) {
                const double value = shared[i * stride + j];
#pragma unroll
                for (int c = 0; c < W; ++c) normal[c] += value * shared[i * stride + k + c];
            }
#pragma unroll
            for (int c = 0; c < W; ++c) sums[c * items + item] += normal[c];
        }
        __syncthreads();
    }

    for (int e = threadIdx.x; e < W * items; e += blockDim.x) out[(long long)blockIdx.x * W * items + e] = sums[e];
    energy = lane_sum(energy, 1, 32);
    if (threadIdx.x % 32 == 0) squares[(blockIdx.x * blockDim.x + threadIdx.x) / 32] = energy;
}

// A and B are each Dense, or Csr with no duplicates. `basis` is V, k by `width`. Of the `lanes` threads that share a
// row, `column_lanes` neighbours take different columns of V. The row's second visit finds it in the cache.
// Writes `image` and `squares`, and adds to one of `copies` copies of `normal`.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 4)
sparse_product(A a, B b, long long rows, double scale, const double* basis, int width, int lanes, int column_lanes,
               double* image, double* normal, int copies, double* squares) {
    const int part = threadIdx.x % lanes / column_lanes, parts = lanes / column_lanes;
    const long long each_block = blockDim.x / lanes;
    normal += blockIdx.x % copies * (a.columns + b.columns) * width;
    double energy = 0;
    // All lanes take every turn of both loops, as they must meet in the shuffles.
    for (long long top = blockIdx.x * each_block; top < rows; top += gridDim.x * each_block) {
        const long long row = top + threadIdx.x / lanes;
        for (int first = 0; first < width; first += column_lanes) {
            const int c = first + threadIdx.x % column_lanes;
            const auto each_entry = [&](auto visit) {
                if (row >= rows || c >= width) return;
                each(a, row, part, parts, 0, visit);
                each(b, row, part, parts, a.columns, visit);
            };
            double sum = 0;
            each_entry([&](long long j, double value) {
                value *= scale;
                sum += value * __ldg(basis + j * width + c);
                if (c == 0) energy += value * value;
            });
            sum = lane_sum(sum, column_lanes, lanes);
            each_entry([&](long long j, double value) { atomicAdd(normal + j * width + c, scale * value * sum); });
            if (row < rows && c < width && part == 0) image[row * width + c] = sum;
        }
    }
    energy = lane_sum(energy, 1, 32);
    if (threadIdx.x % 32 == 0) squares[(blockIdx.x * blockDim.x + threadIdx.x) / 32] = energy;
}
