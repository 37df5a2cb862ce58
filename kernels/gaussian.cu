// The Gaussian sketch, with entries of variance 1 that are hashed as in hashing.py. S has `height` rows.

// Entry c of S's column for this row of the data.
__device__ double normal(unsigned long long seed, long long row, long long c, long long height) {
    const unsigned long long bits = splitmix(seed, row * ((height + 1) / 2) + c / 2);
    const double radius = sqrt(-2 * log((double(bits >> 32) + 0.5) * 0x1p-32));
    return radius * cospi(double(bits & 0xffffffffu) * 0x1p-31 - 0.5 * (c & 1));
}

// Writes `rows` columns of S, transposed, for cuBLAS to multiply a dense panel by. A warp to a row of the data.
__global__ void __launch_bounds__(256, 4)
fill_normals(unsigned long long seed, long long first_row, long long rows, long long height, double* out) {
    const long long warps = blockDim.x / 32;
    for (long long i = blockIdx.x * warps + threadIdx.x / 32; i < rows; i += gridDim.x * warps)
#pragma unroll 1
        for (long long c = threadIdx.x % 32; c < height; c += 32)
            out[i * height + c] = normal(seed, first_row + i, c, height);
}

// out += (S M)', with no entry of S stored, and none drawn for an empty row. A warp to a row of the data.
template <typename T, typename I>
__global__ void __launch_bounds__(256, 4)
sparse_gaussian(Csr<T, I> m, long long rows, double scale, unsigned long long seed, long long height, double* out) {
    const long long warps = blockDim.x / 32;
    for (long long row = blockIdx.x * warps + threadIdx.x / 32; row < rows; row += gridDim.x * warps) {
        const long long begin = __ldg(m.pointers + row), end = __ldg(m.pointers + row + 1);
#pragma unroll 1
        for (long long c = threadIdx.x % 32; begin < end && c < height; c += 32) {
            const double factor = normal(seed, row, c, height);
#pragma unroll 1
            for (long long p = begin; p < end; ++p)
                atomicAdd(out + __ldg(m.indices + p) * height + c, factor * (scale * __ldg(m.values + p)));
        }
    }
}
