// Many small fits, each reduced to an R factor and solved where it is read. Only the results are written.
//
// The algebra is that of _solvers/batched: Householder reflections fold the rows sqrt(w) [1, C - origin] into R, and
// one-sided Jacobi rotations find its singular vectors. The origin is the fit's heaviest row.
//
//   narrow_fits     A few lanes for each real fit of up to 5 columns, all in registers. A fit that is anywhere near a
//                   tie, a nongeneric problem or an overflow is left UNDECIDED.
//   general_fits    A warp for each fit of up to 31 columns, real or complex. It decides every case.
//   summarize_rows  The R factors of aligned blocks of rows, then of blocks of those. A long fit or window reads these
//                   nodes in place of the rows that they cover.

namespace fits {

constexpr int UNDECIDED = -1, SOLVED = 0, DEGENERATE = 1, TOO_FEW_ROWS = 2, NOT_FINITE = 3, NOT_CONVERGED = 4;
constexpr int STACK = 0, GROUPS = 1, WINDOWS = 2, NEIGHBORS = 3;
constexpr int FAN = 8, MAX_SWEEPS = 40;
constexpr double ROUNDOFF = 0x1p-53, SUSPECT_COSINE = 1e-4;

// ---- Numbers

struct Complex {
    double re, im;
    __device__ Complex(double re = 0, double im = 0) : re(re), im(im) {}
};
__device__ Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
__device__ Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
__device__ Complex operator*(Complex a, double b) { return {a.re * b, a.im * b}; }
__device__ Complex operator/(Complex a, double b) { return {a.re / b, a.im / b}; }
__device__ Complex conjugate(Complex a) { return {a.re, -a.im}; }
__device__ double conjugate(double a) { return a; }
__device__ double real(Complex a) { return a.re; }
__device__ double real(double a) { return a; }
__device__ double square(Complex a) { return a.re * a.re + a.im * a.im; }
__device__ double square(double a) { return a * a; }
__device__ double size(Complex a) { return hypot(a.re, a.im); }
__device__ double size(double a) { return copysign(a, 1.0); }
__device__ double missing() { return sqrt(-1.0); }
__device__ double nonzero(double a) { return a == 0 ? 1 : a; }

__device__ double partner(double value, int offset) { return __shfl_xor_sync(0xffffffffu, value, offset); }
// Branches depend on these sums, so all lanes must get the same bits. The first shuffle keeps the compiler from fusing
// a lane's own product into its first addition.
__device__ double total(double value) { return lane_sum(partner(value, 1), 1, 32); }
__device__ Complex total(Complex value) { return {total(value.re), total(value.im)}; }
template <typename T>
__device__ T from_lane(bool mine, T value) { return total(mine ? value : T(0)); }
// NaN counts as 0.
__device__ double greatest(double value) {
    value = value > 0 ? value : 0;
    for (int offset = 1; offset < 32; offset *= 2) value = max(value, partner(value, offset));
    return value;
}
__device__ double length(double entry) {
    const double unit = nonzero(greatest(entry));
    return unit * sqrt(total(square(entry / unit)));
}

// ---- Arguments

// Steps count entries. For numbers, `kind` is 1 if single, plus 2 if complex; for an index, 1 if it has 32 bits.
struct Operand { const void* values; long long kind, row_step, column_step, leading[4]; };

struct Batch {
    Operand a, b, weights, index;
    const long long* starts;
    // The number of each column, with the exact ones first, and then its scale. Null if the errors are equal.
    const double* columns;
    // A node holds R by rows, then its largest weight, the position of that row, and its number of rows.
    double* nodes;
    // The lengths of a stack's leading axes, padded with ones.
    long long shape[4];
    long long layout, count, height, length, k, d, exact, intercept, single, levels, block;

    __device__ int column(int j) const { return columns ? int(__ldg(columns + j)) : j; }
    __device__ double scale(int j) const { return columns ? __ldg(columns + k + j) : 1; }
    __device__ double roundoff() const { return single ? 0x1p-24 : ROUNDOFF; }
    __device__ long long fewest_rows() const { return k - (d ? d : 1) + intercept; }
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

// ---- The rows of a fit

// Rows or nodes of one level: a run of `head` from `begin`, and the rest of `count` from `tail`.
template <typename T>
struct Items {
    const T* nodes;
    long long begin, head, tail, count;
    __device__ long long at(long long i) const { return i < head ? begin + i : tail + i - head; }
};

// A line to fold is root * [1, row - origin] plus, if it comes from a node, a row of that node's R.
template <typename T>
struct Line { double root, rows; long long row; const T* stored; };

struct Heaviest { double weight, position; };

template <typename T>
struct Fit {
    const Batch& batch;
    long long sheet, begin, end, levels, a = 0, b = 0, weights = 0, index = 0;

