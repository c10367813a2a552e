// Each block has one member of a flock. Its state is (side, wire, x, y, z): a step reads one side and writes the other.

// An array with a row for each member, or one row for them all.
template <typename T> __device__ inline const T *own(const T *values, i64 pitch) { return values + blockIdx.x * pitch; }

// The cell with this number, in a box of so many rows and cells.
__device__ inline Cell numbered(Index number, Index rows, Index cells) {
    if (DIMENSION == 1) return {0, 0, number};
    const Index row = number / cells, plane = DIMENSION == 2 ? row : row / rows;
    return {plane, row - plane * rows, number - row * cells};
}

// The arguments that both kernels begin with. `pitches` are those of the five arrays of the members' own data.
#define FLOCK_ARGUMENTS                                                                                         \
    Amplitude *states, const REAL *numbers, const double *wide_numbers, const REAL *tables,                     \
        const double *wide_tables, const double *per_step, const i64 *pitches, const i64 *itinerary, int row,   \
        double *results, i64 results_pitch, Index state_size, int side, Index nx, Index ny, Index nz

#define OWN_FIELDS(row)                                                                          \
    {own(numbers, pitches[0]), own(wide_numbers, pitches[1]), own(tables, pitches[2]),           \
     own(wide_tables, pitches[3]), itinerary + (i64)(row) * ITINERARY,                           \
     own(per_step, pitches[4]) + (i64)(row) * PER_STEP, {nx, ny, nz}}
