// In one read of C, which has k columns: the image C V, then C'(C V), and the sum of C's squares.

// V has W columns, and `basis` is its transpose. The image is appended to the tile, so that one loop gives
// [C, C V]'(C V), whose last W rows are the image's Gram matrix. Each of `slices` slices of a tile's rows has its own
// sums, and each block its own outputs, so the result is repeatable: `out` is blocks by (W * (k + W) + 1), with the
// sum of squares last. `tile_rows` is a power of 2 from blockDim.x / 32 to blockDim.x.
// Shared memory: tile_rows * (((k + W) | 1) + 1) + W * slices * (k + W) words.
template <typename TA, typename TB, int W>
__global__ void __launch_bounds__(256, 2)
dense_product(Data<TA, TB> data, long long rows, const double* basis, int tile_rows, int slices, double* out) {
    extern __shared__ double shared[];
    const int k = data.columns(), stride = (k + W) | 1, items = slices * (k + W);
    const int lanes = blockDim.x / tile_rows, lane = threadIdx.x % lanes, own_row = threadIdx.x / lanes;
    const Divisor by_length(k + W);
    double* sums = shared + tile_rows * (stride + 1);
    for (int e = threadIdx.x; e < W * items; e += blockDim.x) sums[e] = 0;

    double energy = 0;
    for (long long top = (long long)blockIdx.x * tile_rows; top < rows; top += (long long)gridDim.x * tile_rows) {
        const int height = min(rows - top, (long long)tile_rows);
        const double* roots = data.stage_roots(top, height, shared + tile_rows * stride);
        data.stage_window(top, height, 0, k, roots, {shared, stride, 1});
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
            const int slice = by_length.of(item), j = item - slice * (k + W);
            double normal[W] = {};
            for (int i = slice; i < height; i += slices) {
                const double value = shared[i * stride + j];
#pragma unroll
                for (int c = 0; c < W; ++c) normal[c] += value * shared[i * stride + k + c];
            }
#pragma unroll
            for (int c = 0; c < W; ++c) sums[c * items + item] += normal[c];
        }
        __syncthreads();
    }

    out += (long long)blockIdx.x * (W * (k + W) + 1);
    for (int e = threadIdx.x; e < W * (k + W); e += blockDim.x) {
        const int c = by_length.of(e);
        double sum = 0;
#pragma unroll 1
        for (int slice = 0; slice < slices; ++slice) sum += sums[c * items + slice * (k + W) + e - c * (k + W)];
        out[e] = sum;
    }
    energy = lane_sum(energy, 1, 32);
    if (threadIdx.x % 32 == 0) shared[threadIdx.x / 32] = energy;
    __syncthreads();
    if (threadIdx.x) return;
    for (unsigned warp = 1; warp < blockDim.x / 32; ++warp) energy += shared[warp];
    out[W * (k + W)] = energy;
}

// `basis` is V, k by `width`. Of the `lanes` threads that share a row, `column_lanes` neighbours take different columns
// of V. The row's second visit finds it in the cache. Writes `image` and `squares`, which has a number for each warp,
// and deals the rows out among `copies` copies of `normal`.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 3)
sparse_product(A a, B b, Model model, long long rows, const double* basis, int width, int lanes, int column_lanes,
               double* image, double* normal, int copies, double* squares) {
    const int part = threadIdx.x % lanes / column_lanes, parts = lanes / column_lanes;
    const long long each_block = blockDim.x / lanes;
    const long long copy_size = (a.columns + b.columns + model.ones) * width;
    unsigned copy = blockIdx.x % copies;
    double energy = 0;
    // All lanes take every turn of both loops, as they must meet in the shuffles.
    for (long long top = blockIdx.x * each_block; top < rows; top += gridDim.x * each_block) {
        const long long index = top + threadIdx.x / lanes;
        double* const sums = normal + copy * copy_size;
        copy = (copy + gridDim.x) % copies;
        for (int first = 0; first < width; first += column_lanes) {
            const int c = first + threadIdx.x % column_lanes;
            const auto each_entry = [&](auto visit) {
                if (index < rows && c < width) Row<A, B>(a, b, model, index).each(part, parts, visit);
            };
            double sum = 0;
            each_entry([&](long long j, double value) {
                sum += value * __ldg(basis + j * width + c);
                if (c == 0) energy += value * value;
            });
            sum = lane_sum(sum, column_lanes, lanes);
            each_entry([&](long long j, double value) { atomicAdd(sums + j * width + c, value * sum); });
            if (index < rows && c < width && part == 0) image[index * width + c] = sum;
        }
    }
    energy = lane_sum(energy, 1, 32);
    if (threadIdx.x % 32 == 0) squares[(blockIdx.x * blockDim.x + threadIdx.x) / 32] = energy;
}
