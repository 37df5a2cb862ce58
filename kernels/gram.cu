// The Gram matrix of C = scale * [A B], which is k by k.

// For k up to 88. The columns are dealt into groups of 4, and a thread keeps the 4 by 4 products of one pair of groups
// in registers, for a slice of each tile's rows. Block b writes its own sum to out[b], so the result is repeatable.
// The products are summed in the type Work for up to 128 rows, and from there on in double.
// Shared memory: max(tile_rows * (k | 1), blockDim.x) words.
template <typename TA, typename TB, typename Work>
__global__ void __launch_bounds__(256, 2)
dense_gram(Dense<TA> a, Dense<TB> b, long long rows, double scale, int tile_rows, double* out) {
    extern __shared__ double shared[];
    const int k = a.columns + b.columns, stride = k | 1;
    const int groups = (k + 3) / 4, pairs = groups * (groups + 1) / 2;
    const int slices = blockDim.x / pairs, slice = threadIdx.x / pairs;
    int low = threadIdx.x % pairs, high = 0;
    while (low > high) low -= ++high;

    Work *tile = (Work*)shared, recent[4][4] = {};
    double sums[4][4] = {};
    unsigned pending = 0;
    for (long long top = (long long)blockIdx.x * tile_rows; top < rows; top += (long long)gridDim.x * tile_rows) {
        const int height = min(rows - top, (long long)tile_rows);
        load(a, top, height, 0, a.columns, scale, tile, stride);
        load(b, top, height, 0, b.columns, scale, tile + a.columns, stride);
        __syncthreads();
        for (int i = slice < slices ? slice : height; i < height; i += slices) {
            Work left[4], right[4];
#pragma unroll
            for (int x = 0; x < 4; ++x) {
                // Products past column k - 1 repeat it, and are never stored.
                left[x] = tile[i * stride + min(low + x * groups, k - 1)];
                right[x] = tile[i * stride + min(high + x * groups, k - 1)];
            }
#pragma unroll
            for (int e = 0; e < 16; ++e) recent[e / 4][e % 4] += left[e / 4] * right[e % 4];
            if (sizeof(Work) < sizeof(double) && ++pending % 128 == 0) {
#pragma unroll
                for (int e = 0; e < 16; ++e) sums[e / 4][e % 4] += recent[e / 4][e % 4], recent[e / 4][e % 4] = 0;
            }
        }
        __syncthreads();
    }

    out += (long long)blockIdx.x * k * k;
#pragma unroll
    for (int e = 0; e < 16; ++e) {
        shared[threadIdx.x] = sums[e / 4][e % 4] + recent[e / 4][e % 4];
        __syncthreads();
        const int i = low + e / 4 * groups, j = high + e % 4 * groups;
        if (slice == 0 && i < k && j < k) {
            double sum = 0;
            for (int s = 0; s < slices; ++s) sum += shared[threadIdx.x + s * pairs];
            out[i * k + j] = sum;
            if (low != high) out[j * k + i] = sum;
        }
        __syncthreads();
    }
}

// Adds the upper triangle to one of `copies` copies. A and B are each Dense or Csr, and `lanes` threads share a row.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 4)
sparse_gram(A a, B b, long long rows, double scale, int lanes, double* out, int copies) {
    const long long k = a.columns + b.columns, each_block = blockDim.x / lanes;
    out += blockIdx.x % copies * k * k;
    for (long long row = blockIdx.x * each_block + threadIdx.x / lanes; row < rows; row += gridDim.x * each_block) {
        const auto add_column = [&](long long j, double right) {
            const auto add = [&](long long i, double left) {
                if (i <= j) atomicAdd(out + i * k + j, (scale * left) * (scale * right));
            };
            each(a, row, 0, 1, 0, add);
            if (j >= a.columns) each(b, row, 0, 1, a.columns, add);
        };
        each(a, row, threadIdx.x % lanes, lanes, 0, add_column);
        each(b, row, threadIdx.x % lanes, lanes, a.columns, add_column);
    }
}
