// W(k)^t for any walk, by squaring. ex[h * nx + i] is exp(i k_x h_x).
extern "C" __global__ void walk_modes(Amplitude *array, i64 sc, i64 sx, i64 sy, i64 nx, i64 ny, i64 nz,
                                      const Wide *matrices, i64 hops, const Wide *ex, const Wide *ey, const Wide *ez,
                                      i64 t) {
    const int C = COMPONENTS;
    FOR_EACH(mode, nx * ny * nz) {
        const i64 row = mode / nz, k = mode - row * nz, i = row / ny, j = row - i * ny;
        Amplitude *psi = array + i * sx + j * sy + k;
        Wide w[C * C] = {}, next[C * C], v[C];
        for (i64 h = 0; h < hops; ++h) {
            const Wide wave = ex[h * nx + i] * ey[h * ny + j] * ez[h * nz + k];
            for (int n = 0; n < C * C; ++n) w[n] = w[n] + matrices[h * C * C + n] * wave;
        }
        for (int c = 0; c < C; ++c) v[c] = psi[c * sc].as<double>();
        for (i64 left = t; left; left >>= 1) {
            if (left & 1) {
                for (int r = 0; r < C; ++r) {
                    next[r] = {0, 0};
                    for (int c = 0; c < C; ++c) next[r] = next[r] + w[r * C + c] * v[c];
                }
                for (int c = 0; c < C; ++c) v[c] = next[c];
            }
            if (left == 1) break;
            for (int n = 0; n < C * C; ++n) {
                next[n] = {0, 0};
                for (int m = 0; m < C; ++m) next[n] = next[n] + w[n / C * C + m] * w[m * C + n % C];
            }
            for (int n = 0; n < C * C; ++n) w[n] = next[n];
        }
        for (int c = 0; c < C; ++c) psi[c * sc] = v[c].as<REAL>();
    }
}
