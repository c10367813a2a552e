// One step of any walk, with its on-site terms. TERMS lists HOP(h) and TERM(entry, row, column) for the
// walk's pattern. `boxes` holds, per slot, the start and stop of each axis; blockIdx.y is the slot.
// Tables that a job does not use are null. `lost` has one sum per block.
// A thread takes one site. In a loop over sites, the compiler would keep all the entries in registers, and spill.
extern "C" __global__ void stencil_step(Amplitude *__restrict__ out, const Amplitude *__restrict__ in,
                                        const Amplitude *__restrict__ entries, const i64 *__restrict__ sources,
                                        const i64 *__restrict__ boxes, const Amplitude *factors,
                                        const Amplitude *survival, const Amplitude *field, double *lost, REAL g,
                                        i64 hops, i64 nx, i64 ny, i64 nz, i64 pitch, i64 ghost, i64 table_pitch,
                                        i64 field_pitch) {
    const i64 slot = blockIdx.y, *box = boxes + 6 * slot, sc = nx * ny * pitch;
    const i64 wx = box[1] - box[0], wy = box[3] - box[2], wz = box[5] - box[4];
    double loss = 0;
    const i64 site = THREAD;
    if (site < wx * wy * wz) {
        const i64 row = site / wz, i = box[0] + row / wy, j = box[2] + row % wy, k = box[4] + site - row * wz;
        Amplitude psi[COMPONENTS] = {};
        const Amplitude *from;
        const i64 *source;
#define HOP(h)                                                                                         \
    source = sources + 4 * (slot * hops + h);                                                          \
    from = in + source[0] * COMPONENTS * sc +                                                          \
           (wrapped(i + source[1], nx) * ny + wrapped(j + source[2], ny)) * pitch + ghost + wrapped(k + source[3], nz);
#define TERM(entry, r, c) psi[r] = psi[r] + entries[entry] * from[c * sc];
        TERMS
        REAL square = 0;
        for (int c = 0; c < COMPONENTS; ++c) square += psi[c].square();
        const i64 x = 3 * slot * table_pitch + i, y = x - i + table_pitch + j, z = x - i + 2 * table_pitch + k;
        Amplitude factor = {1, 0};
        if (factors) factor = factors[x] * factors[y] * factors[z];
        if (field) factor = factor * field[((slot * nx + i) * ny + j) * field_pitch + k];
        if (g != 0) factor = factor * Amplitude{(REAL)cos(g * square), (REAL)-sin(g * square)};
        if (survival) loss += square * (1 - survival[x].re * survival[y].re * survival[z].re);
        for (int c = 0; c < COMPONENTS; ++c)
            out[(slot * COMPONENTS + c) * sc + (i * ny + j) * pitch + ghost + k] = psi[c] * factor;
    }
    if (survival) {
        // A tree and not atomics, so that the sum comes out the same in every run.
        __shared__ double losses[THREADS];
        losses[threadIdx.x] = loss;
        for (unsigned half = THREADS / 2; half; half /= 2) {
            __syncthreads();
            if (threadIdx.x < half) losses[threadIdx.x] += losses[threadIdx.x + half];
        }
        if (threadIdx.x == 0) lost[slot * gridDim.x + blockIdx.x] = losses[0];
    }
}
