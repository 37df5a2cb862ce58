// Solving a fit of a few real columns from its R factor, in one thread's registers.

__device__ void rotate(double& x, double& y, double cosine, double sine) {
    const double first = fma(sine, y, cosine * x);
    y = fma(-sine, x, cosine * y), x = first;
}

// m[j] and v[j] are column j of the matrix and of V. The first `exact` columns are left alone.
template <int K>
__device__ bool diagonalize(double (&m)[K][K], double (&v)[K][K], double (&squares)[K], int exact) {
    // The sweeps have converged when every pair in turn has needed no rotation.
    const int pairs = (K - exact) * (K - exact - 1) / 2;
    int unsettled = pairs;
    for (int sweep = 0; unsettled && sweep < MAX_SWEEPS; ++sweep) {
        EACH(p, 0, K) EACH(q, 0, K) if (q > p && p >= exact && unsettled) {
            double alpha = 0, beta = 0, gamma = 0, cosine, sine;
            EACH(i, 0, K) alpha += square(m[p][i]), beta += square(m[q][i]), gamma += m[p][i] * m[q][i];
            --unsettled;
            if (!rotation(alpha, beta, square(gamma), K, cosine, sine)) continue;
            unsettled = pairs, sine *= gamma;
            EACH(i, 0, K) rotate(m[p][i], m[q][i], cosine, sine), rotate(v[p][i], v[q][i], cosine, sine);
        }
    }
    EACH(j, 0, K) {
        squares[j] = 0;
        EACH(i, 0, K) squares[j] += square(m[j][i]);
    }
    EACH(pass, 0, K - 1) EACH(p, 1, K - pass) {
        const bool swap = p > exact && squares[p] > squares[p - 1];
        const auto order = [swap](double& x, double& y) {
            const double first = swap ? y : x;
            y = swap ? x : y, x = first;
        };
        order(squares[p - 1], squares[p]);
        EACH(i, 0, K) order(v[p - 1][i], v[p][i]);
    }
    return !unsettled;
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
    if (rows < batch.fewest_rows) return false;
    const double inverse = 1 / unit;
    EACH(j, 0, K) {
        mean[j] = origin[j] + r[0][1 + j] * share * (1 / batch.scale(j));
        EACH(i, 0, K) m[j][i] = i <= j && i >= exact ? r[1 + i][1 + j] * inverse : 0, v[j][i] = i == j;
    }
    // A few times the rounding that a column carries from its offset, for a mean of 1.
    const double offset = 8 * batch.stored_roundoff() * r[0][0] * batch.intercept, floor = max(1e-12, 8 * roundoff);
    // Back substitution gives each column of V its exact entries.
    EACH(up, 0, N) if (N - 1 - up < exact) {
        const int i = N - 1 - up;
        if (!(r[1 + i][1 + i] > 1e-100)) return false;
        double extent = size(offset * mean[i] * batch.scale(i)) * (1 / floor);
        EACH(row, 0, K) if (row <= i) extent += size(r[1 + row][1 + i]);
        const double reciprocal = 1 / r[1 + i][1 + i];
        EACH(j, 0, K) if (j >= i) {
            double entry = i == j ? unit : 0;
            EACH(c, 0, K) if (c > i) entry -= r[1 + i][1 + c] * v[j][c];
            v[j][i] = entry * reciprocal;
            if (j < exact) growth += size(v[j][i] * extent * inverse);
        }
    }
    if (!(growth * floor < 1) || !diagonalize<K>(m, v, squares, exact)) return false;

    double offsets = 0;
    EACH(j, 0, K) {
        const double part = j >= exact ? 1 : max(size(v[N][j]), N > exact ? size(v[N - 1][j]) : 0);
        offsets += square(mean[j] * batch.scale(j) * inverse * part);
    }
    offsets = offset * sqrt(offsets);
    const double level = squares[N], tie = (0x1p-44 + 16 * roundoff) * sqrt(energy) * inverse + offsets;
    const double gap = exact < N ? sqrt(squares[N - 1]) - sqrt(level) : 1e300, cost = level * unit * unit;
    if (!(gap > tie) || (level > 0 && level < TOO_SHORT_TO_TURN)) return false;
    out.cost[fit] = cost;
    if (!batch.d) {
        const double slack = min(tie / gap, MOST_SLACK);
        EACH(j, 0, K) {
            double largest = 0, leading = 0;
            EACH(i, 0, K) largest = max(largest, size(v[j][i]));
            EACH(i, 0, K) if (size(v[j][i]) >= largest - slack) leading = v[j][i];
            EACH(i, 0, K) write(out.axes, batch.single, (fit * K + j) * K + i, leading < 0 ? 0 - v[j][i] : v[j][i]);
            write(out.spread, batch.single, fit * K + j, sqrt(squares[j]) * unit * share);
            out.centroid[fit * K + j] = mean[j];
        }
        return true;
    }
    if (!(size(v[N][N]) * gap > (size(v[N][N]) > 2 * SUSPECT_COSINE ? offsets : tie))) return false;

    const double gain = -1 / v[N][N], error = 1 / batch.scale(N), freedom = rows - N - batch.intercept;
    const double per_freedom = freedom > 0 ? 1 / freedom : missing();
    const double noise = (batch.absolute ? 1 : level * per_freedom) * gain * gain;
    const double noise_unit = batch.absolute ? inverse : 1;
    double variances[N] = {}, at_zero = square(share), intercept = mean[N];
    EACH(j, 0, N) {
        const double leak = j < exact ? 1 : squares[j] * (1 / square(squares[j] - level));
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
        write(out.errors, batch.single, fit * N + batch.column(i), sqrt(variances[i] * noise) * noise_unit * units);
    }
    write(out.intercept, batch.single, fit, intercept);
    write(out.intercept_errors, batch.single, fit, sqrt(at_zero * noise) * (noise_unit * unit) * error);
    out.variance[fit] = cost * per_freedom, out.rank[fit] = N;
    return safe;
}
