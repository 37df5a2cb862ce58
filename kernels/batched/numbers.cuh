// Real and complex arithmetic, sums over a warp, and the Jacobi rotation.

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
__device__ double size(double a) { return fabs(a); }
__device__ bool is_whole(double a) { return a == floor(a); }
__device__ bool is_whole(Complex a) { return is_whole(a.re) && is_whole(a.im); }
__device__ bool is_nan(double a) { return a != a; }
__device__ bool is_nan(Complex a) { return is_nan(a.re) || is_nan(a.im); }
__device__ double missing() { return sqrt(-1.0); }
__device__ double nonzero(double a) { return a == 0 ? 1 : a; }

__device__ double partner(double value, int offset) { return __shfl_xor_sync(WHOLE_WARP, value, offset); }
// Branches depend on these sums, so all lanes must get the same bits. The first shuffle keeps the compiler from fusing
// a lane's own product into its first addition.
__device__ double total(double value) { return lane_sum(partner(value, 1), 1, 32); }
__device__ Complex total(Complex value) { return {total(value.re), total(value.im)}; }
template <typename T>
__device__ T from_lane(bool mine, T value) { return total(mine ? value : T(0)); }
// The largest value in the warp, or 0 if that is more. NaN counts as 0.
__device__ double greatest(double value) {
    value = value > 0 ? value : 0;
    for (int offset = 1; offset < 32; offset *= 2) value = max(value, partner(value, offset));
    return value;
}
__device__ double length(double entry) {
    const double unit = nonzero(greatest(entry));
    return unit * sqrt(total(square(entry / unit)));
}

// The smaller rotation that makes two columns orthogonal, from their squared norms and the size of their product. The
// sine is over that size. False if they are orthogonal already, beside a largest entry of 1.
__device__ bool rotation(double alpha, double beta, double product_squared, int k, double& cosine, double& sine) {
    if (!(product_squared > square((k + 4) * ROUNDOFF) * alpha * beta + 1e-72)) return false;
    const double radius = sqrt(square(alpha - beta) + 4 * product_squared), adjacent = size(alpha - beta) + radius;
    const double inverse = 1 / sqrt(2 * radius * adjacent);
    cosine = adjacent * inverse, sine = (alpha < beta ? -2 : 2) * inverse;
    return true;
}
