// What the generated filter() works with. A block is a tile of TILE_Y by TILE_Z cells, with one thread for each,
// that marches along x. A delay along x is a register, and one along y or z goes through shared memory.

typedef INDEX Index;
struct Cell { Index i, j, k; };

// Test equipment defines these to count the traffic.
#ifndef GLOBAL_LOAD
#define GLOBAL_LOAD(cell) cell
#define GLOBAL_STORE(cell) cell
#endif

// For an index that is at most a few lengths below 0, or less than one length too large.
__device__ inline Index around(Index index, Index length) {
    while (index < 0) index += length;
    return index < length ? index : index - length;
}

// The state. Its planes form a ring of their own, in which cell 0 lies at `first_plane`.
struct Source {
    const Amplitude *cells;
    Index wire_pitch, plane_pitch, row_pitch, planes, first_plane;
    Cell ring, extent, here;

    // What lies beyond the extent is zero, whatever memory holds there.
    __device__ Amplitude load(int wire, int back_x, int back_y, int back_z) const {
        const Index i = back_x ? around(here.i - back_x, ring.i) : here.i;
        const Index j = back_y ? around(here.j - back_y, ring.j) : here.j;
        const Index k = back_z ? around(here.k - back_z, ring.k) : here.k;
        if (i >= extent.i || j >= extent.j || k >= extent.k) return {0, 0};
        const Index plane = around(first_plane + i, planes);
        return GLOBAL_LOAD(cells[wire * wire_pitch + plane * plane_pitch + j * row_pitch + k]);
    }
};

// The job's numbers and tables, and one row of the course.
struct Fields {
    const REAL *numbers;
    const double *wide_numbers;
    const REAL *tables;
    const double *wide_tables;
    const i64 *itinerary;
    const double *per_step;
    Cell ring, here;

    __device__ Index along(int place, int axis, Index cell, Index length) const {
        return around((Index)itinerary[3 * place + axis] + cell, length);
    }

    // The index of this cell, or of one that lies back from it, in a table that has the axes X, Y and Z.
    template <bool X, bool Y, bool Z> __device__ Index at(int read, int place, int back_x, int back_y, int back_z) const {
        Index index = X ? along(place, 0, here.i - back_x, ring.i) : 0;
        if (Y) index = index * ring.j + along(place, 1, here.j - back_y, ring.j);
        if (Z) index = index * ring.k + along(place, 2, here.k - back_z, ring.k);
        return (Index)itinerary[3 * PLACES + read] + index;
    }
};

// Two buffers take turns, so one barrier is enough for each exchange.
struct Exchange {
    REAL (*buffers)[EXCHANGED][BLOCK];
    int turn;

    __device__ void put(int line, REAL value) { buffers[turn][line][threadIdx.x] = value; }
    __device__ void meet() { __syncthreads(), turn ^= 1; }
    // At the edge of the tile this is some other cell's value. The tile's halo is there to drop such results.
    __device__ REAL take(int line, unsigned back) const {
        return buffers[turn ^ 1][line][threadIdx.x >= back ? threadIdx.x - back : 0];
    }
};

// The first SUMS tallies are added up. Of the others the largest is kept.
__device__ inline double combined(int tally, double a, double b) { return tally < SUMS ? a + b : a < b ? b : a; }

// Thread 0 gets the result. A tree and not atomics, so that a sum comes out the same in every run.
__device__ inline double over_block(int tally, double value) {
    __shared__ double values[BLOCK];
    __syncthreads();
    values[threadIdx.x] = value;
    for (unsigned half = BLOCK / 2; half; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) values[threadIdx.x] = value = combined(tally, value, values[threadIdx.x + half]);
    }
    return value;
}

// A thread's row and cell, in a tile whose first `halo` rows and cells only feed the rest.
__device__ inline Cell in_tile(Index tiles_z, Index halo_y, Index halo_z) {
    const Index tile_y = TILE_Y > 1 ? blockIdx.x / tiles_z : 0, tile_z = blockIdx.x - tile_y * tiles_z;
    const Index j = threadIdx.x / TILE_Z, k = threadIdx.x % TILE_Z;
    return {0, tile_y * (TILE_Y - halo_y) - halo_y + j, tile_z * (TILE_Z - halo_z) - halo_z + k};
}

__device__ inline void share(double *shares, int row, int tally, double value) {
    value = over_block(tally, value);
    if (threadIdx.x == 0) shares[((i64)(row * TALLIES + tally) * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x] = value;
}

// Block n takes the `count` shares of tally n, and combines them with what `tallies` has.
extern "C" __global__ void collect(double *tallies, const double *shares, i64 count) {
    const int tally = blockIdx.x % (TALLIES ? TALLIES : 1);
    double value = 0;
    for (i64 n = threadIdx.x; n < count; n += BLOCK) value = combined(tally, value, shares[blockIdx.x * count + n]);
    value = over_block(tally, value);
    if (threadIdx.x == 0) tallies[blockIdx.x] = combined(tally, tallies[blockIdx.x], value);
}
