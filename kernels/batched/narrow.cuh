// Reducing a fit of a few real columns to its R factor, in registers. A team of lanes shares the fit's rows.

// The rows that a lane folds into its R at a time.
constexpr int TILE = 4;

// Folds a tile into R. Its first column is the intercept's, and is skipped if there is none. Entries below 1e-125 are
// dropped, which `solve_narrow` allows for.
template <int K, int HEIGHT>
__device__ void fold(double (&r)[K + 1][K + 1], double (&tile)[HEIGHT][K + 1], bool intercept) {
    EACH(j, 0, K + 1) if (j || intercept) {
        double products[K + 1] = {};
        products[j] = square(r[j][j]);
        EACH(i, 0, HEIGHT) EACH(c, 0, K + 1) if (c >= j) products[c] += tile[i][j] * tile[i][c];
        if (products[j] < 1e-250) continue;
        const double norm = sqrt(products[j]), head = r[j][j] + norm, factor = -(1 / (norm * head));
        r[j][j] = norm;
        EACH(c, 0, K + 1) if (c > j) {
            const double update = factor * (head * r[j][c] + products[c]);
            r[j][c] = -fma(update, head, r[j][c]);
            EACH(i, 0, HEIGHT) tile[i][c] = fma(update, tile[i][j], tile[i][c]);
        }
    }
}

// One lane's R factor of the rows sqrt(w) [1, C - origin].
template <int K>
struct Reducer {
    const Batch& batch;
    const Fit<double>& fit;
    const int lane, lanes;
    double origin[K], r[K + 1][K + 1] = {}, rows = 0;

    __device__ Reducer(const Fit<double>& fit, int lane, int lanes)
        : batch(fit.batch), fit(fit), lane(lane), lanes(lanes) {
        const long long origin_row = fit.origin_row(fit.heaviest(lane, lanes));
        EACH(j, 0, K) origin[j] = fit.entry(origin_row, batch.column(j));
    }

    // Folds the whole tiles of a packed stack, in which D columns are responses and the entries have the type T. A
    // tile's rows are neighbours, so it is read 16 bytes at a time, and the next one arrives while it is folded.
    template <int D, typename T>
    __device__ void fold_packed() {
        const auto* a = (const Vector<T, TILE * (K - D)>*)((const T*)batch.a.values + fit.a);
        const auto* b = (const Vector<T, TILE>*)((const T*)batch.b.values + fit.b);
        const int tiles = batch.packed_rows / TILE;
        if (lane >= tiles) return;
        auto of_a = a[lane];
        auto of_b = D ? b[lane] : Vector<T, TILE>{};
        const auto entry = [&](int i, int j) -> double {
            return j < K - D ? of_a.entries[i * (K - D) + j] : of_b.entries[i];
        };
#pragma unroll 1
        for (int next = lane + lanes; next < tiles + lanes; next += lanes) {
            double tile[TILE][K + 1];
            EACH(i, 0, TILE) {
                tile[i][0] = 1;
                EACH(j, 0, K) tile[i][1 + j] = entry(i, j) - origin[j];
            }
            if (batch.omits) EACH(i, 0, TILE) {
                bool gap = false;
                EACH(j, 0, K) gap = gap || is_nan(entry(i, j));
                if (gap) EACH(j, 0, K + 1) tile[i][j] = 0;
                rows -= gap;
            }
            if (next < tiles) {
                of_a = a[next];
                if (D) of_b = b[next];
            }
            fold<K, TILE>(r, tile, batch.intercept);
            rows += TILE;
        }
    }

    // Fills a tile from the items top, top + lanes, ..., which are rows. All loads of a kind are in flight together.
    __device__ void read_rows(const Items<double>& items, long long top, double (&tile)[TILE][K + 1]) {
        long long found[TILE];
        double roots[TILE], values[K][TILE];
        EACH(i, 0, TILE) found[i] = top + i * lanes < items.count ? items.at(top + i * lanes) : -1;
        fit.locate(found, roots);
        const SomeRows<TILE> of_a(batch.a, found);
        EACH(j, 0, K) {
            // Only the last column can be a response, and it is never exact.
            if (j == K - 1 && batch.d) SomeRows<TILE>(batch.b, found).read<float>(fit.b, values[j]);
            else of_a.read<float>(fit.a + batch.column(j) * batch.a.column_step, values[j]);
        }
        if (batch.omits) EACH(i, 0, TILE) EACH(j, 0, K) if (found[i] >= 0 && is_nan(values[j][i])) roots[i] = 0;
        if (batch.weights.values) EACH(i, 0, TILE) roots[i] = sqrt(roots[i]);
        EACH(i, 0, TILE) rows += roots[i] != 0, tile[i][0] = roots[i];
        EACH(j, 0, K) {
            const double scale = batch.scale(j);
            EACH(i, 0, TILE) tile[i][1 + j] = roots[i] != 0 ? (values[j][i] - origin[j]) * scale * roots[i] : 0;
        }
    }

    // Fills a tile from items that are nodes, with a line for each row of their R factors.
    __device__ void read_nodes(const Items<double>& items, long long top, double (&tile)[TILE][K + 1]) {
        EACH(i, 0, TILE) {
            const Line<double> line = fit.line(items, top + i * lanes);
            rows += line.rows, tile[i][0] = line.root;
            EACH(j, 0, K) tile[i][1 + j] = fit.value(line, j, batch.column(j), origin[j], batch.scale(j));
        }
    }

    // Afterwards, every lane of the team has the whole fit's R.
    __device__ void reduce() {
        if (batch.packed_rows && batch.d) batch.a.kind ? fold_packed<1, float>() : fold_packed<1, double>();
        else if (batch.packed_rows) batch.a.kind ? fold_packed<0, float>() : fold_packed<0, double>();
        fit.each_level([&](const Items<double>& items) {
            for (long long top = batch.packed_rows + lane; top < fit.lines(items); top += TILE * lanes) {
                double tile[TILE][K + 1];
                if (items.nodes) read_nodes(items, top, tile);
                else read_rows(items, top, tile);
                fold<K, TILE>(r, tile, batch.intercept);
            }
        });
        for (int offset = 1; offset < lanes; offset *= 2) {
            double other[K + 1][K + 1];
            EACH(i, 0, K + 1) EACH(j, 0, K + 1) other[i][j] = j >= i ? partner(r[i][j], offset) : 0;
            fold<K, K + 1>(r, other, batch.intercept);
            rows += partner(rows, offset);
        }
    }
};

template <int K>
__device__ void narrow(const Batch& batch, const Results& out, int lanes) {
    const int team = threadIdx.x / lanes, lane = threadIdx.x - team * lanes, teams = blockDim.x / lanes;
    for (long long first = (long long)blockIdx.x * teams; first < batch.count; first += (long long)gridDim.x * teams) {
        // A team past the end repeats the last fit, so that whole warps meet in the shuffles.
        const long long number = first + team;
        const Fit<double> fit(batch, min(number, batch.count - 1));
        Reducer<K> own(fit, lane, lanes);
        own.reduce();
        if (lane == 0 && number < batch.count) {
            out.rows[number] = (long long)own.rows;
            out.status[number] = solve_narrow<K>(batch, out, number, own.r, own.origin, own.rows) ? SOLVED : UNDECIDED;
        }
    }
}