    __device__ Fit(const Batch& batch, long long fit) : batch(batch), levels(batch.levels) {
        sheet = batch.layout == STACK ? fit : 0;
        begin = batch.layout == GROUPS ? __ldg(batch.starts + fit) : batch.layout == WINDOWS ? fit : 0;
        end = batch.layout == GROUPS ? __ldg(batch.starts + fit + 1) : begin + batch.length;
        index = fit * batch.index.leading[0];
#pragma unroll
        for (int axis = 3; axis >= 0; --axis) {
            if (batch.shape[axis] == 1) continue;
            const long long place = axis ? fit % batch.shape[axis] : fit;
            if (axis) fit /= batch.shape[axis];
            a += place * batch.a.leading[axis], b += place * batch.b.leading[axis];
            weights += place * batch.weights.leading[axis];
        }
    }

    // The row at a position, and its weight. A neighbour out of range has no row, and a weight of NaN.
    __device__ double weight(long long position, long long& row) const {
        row = position;
        if (batch.index.values) {
            const long long at = index + position * batch.index.row_step;
            row = batch.index.kind ? __ldg((const int*)batch.index.values + at)
                                   : __ldg((const long long*)batch.index.values + at);
            if (row < 0 || row >= batch.height) {
                const bool none = row == -1 || row == batch.height;
                row = -1;
                return none ? 0 : missing();
            }
        }
        double value = 1;
        if (batch.weights.values) read(batch.weights, weights + row * batch.weights.row_step, value);
        return value;
    }

    __device__ T entry(long long row, int column) const {
        const long long n = batch.k - batch.d;
        T value = 0;
        if (row < 0) return value;
        if (column < n) read(batch.a, a + row * batch.a.row_step + column * batch.a.column_step, value);
        else read(batch.b, b + row * batch.b.row_step + (column - n) * batch.b.column_step, value);
        return value;
    }

    // Covers the fit with the fewest items: at each level, those that no whole node of the next level holds.
    template <typename Visit>
    __device__ void each_level(Visit visit) const {
        long long low = begin, high = end, each = batch.block, in_sheet = batch.height;
        const T *nodes = nullptr, *next = (const T*)batch.nodes;
        for (int level = 0;; ++level, each = FAN) {
            const long long first = level < levels ? (low + each - 1) / each : 0;
            const long long last = level < levels ? high / each : 0;
            const long long head = first < last ? first * each - low : high - low;
            visit(Items<T>{nodes, low, head, last * each, first < last ? head + high - last * each : head});
            if (first >= last) return;
            low = first, high = last, in_sheet /= each;
            nodes = next + sheet * in_sheet * batch.node_size();
            next += batch.sheets() * in_sheet * batch.node_size();
        }
    }

    __device__ long long lines(const Items<T>& items) const { return items.count * (items.nodes ? batch.k + 1 : 1); }

    __device__ Line<T> line(const Items<T>& items, long long i) const {
        Line<T> line{0, 0, -1, nullptr};
        if (i >= lines(items)) return line;
        if (!items.nodes) {
            const double w = weight(items.at(i), line.row);
            line.root = w == 1 ? 1 : sqrt(w), line.rows = w != 0;
            if (w == 0) line.row = -1;
            return line;
        }
        const unsigned width = batch.k + 1, within = unsigned(i) % width;
        const T* node = items.nodes + items.at(unsigned(i) / width) * batch.node_size();
        line.stored = node + within * width + 1;
        if (within == 0) {
            line.root = real(node[0]), line.rows = real(node[width * width + 2]);
            if (line.root > 0) weight((long long)real(node[width * width + 1]), line.row);
        }
        return line;
    }

    __device__ T value(const Line<T>& line, int j, int column, T origin, double scale) const {
        const T moved = (entry(line.row, column) - origin) * scale * line.root;
        return line.stored ? moved + line.stored[j] : moved;
    }

    // Found by a team of `lanes`, which all get it.
    __device__ Heaviest heaviest(int lane, int lanes) const {
        if (!batch.intercept) return {0, 0};
        if (!batch.weights.values && batch.layout != NEIGHBORS) return {1, double(begin)};
        Heaviest best{0, 0};
        const auto offer = [&](double weight, double position) {
            if (weight > best.weight || (weight == best.weight && position < best.position)) best = {weight, position};
        };
        each_level([&](const Items<T>& items) {
            for (long long i = lane, row; i < items.count; i += lanes) {
                if (items.nodes) {
                    const T* last = items.nodes + (items.at(i) + 1) * batch.node_size() - 3;
                    offer(real(last[0]), real(last[1]));
                } else {
                    offer(weight(items.at(i), row), double(items.at(i)));
                }
            }
        });
        for (int offset = 1; offset < lanes; offset *= 2) {
            const double weight = partner(best.weight, offset);
            offer(weight, partner(best.position, offset));
        }
        return best;
    }

