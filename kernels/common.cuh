// What the kernels share. The loader puts this in front of each source, so that CuPy's cache key covers it.

// Entry (i, j) is values[i * row_step + j * column_step].
template <typename T>
struct Dense { const T* values; long long row_step, column_step, columns; };
template <typename T, typename I>
struct Csr { const T* values; const I* indices; const I* pointers; long long columns; };

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 600  // Before Pascal there is no atomicAdd for double.
__device__ void atomicAdd(double* address, double value) {
    unsigned long long *bits = (unsigned long long*)address, seen = *bits, expected;
    do {
        expected = seen;
        seen = atomicCAS(bits, expected, __double_as_longlong(__longlong_as_double(expected) + value));
    } while (seen != expected);
}
#endif

// Output number `counter` of SplitMix64, as in hashing.py.
__device__ unsigned long long splitmix(unsigned long long seed, unsigned long long counter) {
    unsigned long long z = seed + (counter + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

// The sum over the lanes of a warp whose numbers differ only in the bits from `low` up to `high`, two powers of 2.
__device__ double lane_sum(double value, int low, int high) {
    for (int offset = low; offset < high; offset *= 2) value += __shfl_xor_sync(0xffffffffu, value, offset);
    return value;
}

// An error model: entry (i, j) is read as sqrt(weights[i]) * (entry - shift[j]) * factor[j]. With `ones`, a last column
// of 1 is read alike. `columns` is null for data that is read as it is, and `weights` if all are 1.
struct Column {
    double shift, factor;
    float high, low, single_factor, unused;  // the same for float arithmetic: shift = high + low
};
struct Model { const Column* columns; const char* weights; long long weight_step, weight_bytes, ones; };

template <typename Work>
__device__ Work root_of_weight(Model model, long long row) {
    const char* weight = model.weights + row * model.weight_step;
    return sqrt(model.weight_bytes == 8 ? Work(__ldg((const double*)weight)) : Work(__ldg((const float*)weight)));
}

template <typename Work, typename T>
__device__ Work adjusted(T value, const Column* column) {
    if constexpr (sizeof(T) == 4 && sizeof(Work) == 4)  // Most cards are far slower in double.
        return (value - __ldg(&column->high) - __ldg(&column->low)) * __ldg(&column->single_factor);
    else
        return (value - __ldg(&column->shift)) * __ldg(&column->factor);
}

template <typename T, int N>
struct alignas(sizeof(T) * N < 16 ? sizeof(T) * N : 16) Vector { T entries[N]; };

// Division of numbers below 2^15 by one of them, as a multiplication.
struct Divisor {
    unsigned reciprocal;
    __device__ explicit Divisor(int by) : reciprocal(unsigned(0x1.00001p31f / by) + 1) {}
    __device__ int of(unsigned number) const { return (unsigned long long)(2 * number) * reciprocal >> 32; }
};

// The block reads `lines` lines of `run` entries, N at a time, and calls store(line, place, value) on each entry.
// A thread asks for several vectors before it uses any, as only many loads in flight reach the bandwidth.
template <int N, typename T, typename Store>
__device__ void read_lines(const T* first, long long line_step, long long step, int lines, int run, Store store) {
    constexpr int IN_FLIGHT = N == 4 ? 3 : 4;  // A fourth vector of floats would spill registers.
    const Divisor by_run(run);
    const int count = lines * run, jump = N * blockDim.x;
#pragma unroll 1
    for (int start = N * threadIdx.x; start < count; start += IN_FLIGHT * jump) {
        Vector<T, N> read[IN_FLIGHT] = {};  // Left unset, they would hold registers for the whole kernel.
#pragma unroll
        for (int u = 0; u < IN_FLIGHT; ++u) {
            const int e = start + u * jump, line = by_run.of(e);
            if (e < count) read[u] = *(const Vector<T, N>*)(first + line * line_step + (e - line * run) * step);
        }
#pragma unroll
        for (int u = 0; u < IN_FLIGHT; ++u) {
            if (start + u * jump >= count) break;
#pragma unroll
            for (int x = 0; x < N; ++x) {
                const int e = start + u * jump + x, line = by_run.of(e);
                store(line, e - line * run, read[u].entries[x]);
            }
        }
    }
}

// Entry (i, j) of a tile in shared memory is values[i * row_step + j * column_step].
template <typename Work>
struct Tile { Work* values; int row_step, column_step; };

// The block copies a window of a matrix to a tile, reading in the order of memory: 16 bytes at a time where the
// window's lines allow it, and else an entry at a time. `columns` and `roots` belong to the window, and may be null.
template <typename T, typename Work>
__device__ void stage(Dense<T> m, long long top, int height, long long left, int width, const Column* columns,
                      const Work* roots, Tile<Work> tile) {
    if (width <= 0) return;
    constexpr int N = 16 / sizeof(T);
    const bool by_rows = width > 1 && llabs(m.column_step) <= llabs(m.row_step);
    const int lines = by_rows ? height : width, run = by_rows ? width : height;
    const long long line_step = by_rows ? m.row_step : m.column_step, step = by_rows ? m.column_step : m.row_step;
    const int across = by_rows ? tile.row_step : tile.column_step, along = by_rows ? tile.column_step : tile.row_step;
    const T* first = m.values + top * m.row_step + left * m.column_step;
    const bool one_stretch = lines == 1 || line_step == run;
    const bool whole_vectors = one_stretch ? lines * run % N == 0 : run % N == 0 && line_step % N == 0;

    const auto read = [&](auto store) {
        if (step == 1 && whole_vectors && (unsigned long long)first % 16 == 0)
            read_lines<N>(first, line_step, 1, lines, run, store);
        else
            read_lines<1>(first, line_step, step, lines, run, store);
    };
    if (!columns)
        return read([&](int line, int place, T value) { tile.values[line * across + place * along] = value; });
    read([&](int line, int place, T value) {
        const Work entry = adjusted<Work>(value, columns + (by_rows ? place : line));
        tile.values[line * across + place * along] = roots ? entry * roots[by_rows ? line : place] : entry;
    });
}

// Dense data: C = [A B], and the ones, as the model has them read. It has `columns()` columns.
template <typename TA, typename TB>
struct Data {
    Dense<TA> a;
    Dense<TB> b;
    Model model;

    __device__ int columns() const { return a.columns + b.columns + model.ones; }

    // Puts the roots of these rows' weights in `room`, and returns it; or null if there are no weights.
    template <typename Work>
    __device__ const Work* stage_roots(long long top, int height, Work* room) const {
        if (!model.weights) return nullptr;
#pragma unroll 1
        for (int i = threadIdx.x; i < height; i += blockDim.x) room[i] = root_of_weight<Work>(model, top + i);
        __syncthreads();
        return room;
    }

    // Copies `width` columns from `left` on, or as many as there are, to a tile.
    template <typename Work>
    __device__ void stage_window(long long top, int height, int left, int width, const Work* roots,
                                 Tile<Work> tile) const {
        const int n = a.columns, last = n + b.columns, start = max(left, n);
        const auto from = [&](int j) {
            return Tile<Work>{tile.values + (j - left) * tile.column_step, tile.row_step, tile.column_step};
        };
        const auto table = [&](int j) { return model.columns ? model.columns + j : nullptr; };
        stage(a, top, height, left, min(left + width, n) - left, table(left), roots, tile);
        stage(b, top, height, start - n, min(left + width, last) - start, table(start), roots, from(start));
        if (!model.ones || last < left || last >= left + width) return;
#pragma unroll 1
        for (int i = threadIdx.x; i < height; i += blockDim.x)
            from(last).values[i * tile.row_step] = adjusted<Work>(Work(1), table(last)) * (roots ? roots[i] : 1);
    }
};

// Calls visit(column, value) on this lane's share of a row's stored entries.
template <typename T, typename I, typename Visit>
__device__ void each_stored(Csr<T, I> m, long long row, int lane, int lanes, Visit visit) {
    const long long end = __ldg(m.pointers + row + 1);
#pragma unroll 1
    for (long long p = (long long)__ldg(m.pointers + row) + lane; p < end; p += lanes)
        visit(__ldg(m.indices + p), __ldg(m.values + p));
}

template <typename T, typename Visit>
__device__ void each_stored(Dense<T> m, long long row, int lane, int lanes, Visit visit) {
#pragma unroll 1
    for (long long j = lane; j < m.columns; j += lanes)
        visit(j, __ldg(m.values + row * m.row_step + j * m.column_step));
}

// One row of C = [A B] and the ones, where A and B are each Dense, or Csr with no duplicates and no shift.
template <typename A, typename B>
struct Row {
    const A& a;
    const B& b;
    const Model& model;
    long long index;
    double root;

    __device__ Row(const A& a, const B& b, const Model& model, long long index)
        : a(a), b(b), model(model), index(index), root(model.weights ? root_of_weight<double>(model, index) : 1) {}

    // Calls visit(column, value) on this lane's share of the entries that are not zero.
    template <typename Visit>
    __device__ void each(int lane, int lanes, Visit visit) const {
        const auto read = [&](long long j, double value) {
            if (model.columns) value = root * adjusted<double>(value, model.columns + j);
            if (value != 0) visit(j, value);
        };
        each_stored(a, index, lane, lanes, read);
        each_stored(b, index, lane, lanes, [&](long long j, double value) { read(a.columns + j, value); });
        if (model.ones && lane == 0) read(a.columns + b.columns, 1);
    }
};
