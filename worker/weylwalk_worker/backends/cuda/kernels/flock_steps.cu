// The steps from `row` on. extents[n] is the box that holds the state after n steps. A member that fits is stepped
// in shared memory. The filter loads its own neighbours, so each step needs one barrier.
extern "C" __global__ void __launch_bounds__(BLOCK, 1) flock_steps(FLOCK_ARGUMENTS, const i64 *extents, int steps) {
    __shared__ Amplitude near[SHARED ? 2 * SHARED : 1];
    Amplitude *const far = states + (i64)blockIdx.x * 2 * state_size, *const sides = SHARED ? near : far;
    for (Index n = threadIdx.x; SHARED && n < state_size; n += BLOCK) near[side * state_size + n] = far[side * state_size + n];
    double tallies[TALLIES ? TALLIES : 1] = {};
    Exchange unused = {};
#pragma unroll 1
    for (int step = row; step < row + steps; ++step, side ^= 1) {
        __syncthreads();
        const i64 *extent = extents + 3 * step;
        const Index rows = extent[4], cells = extent[5], count = extent[3] * rows * cells;
        Source source = {sides + side * state_size, nx * ny * nz, ny * nz, nz, nx, 0, {nx, ny, nz},
                         {(Index)extent[0], (Index)extent[1], (Index)extent[2]}};
        Amplitude *const target = sides + (side ^ 1) * state_size;
        Fields fields = OWN_FIELDS(step);
#pragma unroll 1
        for (Index n = threadIdx.x; n < count; n += BLOCK) {
            const Cell cell = source.here = fields.here = numbered(n, rows, cells);
            Amplitude psi[WIRES];
#pragma unroll
            for (int wire = 0; wire < WIRES; ++wire) psi[wire] = source.load(wire, 0, 0, 0);
            filter(psi, source, fields, nullptr, unused, tallies, true);
#pragma unroll
            for (int wire = 0; wire < WIRES; ++wire) target[((wire * nx + cell.i) * ny + cell.j) * nz + cell.k] = psi[wire];
        }
    }
    __syncthreads();
    for (Index n = threadIdx.x; SHARED && n < state_size; n += BLOCK) far[side * state_size + n] = near[side * state_size + n];
#pragma unroll
    for (int tally = 0; tally < TALLIES; ++tally) {
        const double value = over_block(tally, tallies[tally]);
        if (threadIdx.x == 0) results[blockIdx.x * results_pitch + tally] = value;
    }
}
