// Two matrices and a vector for each thread. Up to four components they are in registers. Larger ones would go on
// the stack, which the driver sets aside for every thread that the device can hold, so they are in `scratch`.
struct Workspace {
    static const int C = COMPONENTS;
#if COMPONENTS <= 4
    Wide values[2 * C * C + C];
    __device__ Workspace(Wide *) {}
    __device__ Wide &at(int n) { return values[n]; }
#define EACH(n, count) _Pragma("unroll") for (int n = 0; n < (count); ++n)
#else
    Wide *values;
    __device__ Workspace(Wide *scratch) : values(scratch + THREAD) {}
    __device__ Wide &at(int n) { return values[n * ALL_THREADS]; }
#define EACH(n, count) _Pragma("unroll 2") for (int n = 0; n < (count); ++n)
#endif
    __device__ Wide &power(int n) { return at(n); }
    __device__ Wide &next(int n) { return at(C * C + n); }
    __device__ Wide &spinor(int n) { return at(2 * C * C + n); }
};

// W(k)^t for any walk, by squaring. ex[h * nx + i] is exp(i k_x h_x).
extern "C" __global__ void walk_modes(Amplitude *array, i64 sc, i64 sx, i64 sy, i64 nx, i64 ny, i64 nz,
                                      const Wide *matrices, i64 hops, const Wide *ex, const Wide *ey, const Wide *ez,
                                      i64 t, Wide *scratch) {
    const int C = COMPONENTS;
    FOR_EACH(mode, nx * ny * nz) {
        const i64 row = mode / nz, k = mode - row * nz, i = row / ny, j = row - i * ny;
        Amplitude *psi = array + i * sx + j * sy + k;
        Workspace w(scratch);
        EACH(n, C * C) w.power(n) = {0, 0};
        for (i64 h = 0; h < hops; ++h) {
            const Wide wave = ex[h * nx + i] * ey[h * ny + j] * ez[h * nz + k];
            EACH(n, C * C) w.power(n) = w.power(n) + matrices[h * C * C + n] * wave;
        }
        EACH(c, C) w.spinor(c) = psi[c * sc].as<double>();
        for (i64 left = t; left; left >>= 1) {
            if (left & 1) {
                EACH(r, C) {
                    Wide sum = {0, 0};
                    EACH(c, C) sum = sum + w.power(r * C + c) * w.spinor(c);
                    w.next(r) = sum;
                }
                EACH(c, C) w.spinor(c) = w.next(c);
            }
            if (left == 1) break;
            EACH(n, C * C) {
                Wide sum = {0, 0};
                EACH(m, C) sum = sum + w.power(n / C * C + m) * w.power(m * C + n % C);
                w.next(n) = sum;
            }
            EACH(n, C * C) w.power(n) = w.next(n);
        }
        EACH(c, C) psi[c * sc] = w.spinor(c).as<REAL>();
    }
}
