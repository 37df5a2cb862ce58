// CountSketch by scatter-add: out += S C, where S has one entry of +1 or -1 a column in each of `bands` bands of rows.
// Band b covers rows edges[b] to edges[b + 1]. Blocks spread over `copies` copies of the output, to collide less.

struct Sketch {
    unsigned long long seed;
    const unsigned long long* edges;
    long long bands;
    long long first_row;  // the index of C's first row in the whole data
};
struct Output { double* values; long long row_step, copy_step, copies; };

// Twice the offset of a row's bucket in the output, plus 1 if its sign is negative.
__device__ long long signed_offset(Sketch s, Output out, long long row, int band) {
    const unsigned long long bits = splitmix(s.seed, (s.first_row + row) * s.bands + band);
    const unsigned long long low = __ldg(s.edges + band), height = __ldg(s.edges + band + 1) - low;
    return 2 * (low + (((bits >> 32) * height) >> 32)) * out.row_step + (bits & 1);
}

__device__ double* own_copy(Output out) { return out.values + blockIdx.x % unsigned(out.copies) * out.copy_step; }

__device__ void scatter(double* column, long long bucket, double value) {
    atomicAdd(column + (bucket >> 1), bucket & 1 ? -value : value);
}

// Going through a tile makes both the reads and the additions contiguous, whichever order the data is in.
// Shared memory: tile_rows * ((tile_columns | 1) + bands + 1) words.
template <typename TA, typename TB>
__global__ void __launch_bounds__(256, 2)
dense_countsketch(Data<TA, TB> data, long long rows, Sketch s, Output out, int tile_rows, int tile_columns) {
    extern __shared__ double shared[];
    const int k = data.columns(), stride = tile_columns | 1, bands = s.bands;
    long long* buckets = (long long*)(shared + tile_rows * (stride + 1));
    const int across = (k + tile_columns - 1) / tile_columns, left = blockIdx.x % across * tile_columns;
    const int width = min(k - left, tile_columns);
    const Divisor by_width(width), by_bands(bands);
    double* copy = own_copy(out) + left;
    // The grid is a whole number of times `across`.
    const long long sweep = (long long)(gridDim.x / across) * tile_rows;
    for (long long top = (long long)(blockIdx.x / across) * tile_rows; top < rows; top += sweep) {
        const int height = min(rows - top, (long long)tile_rows);
        const double* roots = data.stage_roots(top, height, shared + tile_rows * stride);
        data.stage_window(top, height, left, width, roots, {shared, stride, 1});
        for (int e = threadIdx.x; e < height * bands; e += blockDim.x)
            buckets[e] = signed_offset(s, out, top + by_bands.of(e), e - by_bands.of(e) * bands);
        __syncthreads();
        for (int e = threadIdx.x; e < height * width; e += blockDim.x) {
            const int i = by_width.of(e), j = e - i * width;
            const double value = shared[i * stride + j];
            if (value == 0) continue;
#pragma unroll 1
            for (int band = 0; band < bands; ++band) scatter(copy + j, buckets[i * bands + band], value);
        }
        __syncthreads();
    }
}

// `lanes` threads share a row.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 3)
sparse_countsketch(A a, B b, Model model, long long rows, Sketch s, Output out, int lanes) {
    const long long each_block = blockDim.x / lanes;
    double* copy = own_copy(out);
    const long long first = blockIdx.x * each_block + threadIdx.x / lanes;
    for (long long index = first; index < rows; index += gridDim.x * each_block) {
        const Row<A, B> row(a, b, model, index);
#pragma unroll 1
        for (int band = 0; band < s.bands; ++band) {
            const long long bucket = signed_offset(s, out, index, band);
            row.each(threadIdx.x % lanes, lanes, [&](long long j, double value) { scatter(copy + j, bucket, value); });
        }
    }
}
