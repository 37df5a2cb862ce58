// Fits of a few real columns, in registers.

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