    __device__ long long origin_row(Heaviest best) const {
        long long row = -1;
        if (best.weight > 0) weight((long long)best.position, row);
        return row;
    }
};

// The rotation that makes two columns orthogonal and puts the longer first, from their squared norms and the size of
// their product. The sine is over that size. False if they are orthogonal already, beside a largest entry of 1.
__device__ bool rotation(double alpha, double beta, double product_squared, int k, double& cosine, double& sine) {
    if (!(product_squared > square((k + 4) * ROUNDOFF) * alpha * beta + 1e-72)) return false;
    const double radius = sqrt(square(alpha - beta) + 4 * product_squared), adjacent = size(alpha - beta) + radius;
    const double inverse = 1 / sqrt(2 * radius * adjacent);
    cosine = adjacent * inverse, sine = 2 * inverse;
    if (alpha < beta) {
        const double product = sqrt(product_squared);
        cosine = 2 * product * inverse, sine = adjacent * inverse / product;
    }
    return true;
}

// ---- Narrow fits, in registers

#define EACH(i, from, to) _Pragma("unroll") for (int i = from; i < to; ++i)

// Folds a tile into R. Entries below 1e-125 are dropped, which `solve_narrow` allows for.
template <int K, int HEIGHT>
__device__ void fold(double (&r)[K + 1][K + 1], double (&tile)[HEIGHT][K + 1]) {
    EACH(j, 0, K + 1) {
        double sum = square(r[j][j]);
        EACH(i, 0, HEIGHT) sum += square(tile[i][j]);
        if (sum < 1e-250) continue;
        const double norm = sqrt(sum), head = r[j][j] + norm, factor = 1 / (norm * head);
        r[j][j] = norm;
        EACH(c, 0, K + 1) if (c > j) {
            double dot = head * r[j][c];
            EACH(i, 0, HEIGHT) dot += tile[i][j] * tile[i][c];
            dot *= factor;
            r[j][c] = dot * head - r[j][c];
            EACH(i, 0, HEIGHT) tile[i][c] -= dot * tile[i][j];
        }
    }
}

// m[j] and v[j] are column j of the matrix and of V. The first `exact` columns are left alone.
template <int K>
__device__ bool diagonalize(double (&m)[K][K], double (&v)[K][K], double (&squares)[K], int exact) {
    bool rotated = true;
    for (int sweep = 0; rotated && sweep < MAX_SWEEPS; ++sweep) {
        rotated = false;
        EACH(p, 0, K) EACH(q, 0, K) if (q > p && p >= exact) {
            double alpha = 0, beta = 0, gamma = 0, cosine, sine;
            EACH(i, 0, K) alpha += square(m[p][i]), beta += square(m[q][i]), gamma += m[p][i] * m[q][i];
            if (!rotation(alpha, beta, square(gamma), K, cosine, sine)) continue;
            rotated = true, sine *= gamma;
            EACH(i, 0, K) {
                const double x = m[p][i], y = v[p][i];
                m[p][i] = cosine * x + sine * m[q][i], m[q][i] = cosine * m[q][i] - sine * x;
                v[p][i] = cosine * y + sine * v[q][i], v[q][i] = cosine * v[q][i] - sine * y;
            }
        }
    }
    EACH(j, 0, K) {
        squares[j] = 0;
        EACH(i, 0, K) squares[j] += square(m[j][i]);
    }
    EACH(pass, 1, K) EACH(p, 1, K) {
        const bool swap = p > exact && squares[p] > squares[p - 1];
        const auto order = [swap](double& x, double& y) {
            const double first = swap ? y : x;
            y = swap ? x : y, x = first;
        };
        order(squares[p - 1], squares[p]);
        EACH(i, 0, K) order(v[p - 1][i], v[p][i]);
    }
    return !rotated;
}

// Writes the results of a plain fit. False if it is not plain.
template <int K>
__device__ bool solve_narrow(const Batch& batch, const Results& out, long long fit, double (&r)[K + 1][K + 1],
                             const double (&origin)[K], double rows) {
    constexpr int N = K - 1;
    const int exact = batch.exact;
    const double share = batch.intercept ? 1 / r[0][0] : 0, roundoff = batch.roundoff();
    double unit = 0, energy = 0, growth = 0, mean[K], m[K][K], v[K][K], squares[K];
    EACH(j, 0, K) EACH(i, 0, K) if (i <= j && j >= exact) {
        energy += square(r[1 + i][1 + j]);
        if (i >= exact) unit = max(unit, size(r[1 + i][1 + j]));
    }
    if (!(unit > 1e-100 && energy < 1e200 && share < 1e100 && r[0][0] < 1e100)) return false;
    if (rows < batch.fewest_rows()) return false;
    const double inverse = 1 / unit;
    EACH(j, 0, K) {
        mean[j] = origin[j] + r[0][1 + j] * share / batch.scale(j);
        EACH(i, 0, K) m[j][i] = i <= j && i >= exact ? r[1 + i][1 + j] * inverse : 0, v[j][i] = i == j;
    }
    // Back substitution gives each column of V its exact entries.
    EACH(up, 0, N) if (N - 1 - up < exact) {
        const int i = N - 1 - up;
        if (!(r[1 + i][1 + i] > 1e-100)) return false;
        double extent = size(r[0][0] * mean[i] * batch.scale(i));
        EACH(row, 0, K) if (row <= i) extent += size(r[1 + row][1 + i]);
        const double reciprocal = 1 / r[1 + i][1 + i];
        EACH(j, 0, K) if (j >= i) {
            double entry = i == j ? unit : 0;
            EACH(c, 0, K) if (c > i) entry -= r[1 + i][1 + c] * v[j][c];
            v[j][i] = entry * reciprocal;
            if (j < exact) growth += size(v[j][i] * extent * inverse);
        }
    }
    if (!(growth * max(1e-12, 8 * roundoff) < 1) || !diagonalize<K>(m, v, squares, exact)) return false;

    const double level = squares[N], tie = (0x1p-44 + 16 * roundoff) * sqrt(energy) * inverse;
    const double gap = exact < N ? sqrt(squares[N - 1]) - sqrt(level) : 1e300, cost = level * unit * unit;
    if (!(gap > tie)) return false;
    out.cost[fit] = cost;
    if (!batch.d) {
        EACH(j, 0, K) {
            double largest = 0;
            EACH(i, 0, K) if (size(v[j][i]) > size(largest)) largest = v[j][i];
            EACH(i, 0, K) write(out.axes, batch.single, (fit * K + j) * K + i, largest < 0 ? 0 - v[j][i] : v[j][i]);
            write(out.spread, batch.single, fit * K + j, sqrt(squares[j]) * unit * share);
            out.centroid[fit * K + j] = mean[j];
        }
        return true;
    }
    if (!(size(v[N][N]) > 2 * SUSPECT_COSINE || size(v[N][N]) * gap > tie)) return false;

    const double gain = -1 / v[N][N], error = 1 / batch.scale(N), freedom = rows - N - batch.intercept;
    const double per_freedom = freedom > 0 ? 1 / freedom : missing(), noise = level * per_freedom * gain * gain;
    double variances[N] = {}, at_zero = square(share), intercept = mean[N];
    EACH(j, 0, N) {
        const double leak = j < exact ? 1 : squares[j] / square(squares[j] - level);
        double at_mean = 0;
        EACH(i, 0, N) {
            const double move = v[j][i] + gain * v[N][i] * v[j][N];
            variances[i] += leak * square(move), at_mean += move * mean[i] * batch.scale(i);
        }
        at_zero += leak * square(at_mean * inverse);
    }
    bool safe = at_zero < 1e290;
    EACH(i, 0, N) {
        const double units = batch.scale(i) * error, x = rounded(batch.single, gain * v[N][i] * units);
        intercept -= x * mean[i], safe = safe && variances[i] < 1e290 && variances[i] > 1e-290;
        write(out.x, batch.single, fit * N + batch.column(i), x);
        write(out.errors, batch.single, fit * N + batch.column(i), sqrt(variances[i] * noise) * units);
    }
    write(out.intercept, batch.single, fit, intercept);
    write(out.intercept_errors, batch.single, fit, sqrt(at_zero * noise) * unit * error);
    out.variance[fit] = cost * per_freedom, out.rank[fit] = N;
    return safe;
}

template <int K>
__device__ void narrow(const Batch& batch, const Results& out, int lanes) {
    constexpr int HEIGHT = 4;
    const int lane = threadIdx.x % lanes, teams = blockDim.x / lanes;
    for (long long first = (long long)blockIdx.x * teams; first < batch.count; first += (long long)gridDim.x * teams) {
        // A team past the end repeats the last fit, so that whole warps meet in the shuffles.
        const long long number = first + threadIdx.x / lanes;
        const Fit<double> fit(batch, min(number, batch.count - 1));
        const long long origin_row = fit.origin_row(fit.heaviest(lane, lanes));
        double r[K + 1][K + 1] = {}, origin[K], rows = 0;
        EACH(j, 0, K) origin[j] = fit.entry(origin_row, batch.column(j));
        fit.each_level([&](const Items<double>& items) {
            for (long long top = lane; top < fit.lines(items); top += HEIGHT * lanes) {
                double tile[HEIGHT][K + 1];
                EACH(i, 0, HEIGHT) {
                    const Line<double> line = fit.line(items, top + i * lanes);
                    rows += line.rows, tile[i][0] = batch.intercept ? line.root : 0;
                    EACH(j, 0, K) tile[i][1 + j] = fit.value(line, j, batch.column(j), origin[j], batch.scale(j));
                }
                fold<K, HEIGHT>(r, tile);
            }
        });
        for (int offset = 1; offset < lanes; offset *= 2) {
            double tile[K + 1][K + 1];
            EACH(i, 0, K + 1) EACH(j, 0, K + 1) tile[i][j] = j >= i ? partner(r[i][j], offset) : 0;
            fold<K, K + 1>(r, tile);
            rows += partner(rows, offset);
        }
        if (lane == 0 && number < batch.count) {
            out.rows[number] = (long long)rows;
            out.status[number] = solve_narrow<K>(batch, out, number, r, origin, rows) ? SOLVED : UNDECIDED;
        }
    }
}

// ---- General fits, a warp for each
//
// Lane i holds row i of every matrix, in shared memory that no other lane touches. So lanes meet only in shuffles. Lane
// 0 and column 0 stand for the intercept, and lane and column 1 + j for column j of the data.

template <typename T>
struct Row {
    T* first;
    __device__ T& operator[](int column) const { return first[32 * column]; }
};

template <typename T>
struct Warp {
    const Batch& batch;
    const int lane, k;
    // R, and two rows of a tile. Once R is complete, the tile's place holds V and the singular values.
    const Row<T> r, v, w;

