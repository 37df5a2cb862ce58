// What the host passes in, and where the results go.

// Steps count entries. For numbers, `kind` is 1 if single, plus 2 if complex; for an index, 1 if it has 32 bits.
struct Operand { const void* values; long long kind, row_step, column_step, leading[4]; };

struct Batch {
    Operand a, b, weights, index;
    // The first place of each group, or of each window; null for windows of a fixed length.
    const long long* starts;
    // The number of each column, with the exact ones first, and then its scale. Null if the errors are equal.
    const double* columns;
    // A node holds R by rows, then its largest weight, the position of that row, and its number of rows.
    double* nodes;
    // The lengths of a stack's leading axes, padded with ones.
    long long shape[4];
    // See _passes/batched/layouts.py. The data has `height` rows, and the layout has `places`.
    long long layout, count, height, places, length, skipped;
    long long k, d, exact, intercept, absolute, omits, fewest_rows, single, block;
    // The first rows of each fit that are packed: see `Reducer::fold_packed`.
    long long packed_rows, levels;

    __device__ int column(int j) const { return columns ? int(__ldg(columns + j)) : j; }
    __device__ double scale(int j) const { return columns ? __ldg(columns + k + j) : 1; }
    __device__ double roundoff() const { return single ? 0x1p-24 : ROUNDOFF; }
    // That of the type in which column `column` of the data is stored, and the larger of the two.
    __device__ double stored_roundoff(int column) const {
        return (column < k - d ? a.kind : b.kind) & 1 ? 0x1p-24 : ROUNDOFF;
    }
    __device__ double stored_roundoff() const { return (a.kind | b.kind) & 1 ? 0x1p-24 : ROUNDOFF; }
    __device__ long long node_size() const { return (k + 1) * (k + 1) + 3; }
    __device__ long long sheets() const { return layout == STACK ? count : 1; }
};

struct Results {
    int* status;
    long long* rows;
    double* cost;
    int* rank;
    double *variance, *centroid;
    void *x, *intercept, *errors, *intercept_errors, *axes, *spread;
};

__device__ void read(const Operand& m, long long at, double& value) {
    value = m.kind & 1 ? __ldg((const float*)m.values + at) : __ldg((const double*)m.values + at);
}
__device__ void read(const Operand& m, long long at, Complex& value) {
    read(m, m.kind & 2 ? 2 * at : at, value.re);
    value.im = 0;
    if (m.kind & 2) read(m, 2 * at + 1, value.im);
}

// Several rows of an operand. Row -1 reads row 0.
template <int N>
struct SomeRows {
    const Operand& m;
    long long offsets[N];

    __device__ SomeRows(const Operand& m, const long long (&rows)[N]) : m(m) {
        EACH(i, 0, N) offsets[i] = max(rows[i], 0ll) * m.row_step;
    }

    // Reads the column at `start`, which is stored as Long or Short, with all the loads in flight at once.
    template <typename Short, typename Long>
    __device__ void read(long long start, Long (&values)[N]) const {
        if (m.kind & 1) {
            Short stored[N];
            EACH(i, 0, N) stored[i] = __ldg((const Short*)m.values + start + offsets[i]);
            EACH(i, 0, N) values[i] = stored[i];
        } else {
            EACH(i, 0, N) values[i] = __ldg((const Long*)m.values + start + offsets[i]);
        }
    }
};

__device__ void write(void* out, bool single, long long at, double value) {
    if (single) ((float*)out)[at] = float(value);
    else ((double*)out)[at] = value;
}
__device__ void write(void* out, bool single, long long at, Complex value) {
    write(out, single, 2 * at, value.re);
    write(out, single, 2 * at + 1, value.im);
}
__device__ double rounded(bool single, double value) { return single ? float(value) : value; }
__device__ Complex rounded(bool single, Complex z) { return {rounded(single, z.re), rounded(single, z.im)}; }
