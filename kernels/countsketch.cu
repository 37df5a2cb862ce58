// CountSketch by scatter-add: out += S M, where S has one entry of +1 or -1 a column in each of `bands` bands of rows.
// Band b covers rows edges[b] to edges[b + 1]. Blocks spread over `copies` copies of the output, to collide less.

struct Sketch {
    unsigned long long seed;
    const unsigned long long* edges;
    long long bands;
    long long first_row;  // the index of M's first row in the whole data
};
struct Output { double* values; long long row_step, copy_step, copies; };

// Twice the bucket of a row, plus 1 if its sign is negative.
__device__ long long signed_bucket(Sketch s, long long row, int band) {
    const unsigned long long bits = splitmix(s.seed, (s.first_row + row) * s.bands + band);
    const unsigned long long low = __ldg(s.edges + band), height = __ldg(s.edges + band + 1) - low;
    return 2 * (low + (((bits >> 32) * height) >> 32)) + (bits & 1);
}

__device__ void scatter(Output out, long long bucket, long long column, double value) {
    double* copy = out.values + blockIdx.x % unsigned(out.copies) * out.copy_step;
    atomicAdd(copy + (bucket >> 1) * out.row_step + column, bucket & 1 ? -value : value);
}

// Going through a tile makes both the reads and the additions contiguous, whichever order M is in.
// Shared memory: tile_rows * ((tile_columns | 1) + bands) words.
template <typename T>
__global__ void __launch_bounds__(256, 4)
dense_countsketch(Dense<T> m, long long rows, double scale, Sketch s, Output out, int tile_rows, int tile_columns) {
    extern __shared__ double shared[];
    const int stride = tile_columns | 1, bands = s.bands;
    long long* buckets = (long long*)(shared + tile_rows * stride);
    const long long across = (m.columns + tile_columns - 1) / tile_columns;
    for (long long t = blockIdx.x; t / across * tile_rows < rows; t += gridDim.x) {
        const long long top = t / across * tile_rows, left = t % across * tile_columns;
        const int height = min(rows - top, (long long)tile_rows);
        const unsigned width = min(m.columns - left, (long long)tile_columns);
        load(m, top, height, left, width, scale, shared, stride);
        for (int e = threadIdx.x; e < height * bands; e += blockDim.x)
            buckets[e] = signed_bucket(s, top + e / bands, e % bands);
        __syncthreads();
        for (unsigned e = threadIdx.x; e < height * width; e += blockDim.x) {
            const int i = e / width, j = e % width;
            const double value = shared[i * stride + j];
            if (value == 0) continue;
            for (int band = 0; band < bands; ++band) scatter(out, buckets[i * bands + band], left + j, value);
        }
        __syncthreads();
    }
}

// `lanes` threads share a row.
template <typename T, typename I>
__global__ void __launch_bounds__(256, 4)
sparse_countsketch(Csr<T, I> m, long long rows, double scale, Sketch s, Output out, int lanes) {
    const long long each_block = blockDim.x / lanes;
    for (long long row = blockIdx.x * each_block + threadIdx.x / lanes; row < rows; row += gridDim.x * each_block) {
        const long long end = __ldg(m.pointers + row + 1);
#pragma unroll 1
        for (long long p = (long long)__ldg(m.pointers + row) + threadIdx.x % lanes; p < end; p += lanes) {
            const long long column = __ldg(m.indices + p);
            const double value = scale * __ldg(m.values + p);
            for (int band = 0; band < s.bands; ++band) scatter(out, signed_bucket(s, row, band), column, value);
        }
    }
}
