// Up to DEPTH steps in one pass over the planes first..last. Results go to planes of the same array that no block
// of this launch reads. blockIdx.y picks `run` of the planes.
extern "C" __global__ void __launch_bounds__(BLOCK, 1)
sweep(Amplitude *state, const REAL *numbers, const double *wide_numbers, const REAL *tables, const double *wide_tables,
      const i64 *itinerary, const double *per_step, double *shares, Index nx, Index ny, Index nz, Index planes,
      Index from_plane, Index old_x, Index old_y, Index old_z, Index to_plane, Index new_y, Index new_z, Index first,
      Index last, Index run, Index tiles_z, Index steps) {
    __shared__ REAL buffers[2][EXCHANGED][BLOCK];
    Exchange exchange = {buffers, 0};
    const Cell cell = in_tile(tiles_z, steps * REACH_Y, steps * REACH_Z);
    const bool in_halo = threadIdx.x / TILE_Z < steps * REACH_Y || threadIdx.x % TILE_Z < steps * REACH_Z;
    const bool writes = !in_halo && cell.j < new_y && cell.k < new_z;
    const Index start = first + blockIdx.y * run, stop = start + run < last ? start + run : last;
    const Index j = cell.j < ny ? around(cell.j, ny) : 0, k = cell.k < nz ? around(cell.k, nz) : 0;
    Source source = {state, planes * ny * nz, ny * nz, nz, planes, from_plane, {nx, ny, nz}, {old_x, old_y, old_z}};
    if (cell.j >= new_y || cell.k >= new_z) source.extent.i = 0;

    REAL earlier[DEPTH][X_LINES + 1] = {};
    double tallies[DEPTH][TALLIES + 1] = {};
#pragma unroll 1
    for (Index i = start - steps * REACH_X; i < stop; ++i) {
        source.here = {around(i, nx), j, k};
        const bool own = writes && i >= start;
        Amplitude psi[WIRES];
#pragma unroll
        for (int wire = 0; wire < WIRES; ++wire) psi[wire] = source.load(wire, 0, 0, 0);
#pragma unroll
        for (int step = 0; step < DEPTH; ++step) {
            if (step >= steps) break;
            const Fields fields = {numbers, wide_numbers, tables, wide_tables, itinerary + step * ITINERARY,
                                   per_step + step * PER_STEP, source.ring, source.here};
            filter(psi, source, fields, earlier[step], exchange, tallies[step], own);
        }
        if (!own) continue;
        Amplitude *target = state + (around(to_plane + i, planes) * ny + j) * nz + k;
        // Adding 0 turns -0 into 0. Only the signs of zeros depend on how steps are grouped.
#pragma unroll
        for (int wire = 0; wire < WIRES; ++wire) GLOBAL_STORE(target[wire * source.wire_pitch]) = psi[wire] + Amplitude{};
    }
#pragma unroll
    for (int step = 0; step < DEPTH; ++step)
#pragma unroll
        for (int tally = 0; tally < TALLIES; ++tally)
            if (step < steps) share(shares, step, tally, tallies[step][tally]);
}
