// Equation (23), with one thread for each vertex. backends/gather.py explains the tables.
// Sums are in double precision, whatever that of the state.

const int BLOCK = 128, TALLIES = 6;

__device__ inline double widened(REAL x) { return x; }
__device__ inline Wide widened(Amplitude x) { return x.as<double>(); }
__device__ inline void put(REAL &place, double x) { place = x; }
__device__ inline void put(Amplitude &place, Wide x) { place = x.as<REAL>(); }
__device__ inline double squared(double x) { return x * x; }
__device__ inline double squared(Wide x) { return x.square(); }

// A tree and not atomics, so that a sum comes out the same in every run.
__device__ inline void keep_share(double *shares, int tally, double value) {
    __shared__ double sums[TALLIES][BLOCK];
    double *own = sums[tally];
    own[threadIdx.x] = value;
    for (unsigned width = BLOCK / 2; width; width /= 2) {
        __syncthreads();
        if (threadIdx.x < width) own[threadIdx.x] += own[threadIdx.x + width];
    }
    if (threadIdx.x == 0) shares[blockIdx.x * TALLIES + tally] = own[0];
}

#define WIRING(Number)                                                                                            \
    const int *first, const unsigned *source, const int *coin, const int *distance, const double *mirrors,        \
        const int *rows, const int *terms, const int *places, const Number *values, i64 cell, i64 marked
#define WIRES first, source, coin, distance, mirrors, rows, terms, places, values, cell, marked

template <typename Stored, typename Number>
__device__ inline void step(Stored *fresh, const Stored *old, double *visits, double *shares, i64 count, i64 observed,
                            WIRING(Number)) {
    double tallies[TALLIES] = {};
    FOR_EACH(v, count) {
        const int k = coin[v], begin = first[v], end = first[v + 1];
        double p = 0;
        if (rows[k] >= 0) {
            for (int r = 0; r < (cell ? cell : end - begin); ++r) {
                Number total = {};
                for (int n = terms[rows[k] + r]; n < terms[rows[k] + r + 1]; ++n)
                    total = total + values[n] * widened(old[source[begin + places[2 * n]] + places[2 * n + 1]]);
                put(fresh[(cell ? v * cell : begin) + r], total);
                p += squared(total);
            }
        } else {
            const double a = mirrors[3 * k], b = mirrors[3 * k + 1], w = mirrors[3 * k + 2];
            Number total = {};
            for (int j = begin; j < end; ++j) {
                const Number x = widened(old[source[j]]);
                total = total + x * (j + 1 < end ? 1 : w);
                p += squared(x);
            }
            total = total * a;
            for (int j = begin; j < end; ++j) put(fresh[j], total * (j + 1 < end ? 1 : w) + widened(old[source[j]]) * b);
        }
        visits[v] += p;
        const double d = distance[v];
        tallies[0] += p, tallies[1] += p * p, tallies[2] += p * d, tallies[3] += p * d * d;
        tallies[4] += d == 0 ? p : 0, tallies[5] += k < marked ? p : 0;
    }
    if (!observed) return;
#pragma unroll
    for (int tally = 0; tally < TALLIES; ++tally) keep_share(shares, tally, tallies[tally]);
}

extern "C" __global__ void gather(Amplitude *fresh, const Amplitude *old, double *visits, double *shares, i64 count,
                                  i64 observed, WIRING(Wide)) {
    step(fresh, old, visits, shares, count, observed, WIRES);
}

extern "C" __global__ void gather_real(REAL *fresh, const REAL *old, double *visits, double *shares, i64 count,
                                       i64 observed, WIRING(double)) {
    step(fresh, old, visits, shares, count, observed, WIRES);
}