    __device__ Warp(const Batch& batch, T* memory)
        : batch(batch), lane(threadIdx.x), k(batch.k), r{memory + lane}, v{&r[k + 1]}, w{&v[k + 1]} {}

    // Returns the number of rows.
    __device__ double reduce(const Fit<T>& fit, long long origin_row) const {
        double rows = 0;
        for (int j = 0; j <= k; ++j) r[j] = 0;
        fit.each_level([&](const Items<T>& items) {
            for (long long top = 0; top < fit.lines(items); top += 64) {
                const Line<T> upper = fit.line(items, top + lane), lower = fit.line(items, top + 32 + lane);
                rows += upper.rows + lower.rows, v[0] = upper.root, w[0] = lower.root;
                for (int j = 0; j < k; ++j) {
                    const int column = batch.column(j);
                    const T origin = fit.entry(origin_row, column);
                    v[1 + j] = fit.value(upper, j, column, origin, batch.scale(j));
                    w[1 + j] = fit.value(lower, j, column, origin, batch.scale(j));
                }
                for (int j = !batch.intercept; j <= k; ++j) reflect(j);
            }
        });
        return total(rows);
    }

    // Moves the tile's column j into row j of R. The column is scaled first, as only its direction matters.
    __device__ void reflect(int j) const {
        const double own = lane == j ? real(r[j]) : 0;
        const double unit = max(greatest(max(own, max(size(v[j]), size(w[j])))), 1e-300), inverse = 1 / unit;
        const T x = v[j] * inverse, y = w[j] * inverse;
        const double pivot = total(own) * inverse, norm = sqrt(square(pivot) + total(square(x) + square(y)));
        if (lane == j) r[j] = norm * unit;
        if (norm == 0) return;
        const double head = lane == j ? pivot + norm : 0, factor = 1 / (norm * (pivot + norm));
        for (int c = j + 1; c <= k; ++c) {
            const T dot = total(r[c] * head + conjugate(x) * v[c] + conjugate(y) * w[c]) * factor;
            if (lane == j) r[c] = dot * head - r[c];
            v[c] = v[c] - dot * x, w[c] = w[c] - dot * y;
        }
    }

