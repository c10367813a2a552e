// Every thread gets the sum.
__device__ inline double block_sum(double value) {
    __shared__ double sum;
    value = over_block(0, value);
    if (threadIdx.x == 0) sum = value;
    __syncthreads();
    return sum;
}

__device__ inline double on_axis(Cell cell, int axis) { return axis == DIMENSION - 1 ? cell.k : axis ? cell.j : cell.i; }

// The probe's tallies and the moments of a box, which starts at the cell `shift` of `wire` and the next. A second pass,
// over the density, takes the second moments about the mean.
extern "C" __global__ void __launch_bounds__(BLOCK, 1)
flock_glance(FLOCK_ARGUMENTS, double *densities, i64 densities_pitch, int wire, Index extent_x, Index extent_y,
             Index extent_z, Index shift_x, Index shift_y, Index shift_z, Index planes, Index rows, Index cells) {
    const Amplitude *state = states + ((i64)blockIdx.x * 2 + side) * state_size + wire * nx * ny * nz;
    Source source = {state, nx * ny * nz, ny * nz, nz, nx, 0, {nx, ny, nz}, {extent_x, extent_y, extent_z}};
    Fields fields = OWN_FIELDS(row);
    double *const density = densities + blockIdx.x * densities_pitch, *result = results + blockIdx.x * results_pitch;
    double tallies[TALLIES] = {}, norm = 0, means[DIMENSION] = {}, seconds[DIMENSION][DIMENSION] = {};
#pragma unroll 1
    for (Index n = threadIdx.x; n < planes * rows * cells; n += BLOCK) {
        const Cell cell = fields.here = numbered(n, rows, cells);
        source.here = {around(shift_x + cell.i, nx), around(shift_y + cell.j, ny), around(shift_z + cell.k, nz)};
        Amplitude psi[WIRES];
#pragma unroll
        for (int c = 0; c < WIRES; ++c) psi[c] = source.load(c, 0, 0, 0);
        const double p = density[n] = probe(psi, fields, tallies);
        norm += p;
#pragma unroll
        for (int a = 0; a < DIMENSION; ++a) means[a] += p * on_axis(cell, a);
    }
#pragma unroll
    for (int tally = 0; tally < TALLIES; ++tally, ++result) {
        const double value = over_block(tally, tallies[tally]);
        if (threadIdx.x == 0) *result = value;
    }
    norm = block_sum(norm);
#pragma unroll
    for (int a = 0; a < DIMENSION; ++a, ++result) {
        means[a] = block_sum(means[a]) / (norm != 0 ? norm : 1);
        if (threadIdx.x == 0) *result = means[a];
    }
#pragma unroll 1
    for (Index n = threadIdx.x; n < planes * rows * cells; n += BLOCK) {
        const Cell cell = numbered(n, rows, cells);
#pragma unroll
        for (int a = 0; a < DIMENSION; ++a)
#pragma unroll
            for (int b = a; b < DIMENSION; ++b)
                seconds[a][b] += density[n] * (on_axis(cell, a) - means[a]) * (on_axis(cell, b) - means[b]);
    }
#pragma unroll
    for (int a = 0; a < DIMENSION; ++a)
#pragma unroll
        for (int b = a; b < DIMENSION; ++b, ++result) {
            const double value = over_block(0, seconds[a][b]);
            if (threadIdx.x == 0) *result = value;
        }
}
