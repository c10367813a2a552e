// The planes first..last of a patch of `rows` by `cells`, which starts at the cell `shift` of the array's ring.
// The tables have a ring of their own. blockIdx.y picks `run` of the planes.
extern "C" __global__ void __launch_bounds__(BLOCK, 1)
observe(const Amplitude *array, const REAL *numbers, const double *wide_numbers, const REAL *tables,
        const double *wide_tables, const i64 *itinerary, const double *per_step, double *shares, double *density,
        Index table_x, Index table_y, Index table_z, Index wire_pitch, Index plane_pitch, Index row_pitch, Index planes,
        Index first_plane, Index nx, Index ny, Index nz, Index extent_x, Index extent_y, Index extent_z, Index shift_x,
        Index shift_y, Index shift_z, Index rows, Index cells, Index first, Index last, Index run, Index tiles_z,
        Index /* steps */) {
    const Cell cell = in_tile(tiles_z, 0, 0);
    const Index start = first + blockIdx.y * run, stop = start + run < last ? start + run : last;
    Source source = {array, wire_pitch, plane_pitch, row_pitch, planes, first_plane, {nx, ny, nz}, {extent_x, extent_y, extent_z}};
    double tallies[TALLIES] = {};
#pragma unroll 1
    for (Index i = start; i < stop && cell.j < rows && cell.k < cells; ++i) {
        source.here = {around(shift_x + i, nx), around(shift_y + cell.j, ny), around(shift_z + cell.k, nz)};
        Amplitude psi[WIRES];
#pragma unroll
        for (int wire = 0; wire < WIRES; ++wire) psi[wire] = source.load(wire, 0, 0, 0);
        const Fields fields = {numbers, wide_numbers, tables, wide_tables, itinerary, per_step,
                               {table_x, table_y, table_z}, {i, cell.j, cell.k}};
        density[((i - first) * rows + cell.j) * cells + cell.k] = probe(psi, fields, tallies);
    }
#pragma unroll
    for (int tally = 0; tally < TALLIES; ++tally) share(shares, 0, tally, tallies[tally]);
}
