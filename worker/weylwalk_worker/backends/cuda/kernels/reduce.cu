// |psi|^2 of each site, and each thread's share of the sum of psi psi^dagger.
extern "C" __global__ void densities(double *squares, Wide *shares, const Amplitude *in, i64 sc, i64 sx, i64 sy, i64 nx,
                                     i64 ny, i64 nz) {
    const int C = COMPONENTS;
    Wide rho[C * C] = {};
    FOR_EACH(site, nx * ny * nz) {
        const i64 row = site / nz, k = site - row * nz, i = row / ny, j = row - i * ny;
        Wide psi[C];
        double square = 0;
        for (int c = 0; c < C; ++c) psi[c] = in[c * sc + i * sx + j * sy + k].as<double>(), square += psi[c].square();
        for (int n = 0; n < C * C; ++n) rho[n] = rho[n] + psi[n / C] * psi[n % C].conj();
        squares[site] = square;
    }
    const i64 thread = (i64)blockIdx.x * blockDim.x + threadIdx.x, threads = (i64)gridDim.x * blockDim.x;
    for (int n = 0; n < C * C; ++n) shares[n * threads + thread] = rho[n];
}
