// Solving a fit of any kind, with one warp.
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

    // Folds all of the fit's rows into R, and returns their number.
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

// The steps of spectra.py, planes.py and regression.py in _solvers/batched, for the R that a warp holds.
template <typename T>
struct Solver : Warp<T> {
    using Warp<T>::batch, Warp<T>::lane, Warp<T>::k, Warp<T>::r, Warp<T>::v, Warp<T>::w, Warp<T>::value;
    // The first noisy column; and this lane's column of the data, or -1.
    const int noisy, column, d, n;
    T mean = 0;
    double root_weight = 0, unit = 1, error = 0, energy = 0, root_cost = 0;
    // The length of the rounding that this lane's column carries from its offset.
    double offset = 0;
    // The values from `zeros` on are only that rounding.
    int exact_rank = 0, zeros = 0;
    bool converged = true, vacuous = false, coarse = false;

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

    // The rule of _numerics/stored_rounding.py. The fit's first 32 rows show which columns are whole.
    __device__ void find_offsets(const Fit<T>& fit) {
        long long row = -1;
        const bool used = fit.begin + lane < fit.end && fit.weight(fit.begin + lane, row) != 0;
        bool whole = __ballot_sync(WHOLE_WARP, used);
        for (int j = 1; j <= k; ++j) {
            const bool fraction = used && !is_whole(fit.entry(row, batch.column(j - 1)));
            if (__ballot_sync(WHOLE_WARP, fraction) && lane == j) whole = false;
        }
        const double roundoff = batch.stored_roundoff(column);
        const bool own_coarse = size(mean) >= (roundoff > ROUNDOFF ? 0x1p20 : 0x1p52);
        whole = whole && !own_coarse && roundoff * size(mean) > 0x1p-30;
        offset = 2 * roundoff * size(mean) * (whole ? 0x1p-16 : 1) * scale() * root_weight;
        for (int j = 1; j <= k; ++j) {
            const bool varies = greatest(size(r[j])) > 0;
            if (__ballot_sync(WHOLE_WARP, lane == j && own_coarse && varies)) coarse = true;
        }
    }

    __device__ void decompose(const Fit<T>& fit, T origin) {
        root_weight = from_lane(lane == 0, real(r[0]));
        for (int j = 1; j <= k; ++j) {
            const T moment = from_lane(lane == 0, r[j]);
            if (lane == j) mean = origin + moment / nonzero(root_weight) / scale();
            if (lane == 0) r[j] = 0;
            v[j] = lane == j;
        }
        if (batch.intercept) find_offsets(fit);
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
        for (zeros = k + 1; batch.intercept && zeros > noisy; --zeros) {
            const double own = rounding(zeros - 1), solver = error + 48 * ROUNDOFF * value(noisy);
            if (value(zeros - 1) > own + solver + offset_rounding(zeros - 1)) break;
        }
    }

    __device__ double level(int j) const { return j < zeros ? value(j) : 0; }

