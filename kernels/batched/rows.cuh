// The rows of one fit, or the nodes that stand for them.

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
        end = batch.layout == GROUPS    ? __ldg(batch.starts + fit + 1)
              : batch.layout == WINDOWS ? fit + batch.skipped + 1
                                        : batch.length;
        begin = batch.starts ? __ldg(batch.starts + fit) : max(end - batch.length, 0ll);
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

    // Turns positions into rows, and finds their weights. Where there is no row, the row is -1 and the weight 0; for a
    // neighbour out of range, the weight is NaN. A position may be -1.
    template <int N>
    __device__ void locate(long long (&rows)[N], double (&found)[N]) const {
        EACH(i, 0, N) found[i] = rows[i] >= 0;
        if (batch.index.values) {
            long long listed[N];
            SomeRows<N>(batch.index, rows).template read<int>(index, listed);
            EACH(i, 0, N) {
                const long long row = rows[i] < 0 ? -1 : listed[i];
                const bool exists = row >= 0 && row < batch.height;
                rows[i] = exists ? row : -1, found[i] = exists ? 1 : row == -1 || row == batch.height ? 0 : missing();
            }
        }
        if (!batch.weights.values) return;
        double listed[N];
        SomeRows<N>(batch.weights, rows).template read<float>(weights, listed);
        EACH(i, 0, N) if (rows[i] >= 0) found[i] = batch.omits && is_nan(listed[i]) ? 0 : listed[i];
    }

    __device__ double weight(long long position, long long& row) const {
        long long rows[1] = {position};
        double found[1];
        locate(rows, found);
        row = rows[0];
        for (int j = 0; batch.omits && j < batch.k; ++j)
            if (is_nan(entry(row, j))) found[0] = 0;
        return found[0];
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
        long long low = begin, high = end, each = batch.block, in_sheet = batch.places;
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

    // The fit's heaviest row. A team of `lanes` searches for it, and every lane gets the answer.
    __device__ Heaviest heaviest(int lane, int lanes) const {
        if (!batch.intercept || begin == end) return {0, 0};
        if (!batch.weights.values && !batch.omits && batch.layout != NEIGHBORS) return {1, double(begin)};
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
                    if (best.weight > 0 && !batch.weights.values) break;  // No later row is heavier.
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
