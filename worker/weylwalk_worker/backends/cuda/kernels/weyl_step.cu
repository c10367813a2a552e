// One step of the free Weyl walk. Cell (i, j, k) of the new state lies between the old cells i - 1 and i,
// and so on. The three butterflies of the factorised step are fused, and need one component of each of the
// eight neighbours.
extern "C" __global__ void weyl_step(Amplitude *__restrict__ out, const Amplitude *__restrict__ in, i64 nx, i64 ny,
                                     i64 nz, i64 sc, i64 sx, i64 sy, int periodic, REAL sign) {
    FOR_EACH(site, nx * ny * nz) {
        const i64 row = site / nz, k = site - row * nz, i = row / ny, j = row - i * ny;
        const i64 below = k ? k - 1 : nz - 1;
        Amplitude mixed[2];
        for (int a = 0; a < 2; ++a) {
            Amplitude pair[2];
            for (int b = 0; b < 2; ++b) {
                Amplitude u = {0, 0}, v = {0, 0};
                if (periodic || (i >= a && j >= b)) {
                    const Amplitude *line = in + (i >= a ? i - a : nx - 1) * sx + (j >= b ? j - b : ny - 1) * sy;
                    u = line[k];
                    if (periodic || k) v = line[sc + below];
                }
                pair[b] = b ? u - v.turn(sign) : u + v.turn(sign);
            }
            mixed[a] = a ? pair[1] + pair[0].turn(sign) : pair[0] + pair[1].turn(sign);
        }
        const Amplitude zeta_star = {(REAL)0.25, (REAL)-0.25 * sign};
        out[i * sx + j * sy + k] = (mixed[0] + mixed[1]) * zeta_star;
        out[sc + i * sx + j * sy + k] = (mixed[0] - mixed[1]) * zeta_star;
    }
}
