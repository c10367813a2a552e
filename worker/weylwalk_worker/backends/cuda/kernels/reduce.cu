// |psi|^2 of each site, and each thread's share of the sum of psi psi^dagger.
// Only 16 entries of that matrix fit in registers, so blockIdx.y chooses some of its rows.
extern "C" __global__ void densities(double *squares, Wide *shares, const Amplitude *in, i64 sc, i64 sx, i64 sy, i64 nx,
                                     i64 ny, i64 nz) {
    const int C = COMPONENTS, ROWS = C <= 4 ? C : 16 / C, first = blockIdx.y * ROWS;
    Wide rho[ROWS][C] = {};
    FOR_EACH(site, nx * ny * nz) {
        const i64 row = site / nz, k = site - row * nz, i = row / ny, j = row - i * ny;
        const Amplitude *psi = in + i * sx + j * sy + k;
        Wide left[ROWS] = {};
        for (int r = 0; r < ROWS; ++r)
            if (first + r < C) left[r] = psi[(first + r) * sc].as<double>();
        double square = 0;
        for (int c = 0; c < C; ++c) {
            const Wide right = psi[c * sc].as<double>();
            square += right.square();
            for (int r = 0; r < ROWS; ++r) rho[r][c] = rho[r][c] + left[r] * right.conj();
        }
        if (first == 0) squares[site] = square;
    }
    for (int r = 0; r < ROWS; ++r)
        for (int c = 0; c < C; ++c)
            if (first + r < C) shares[((first + r) * C + c) * ALL_THREADS + THREAD] = rho[r][c];
}