    __device__ static void rotate(const Row<T>& m, int p, int q, T cosine, T sine) {
        const T x = m[p], y = m[q];
        m[p] = conjugate(cosine) * x + conjugate(sine) * y, m[q] = cosine * y - sine * x;
    }

    // Makes columns `from` to `to` orthogonal, and sorts them by their norms, which go to w.
    __device__ bool diagonalize(int from, int to) const {
        bool rotated = true;
        for (int sweep = 0; rotated && sweep < MAX_SWEEPS; ++sweep) {
            rotated = false;
            for (int p = from; p < to; ++p)
                for (int q = p + 1; q <= to; ++q) {
                    const double alpha = total(square(r[p])), beta = total(square(r[q]));
                    const T gamma = total(conjugate(r[p]) * r[q]);
                    double cosine, sine;
                    if (!rotation(alpha, beta, square(gamma), k, cosine, sine)) continue;
                    rotated = true;
                    rotate(r, p, q, cosine, gamma * sine), rotate(v, p, q, cosine, gamma * sine);
                }
        }
        for (int j = from; j <= to; ++j) {
            w[j] = sqrt(total(square(r[j])));
            for (int p = j; p > from && value(p) > value(p - 1); --p) {
                const T norm = w[p];
                w[p] = w[p - 1], w[p - 1] = norm;
                rotate(r, p - 1, p, 0, 1), rotate(v, p - 1, p, 0, 1);
            }
        }
        return !rotated;
    }