    // Makes the exact columns orthonormal, and takes them out of the others. Returns the norm of what was taken.
    __device__ double project_out_exact() {
        const double floor = max(1e-13, 2 * batch.roundoff());
        double own_unit = 1, projected = 0;
        for (int j = 1; j < noisy; ++j) {
            const double lost = from_lane(lane == j, offset) / floor;
            const double extent = nonzero(length(lane == 0 ? lost : size(r[j])));
            r[j] = r[j] / extent, v[j] = v[j] / extent;
            if (lane == j) own_unit = extent;
        }
        converged = this->diagonalize(1, noisy - 1);
        for (int j = 1; j < noisy; ++j) {
            if (value(j) <= floor) {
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

    __device__ double offset_rounding(int j) const {
        return batch.intercept ? length(column < 0 ? 0 : offset / unit * size(v[j])) : 0;
    }

    __device__ double all_rounding(int j) const {
        const double own = rounding(j);
        return own + min(offset_rounding(j), 2 * value(j));
    }

    __device__ double tolerance(int cut) const {
        double own = 0, offsets = 0;
        for (int j = cut - 1; j <= cut; ++j) own += rounding(j), offsets += offset_rounding(j);
        return error + 48 * ROUNDOFF * value(noisy) + own + min(offsets, 1e-3 * level(cut));
    }

    __device__ int plane(const Results& out, long long fit) const {
        const double of_solver = (0x1p-44 + 16 * batch.roundoff()) * sqrt(total(energy));
        const double of_offsets = 8 * batch.roundoff() * length(size(mean)) * root_weight / unit;
        const double slack = min((of_solver + of_offsets) / max(value(k - 1) - value(k), 1e-300), MOST_SLACK);
        for (int j = 1; j <= k; ++j) {
            const double entry = column < 0 ? 0 : real(v[j]), bar = greatest(size(entry)) - slack;
            const bool leads = lane == greatest(column >= 0 && size(entry) >= bar ? lane : 0);
            const double upright = from_lane(leads, entry) < 0 ? 0 - entry : entry;
            if (column >= 0) write(out.axes, batch.single, (fit * k + j - 1) * k + column, upright);
        }
        if (column >= 0) {
            out.centroid[fit * k + column] = real(mean);
            write(out.spread, batch.single, fit * k + column, value(lane) * unit / root_weight);
        }
        if (lane == 0) out.cost[fit] = square(value(k) * unit);
        const bool is_a_line = value(k - 1) <= offset_rounding(k - 1);
        return is_a_line || level(k - 1) - level(k) <= tolerance(k) ? DEGENERATE : SOLVED;
    }

    // Turns a copy of the vectors from `cut` on, so that only columns k - c involve responses c, in a triangle. False
    // if that triangle is singular as far as rounding can tell.
    __device__ bool triangulate(int cut) const {
        double dropped_rounding = 0, noise = 0, least = 1;
        const bool drops_rounding = zeros < cut + d && value(k) < offset_rounding(k);
        const double suspect = drops_rounding ? SUSPECT_IF_ROUNDING : SUSPECT_COSINE;
        for (int j = cut; j <= k; ++j) r[j] = v[j], dropped_rounding = max(dropped_rounding, all_rounding(j));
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
                const double from_data = value(j) * dropped_rounding + value(cut) * all_rounding(j);
                const double gap = max(value(j) - value(cut), ROUNDOFF * value(noisy));
                const double share = from_lane(mine, size(v[j])) / extent / least;
                noise = hypot(noise, share * (error + 2 * from_data / nonzero(value(j) + value(cut))) / nonzero(gap));
            }
            const double cosine = from_lane(mine, size(r[k - c])) / extent;
            if (cosine <= suspect && cosine <= ROUNDOFF + noise) return false;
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
            if (cut > noisy && level(cut - 1) - level(cut) <= slack) {
                const bool lowered = truncated || level(cut) <= slack;
                if (lowered || level(cut - 1) - level(k) <= slack) {
                    const double below = level(cut);
                    while (cut > noisy && level(cut - 1) - below <= slack) --cut;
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
            const double of_data = batch.absolute ? 1 / unit : root_cost / sqrt(freedom);
            const double noise = rank == n && cut == kept ? of_data / own_scale : missing();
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
        // Errors that differ widely may make a fit look degenerate.
        const double most = greatest(is_noisy() ? scale() : 0), least = 1 / greatest(is_noisy() ? 1 / scale() : 0);
        const bool in_doubt = coarse || most >= 1e6 * least;
        const bool is_drowned = greatest(is_noisy() && energy > 0 && energy < TOO_SHORT_TO_TURN) > 0;
        if (truncated) return DEGENERATE;
        return in_doubt && (rank < n || cut != kept || is_drowned) ? NOT_CONVERGED : SOLVED;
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
        unsigned waiting = __ballot_sync(WHOLE_WARP, wanted);
        for (int place = 0; waiting; ++place, waiting >>= 1) {
            if (!(waiting & 1)) continue;
            const long long number = first + place;
            const Fit<T> fit(batch, number);
            const long long origin_row = fit.origin_row(fit.heaviest(lane, 32));
            const double rows = warp.reduce(fit, origin_row);
            Solver<T> solver(warp);
            int status = !solver.is_finite() ? NOT_FINITE : rows < batch.fewest_rows ? TOO_FEW_ROWS : SOLVED;
            if (status == SOLVED) {
                solver.decompose(fit, solver.column < 0 ? T(0) : fit.entry(origin_row, solver.column));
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
    const long long in_sheet = batch.places / span;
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
