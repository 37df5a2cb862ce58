// The Gram matrix of C, which is k by k. In the dense kernels the columns are dealt into groups of 4, and a thread
// keeps the 4 by 4 products of one pair of groups in registers. Each block has an output of its own, so results repeat.

// Products are summed in the type Work for up to 128 rows, and from there on in double.
template <typename Work>
struct Products {
    Work recent[16] = {};
    double sums[16] = {};
    int pending = 0;

    // Adds those of the rows first, first + step, ... of two groups of a tile: at most 64 rows.
    __device__ void add(const Work* left, const Work* right, int stride, int first, int step, int height) {
#pragma unroll 2
        for (int i = first; i < height; i += step, ++pending) {
            const auto x = *(const Vector<Work, 4>*)(left + i * stride);
            const auto y = *(const Vector<Work, 4>*)(right + i * stride);
#pragma unroll
            for (int e = 0; e < 16; ++e) recent[e] += x.entries[e / 4] * y.entries[e % 4];
        }
        if (sizeof(Work) == sizeof(double) || pending < 64) return;
        pending = 0;
#pragma unroll
        for (int e = 0; e < 16; ++e) sums[e] += recent[e], recent[e] = 0;
    }

    __device__ double total(int e) const { return sums[e] + recent[e]; }
};

// A tile's rows have 16 bytes to spare, which keeps them aligned and puts neighbours in different banks.
template <typename Work>
__device__ int stride_for(int groups) { return 4 * groups + 16 / sizeof(Work); }

// Number `place` of the pairs low <= high, counted by high first.
__device__ void pair_at(int place, int& low, int& high) {
    for (low = place, high = 0; low > high;) low -= ++high;
}

// The columns that pad the last group are never staged, but they are read.
template <typename Work>
__device__ void clear(Work* tile, int size) {
    for (int e = threadIdx.x; e < size; e += blockDim.x) tile[e] = 0;
    __syncthreads();
}

// For k up to 88, where a block has a thread for each pair of groups. Each pair's spare threads share the tile's rows.
// `out` is blocks by k by k. Shared memory: tile_rows * (stride + 1) of Work, and at least blockDim.x words.
template <typename TA, typename TB, typename Work>
__global__ void __launch_bounds__(256, 2)
dense_gram(Data<TA, TB> data, long long rows, int tile_rows, double* out) {
    extern __shared__ double shared[];
    const int k = data.columns(), groups = (k + 3) / 4, pairs = groups * (groups + 1) / 2;
    const int stride = stride_for<Work>(groups);
    const int slices = blockDim.x / pairs, slice = threadIdx.x / pairs;
    int low, high;
    pair_at(threadIdx.x % pairs, low, high);
    Work* tile = (Work*)shared;
    clear(tile, tile_rows * stride);

    Products<Work> products;
    for (long long top = (long long)blockIdx.x * tile_rows; top < rows; top += (long long)gridDim.x * tile_rows) {
        const int height = min(rows - top, (long long)tile_rows);
        const Work* roots = data.stage_roots(top, height, tile + tile_rows * stride);
        data.stage_window(top, height, 0, k, roots, {tile, stride, 1});
        __syncthreads();
        products.add(tile + 4 * low, tile + 4 * high, stride, slice < slices ? slice : height, slices, height);
        __syncthreads();
    }

    out += (long long)blockIdx.x * k * k;
#pragma unroll
    for (int e = 0; e < 16; ++e) {
        shared[threadIdx.x] = products.total(e);
        __syncthreads();
        const int i = 4 * low + e / 4, j = 4 * high + e % 4;
        if (slice == 0 && i < k && j < k) {
            double sum = 0;
#pragma unroll 1
            for (int s = 0; s < slices; ++s) sum += shared[threadIdx.x + s * pairs];
            out[i * k + j] = sum;
            if (low != high) out[j * k + i] = sum;
        }
        __syncthreads();
    }
}

// For any k. The columns are cut into windows of up to 16 `groups`, and a block takes one pair of windows for one of
// `shares` shares of the rows. `out` is shares by k by k. Shared memory: tile_rows * (2 * stride + 1) of Work.
template <typename TA, typename TB, typename Work>
__global__ void __launch_bounds__(256, 2)
wide_gram(Data<TA, TB> data, long long rows, int tile_rows, int groups, int shares, double* out) {
    extern __shared__ double shared[];
    const int k = data.columns(), stride = stride_for<Work>(groups), size = tile_rows * stride;
    // Neighbouring blocks take the same rows, so that all but the first find them in the cache.
    const int pairs = gridDim.x / shares, share = blockIdx.x / pairs;
    const int left = threadIdx.x / groups, right = threadIdx.x % groups;
    int low, high;
    pair_at(blockIdx.x % pairs, low, high);
    const int windows = low == high ? 1 : 2, first_low = 4 * groups * low, first_high = 4 * groups * high;
    Work* tile = (Work*)shared;
    clear(tile, 2 * size);

    Products<Work> products;
#pragma unroll 1
    for (long long top = (long long)share * tile_rows; top < rows; top += (long long)shares * tile_rows) {
        const int height = min(rows - top, (long long)tile_rows);
        const Work* roots = data.stage_roots(top, height, tile + 2 * size);
#pragma unroll 1
        for (int w = 0; w < windows; ++w)
            data.stage_window(top, height, w ? first_high : first_low, 4 * groups, roots, {tile + w * size, stride, 1});
        __syncthreads();
        if (left < groups) products.add(tile + 4 * left, tile + (windows - 1) * size + 4 * right, stride, 0, 1, height);
        __syncthreads();
    }

    out += (long long)share * k * k;
#pragma unroll
    for (int e = 0; e < 16; ++e) {
        const long long i = first_low + 4 * left + e / 4, j = first_high + 4 * right + e % 4;
        if (left >= groups || i >= k || j >= k) continue;
        out[i * k + j] = products.total(e);
        if (windows == 2) out[j * k + i] = products.total(e);
    }
}

// Adds the upper triangle to one of `copies` copies. `lanes` threads share a row.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 3)
sparse_gram(A a, B b, Model model, long long rows, int lanes, double* out, int copies) {
    const long long k = a.columns + b.columns + model.ones, each_block = blockDim.x / lanes;
    out += blockIdx.x % copies * k * k;
    const long long first = blockIdx.x * each_block + threadIdx.x / lanes;
    for (long long index = first; index < rows; index += gridDim.x * each_block) {
        const Row<A, B> row(a, b, model, index);
        row.each(threadIdx.x % lanes, lanes, [&](long long j, double right) {
            row.each(0, 1, [&](long long i, double left) {
                if (i <= j) atomicAdd(out + i * k + j, left * right);
            });
        });
    }
}

// The diagonal of `sparse_gram` alone.
template <typename A, typename B>
__global__ void __launch_bounds__(256, 4)
sparse_column_norms(A a, B b, Model model, long long rows, int lanes, double* out, int copies) {
    const long long each_block = blockDim.x / lanes;
    out += blockIdx.x % copies * (a.columns + b.columns + model.ones);
    const long long first = blockIdx.x * each_block + threadIdx.x / lanes;
    for (long long index = first; index < rows; index += gridDim.x * each_block) {
        const Row<A, B> row(a, b, model, index);
        row.each(threadIdx.x % lanes, lanes, [&](long long j, double value) { atomicAdd(out + j, value * value); });
    }
}