    __device__ double value(int j) const { return real(w[j]); }
};

// The steps of spectra.py, planes.py and regression.py, for the R that a warp holds.
template <typename T>
struct Solver : Warp<T> {
    using Warp<T>::batch, Warp<T>::lane, Warp<T>::k, Warp<T>::r, Warp<T>::v, Warp<T>::w, Warp<T>::value;
    // The first noisy column; and this lane's column of the data, or -1.
    const int noisy, column, d, n;
    T mean = 0;
    double root_weight = 0, unit = 1, error = 0, energy = 0, root_cost = 0;
    int exact_rank = 0;
    bool converged = true, vacuous = false;

    __device__ Solver(const Warp<T>& warp)
        : Warp<T>(warp), noisy(1 + batch.exact), column(lane >= 1 && lane <= k ? batch.column(lane - 1) : -1),
          d(batch.d), n(k - d) {}

    __device__ double scale() const { return column < 0 ? 1 : batch.scale(lane - 1); }
    __device__ bool is_noisy() const { return lane >= noisy && lane <= k; }

    __device__ bool is_finite() const {
        double poison = 0;
        for (int j = 0; j <= k; ++j) poison += square(r[j] * 0.0);
        return total(poison) == 0;
    }

    __device__ void decompose(T origin) {
        root_weight = from_lane(lane == 0, real(r[0]));
        for (int j = 1; j <= k; ++j) {
            const T moment = from_lane(lane == 0, r[j]);
            if (lane == j) mean = origin + moment / nonzero(root_weight) / scale();
            if (lane == 0) r[j] = 0;
            v[j] = lane == j;
        }
        const double projected = project_out_exact();
        double largest = 0;
        for (int j = noisy; j <= k; ++j) largest = max(largest, size(r[j]));
        unit = nonzero(greatest(largest));
        for (int j = 1; j < noisy; ++j) v[j] = v[j] * unit;
        for (int j = noisy; j <= k; ++j) {
            r[j] = r[j] / unit;
            const double sum = total(square(r[j]));
            if (lane == j) energy = sum;
        }
        converged = this->diagonalize(noisy, k) && converged;
        error = 16 * ROUNDOFF * value(noisy) + (64 * ROUNDOFF + 2 * batch.roundoff()) * projected / unit;
    }

    // Makes the exact columns orthonormal, and takes them out of the others. Returns the norm of what was taken.
    __device__ double project_out_exact() {
        double own_unit = 1, projected = 0;
        for (int j = 1; j < noisy; ++j) {
            const double offset = from_lane(lane == j, size(mean) * scale() * root_weight);
            const double extent = nonzero(length(lane == 0 ? offset : size(r[j])));
            r[j] = r[j] / extent, v[j] = v[j] / extent;
            if (lane == j) own_unit = extent;
        }
        converged = this->diagonalize(1, noisy - 1);
        for (int j = 1; j < noisy; ++j) {
            if (value(j) <= max(1e-13, 2 * batch.roundoff())) {
                vacuous = greatest(column >= n ? size(v[j]) * own_unit : 0) > 1e-6 || vacuous;
                v[j] = 0;
                continue;
            }
            ++exact_rank, r[j] = r[j] / value(j), v[j] = v[j] / value(j);
            for (int c = noisy; c <= k; ++c) {
                const T overlap = total(conjugate(r[j]) * r[c]);
                r[c] = r[c] - overlap * r[j], v[c] = v[c] - overlap * v[j], projected = hypot(projected, size(overlap));
            }
        }
        return projected;
    }

    // How much the rounding of the data can have changed singular value j.
    __device__ double rounding(int j) const {
        return batch.roundoff() * sqrt(total(is_noisy() ? energy * square(v[j]) : 0));
    }

    __device__ double tolerance(int cut) const {
        const double above = rounding(cut - 1);
        return error + 48 * ROUNDOFF * value(noisy) + above + rounding(cut);
    }

    __device__ int plane(const Results& out, long long fit) const {
        for (int j = 1; j <= k; ++j) {
            const double entry = real(v[j]), above = greatest(entry), below = greatest(-entry);
            const double upright = below > above ? 0 - entry : entry;
            if (column >= 0) write(out.axes, batch.single, (fit * k + j - 1) * k + column, upright);
        }
        if (column >= 0) {
            out.centroid[fit * k + column] = real(mean);
            write(out.spread, batch.single, fit * k + column, value(lane) * unit / root_weight);
        }
        if (lane == 0) out.cost[fit] = square(value(k) * unit);
        return value(k - 1) - value(k) <= tolerance(k) ? DEGENERATE : SOLVED;
    }

    // Turns a copy of the vectors from `cut` on, so that only columns k - c involve responses c, in a triangle. False
    // if that triangle is singular as far as rounding can tell.
    __device__ bool triangulate(int cut) const {
        double dropped_rounding = 0, noise = 0, least = 1;
        for (int j = cut; j <= k; ++j) r[j] = v[j], dropped_rounding = max(dropped_rounding, rounding(j));
        for (int c = 0; c < d; ++c) {
            const bool mine = column == n + c;
            for (int j = cut; j < k - c; ++j) {
                const T a = from_lane(mine, r[k - c]), b = from_lane(mine, r[j]);
                const double radius = hypot(size(a), size(b));
                if (radius > 0) this->rotate(r, k - c, j, a / radius, b / radius);
            }
            // An exact response is not part of a unit vector, so its row has its own length and rounding error.
            double extent = 0, exact_extent = 0;
            for (int j = 1; j <= k; ++j) {
                extent = hypot(extent, size(v[j]));
                if (j < noisy) exact_extent = extent;
            }
            extent = nonzero(from_lane(mine, extent));
            // A singular vector leaks into its neighbours by the error over the gap.
            for (int j = noisy; j < cut; ++j) {
                const double from_data = value(j) * dropped_rounding + value(cut) * rounding(j);
                const double gap = max(value(j) - value(cut), ROUNDOFF * value(noisy));
                const double share = from_lane(mine, size(v[j])) / extent / least;
                noise = hypot(noise, share * (error + 2 * from_data / nonzero(value(j) + value(cut))) / nonzero(gap));
            }
            const double cosine = from_lane(mine, size(r[k - c])) / extent;
            if (cosine <= SUSPECT_COSINE && cosine <= ROUNDOFF + noise) return false;
            if (cosine <= error * from_lane(mine, exact_extent) / extent) return false;
            least = min(least, cosine);
        }
        return true;
    }

    // After `triangulate`: finds the cost, and leaves [-X; I] in the columns k - c.
    __device__ void eliminate(int cut) {
        for (int c = 0; c < d; ++c)
            for (int j = cut; j <= k; ++j)
                root_cost = hypot(root_cost, value(j) * size(total(is_noisy() ? conjugate(v[j]) * r[k - c] : T(0))));
        for (int c = d - 1; c >= 0; --c) {
            const T pivot = from_lane(column == n + c, r[k - c]);
            r[k - c] = r[k - c] * (conjugate(pivot) / size(pivot)) / size(pivot);
            for (int earlier = 0; earlier < c; ++earlier) {
                const T multiple = from_lane(column == n + c, r[k - earlier]);
                r[k - earlier] = r[k - earlier] - multiple * r[k - c];
            }
        }
    }

    __device__ int regression(const Results& out, long long fit, double rows) {
        // `cut` is the first dropped column, and `kept` what it was before a tie was dropped whole for the least X.
        int cut = k + 1 - d, kept = cut;
        bool truncated = false;
        while (!vacuous) {
            const double slack = cut > noisy ? tolerance(cut) : 0;
            if (cut > noisy && value(cut - 1) - value(cut) <= slack) {
                const bool lowered = truncated || value(cut) <= slack;
                if (lowered || value(cut - 1) - value(k) <= slack) {
                    const double level = value(cut);
                    while (cut > noisy && value(cut - 1) - level <= slack) --cut;
                    if (lowered) kept = cut;
                    continue;
                }
            }
            if (triangulate(cut)) break;
            vacuous = cut == noisy, truncated = true, kept = --cut;
        }
        if (vacuous) return blank(out, fit, DEGENERATE);
        eliminate(cut);

        const int rank = kept - noisy + exact_rank;
        const double freedom = rows > rank + batch.intercept ? (rows - rank - batch.intercept) * d : missing();
        const double cost = square(root_cost * unit);
        const bool predictor = column >= 0 && column < n;
        // Each exact or kept vector becomes the direction in which it moves X.
        for (int j = 1; j <= k - d; ++j)
            for (int c = 0; c < d; ++c) v[j] = v[j] - r[k - c] * from_lane(column == n + c, v[j]);
        for (int c = 0; c < d; ++c) {
            // The lane with the number of a dropped vector holds its entry in this column of the inverse of Z_B.
            double gain = 0, spread = 0;
            for (int i = k - d + 1; i <= k; ++i) {
                const double entry = size(total(is_noisy() ? conjugate(v[i]) * r[k - c] : T(0)));
                if (lane == i) gain = entry;
            }
            const double own = lane > k - d && lane <= k ? value(lane) : 0;
            double at_zero = length(gain) * (batch.intercept ? unit / root_weight : 0);
            for (int j = 1; j <= k - d; ++j) {
                const double leak = j < noisy ? 1 : value(j) / nonzero((value(j) - own) * (value(j) + own));
                const T move = v[j] * (scale() * length(gain * leak));
                spread = hypot(spread, size(move));
                at_zero = hypot(at_zero, size(total(predictor ? mean * move : T(0))));
            }
            const double own_scale = from_lane(column == n + c, scale());
            const double noise = rank == n && cut == kept ? root_cost / sqrt(freedom) / own_scale : missing();
            const T x = rounded(batch.single, T(0) - r[k - c] * scale() / own_scale);
            const T intercept = total(predictor ? T(0) - mean * x : column == n + c ? mean : T(0));
            if (predictor) {
                write(out.x, batch.single, (fit * n + column) * d + c, x);
                write(out.errors, batch.single, (fit * n + column) * d + c, spread * noise);
            } else if (lane == 0) {
                write(out.intercept, batch.single, fit * d + c, intercept);
                write(out.intercept_errors, batch.single, fit * d + c, at_zero * noise);
            }
        }
        if (lane == 0) out.cost[fit] = cost, out.variance[fit] = cost / freedom, out.rank[fit] = rank;
        return truncated ? DEGENERATE : SOLVED;
    }

    __device__ int blank(const Results& out, long long fit, int status) const {
        const double nan = missing();
        for (int i = lane; i < n * d; i += 32) {
            write(out.x, batch.single, fit * n * d + i, T(nan));
            write(out.errors, batch.single, fit * n * d + i, nan);
        }
        for (int i = lane; !d && i < k * k; i += 32) write(out.axes, batch.single, fit * k * k + i, nan);
        if (lane < d) {
            write(out.intercept, batch.single, fit * d + lane, T(nan));
            write(out.intercept_errors, batch.single, fit * d + lane, nan);
        }
        if (!d && lane < k) out.centroid[fit * k + lane] = nan, write(out.spread, batch.single, fit * k + lane, nan);
        if (lane == 0) out.cost[fit] = nan;
        if (lane == 0 && d) out.variance[fit] = nan, out.rank[fit] = 0;
        return status;
    }
};

// With `redo`, only the fits that are UNDECIDED. A warp then looks at 32 of them at once.
template <typename T>
__device__ void general(const Batch& batch, const Results& out, bool redo, T* memory) {
    const Warp<T> warp(batch, memory);
    const int step = redo ? 32 : 1, lane = warp.lane;
    for (long long first = (long long)blockIdx.x * step; first < batch.count; first += (long long)gridDim.x * step) {
        const bool exists = lane < step && first + lane < batch.count;
        const bool wanted = exists && (!redo || out.status[first + lane] == UNDECIDED);
        unsigned waiting = unsigned(total(wanted ? double(1u << lane) : 0.0));
        for (int place = 0; waiting; ++place, waiting >>= 1) {
            if (!(waiting & 1)) continue;
            const long long number = first + place;
            const Fit<T> fit(batch, number);
            const long long origin_row = fit.origin_row(fit.heaviest(lane, 32));
            const double rows = warp.reduce(fit, origin_row);
            Solver<T> solver(warp);
            int status = !solver.is_finite() ? NOT_FINITE : rows < batch.fewest_rows() ? TOO_FEW_ROWS : SOLVED;
            if (status == SOLVED) {
                solver.decompose(solver.column < 0 ? T(0) : fit.entry(origin_row, solver.column));
                status = batch.d ? solver.regression(out, number, rows) : solver.plane(out, number);
            } else {
                solver.blank(out, number, status);
            }
            if (!solver.converged) status = NOT_CONVERGED;
            if (lane == place) out.rows[number] = (long long)rows, out.status[number] = status;
        }
    }
}

// Fills the level after `batch.levels`, whose nodes each cover `span` positions, and begin at node number `offset`.
template <typename T>
__device__ void summarize(const Batch& batch, long long span, long long offset, T* memory) {
    const Warp<T> warp(batch, memory);
    const long long in_sheet = batch.height / span;
    const int width = batch.k + 1;
    for (long long number = blockIdx.x; number < batch.sheets() * in_sheet; number += gridDim.x) {
        Fit<T> fit(batch, number / in_sheet);
        fit.begin = number % in_sheet * span, fit.end = fit.begin + span;
        const Heaviest best = fit.heaviest(warp.lane, 32);
        const double rows = warp.reduce(fit, fit.origin_row(best));
        T* node = (T*)batch.nodes + (offset + number) * batch.node_size();
        for (int j = 0; j < width && warp.lane < width; ++j) node[warp.lane * width + j] = warp.r[j];
        T* last = node + width * width;
        if (warp.lane == 0) last[0] = best.weight, last[1] = best.position, last[2] = rows;
    }
}

}  // namespace fits

// A team of `lanes`, a power of two, shares each fit.
template <int K>
__global__ void __launch_bounds__(128, 1)
narrow_fits(const fits::Batch batch, const fits::Results out, int lanes) {
    fits::narrow<K>(batch, out, lanes);
}

// These two need 96 (k + 1) numbers of shared memory.
template <typename T>
__global__ void __launch_bounds__(32, 1)
general_fits(const fits::Batch batch, const fits::Results out, int redo) {
    extern __shared__ double shared[];
    fits::general<T>(batch, out, redo, (T*)shared);
}

template <typename T>
__global__ void __launch_bounds__(32, 1)
summarize_rows(const fits::Batch batch, long long span, long long offset) {
    extern __shared__ double shared[];
    fits::summarize<T>(batch, span, offset, (T*)shared);
}
