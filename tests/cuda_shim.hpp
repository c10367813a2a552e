// Just enough of CUDA for g++ to compile the kernels and run them on the host.
#include <barrier>
#include <cmath>
#include <cstring>
#include <thread>
#include <tuple>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x, y; };
static thread_local Index threadIdx, blockIdx;
static Index blockDim, gridDim;
static std::barrier<> *block_barrier;
static bool barrier_needed;

// Threads run one after another, unless the launch asks for real ones, which a barrier needs.
static void __syncthreads() {
    if (block_barrier) block_barrier->arrive_and_wait();
    else barrier_needed = true;
}

// Arguments arrive as bytes, as the CUDA driver takes them. `kinds` tells floats from integers and pointers.
template <typename... A>
int launch(void (*kernel)(A...), const unsigned *shape, char **bytes, const char *kinds, int count, int threaded) {
    const char expected[] = {(std::is_floating_point_v<A> ? 'f' : std::is_pointer_v<A> ? 'p' : 'i')...};
    const size_t sizes[] = {sizeof(A)...};
    if (count != sizeof...(A)) return 1000;
    for (int i = 0; i < count; ++i)
        if (kinds[2 * i] != expected[i] || size_t(kinds[2 * i + 1] - '0') != sizes[i]) return i + 1;
    std::tuple<A...> values;
    int next = 0;
    std::apply([&](auto &...value) { (std::memcpy(&value, bytes[next++], sizeof value), ...); }, values);
    gridDim = {shape[0], shape[1]}, blockDim = {shape[2], 1}, barrier_needed = false;
    std::barrier<> barrier(blockDim.x);
    block_barrier = threaded ? &barrier : nullptr;
    auto run = [&](unsigned thread) {
        threadIdx = {thread, 0};
        for (unsigned block = 0; block < gridDim.x * gridDim.y; ++block) {
            blockIdx = {block % gridDim.x, block / gridDim.x};
            std::apply(kernel, values);
            if (threaded) barrier.arrive_and_wait();
        }
    };
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < blockDim.x; ++thread) threaded ? (void)threads.emplace_back(run, thread) : run(thread);
    threads.clear();
    return barrier_needed ? 2000 : 0;
}

#define EXPORT(name)                                                                                             \
    extern "C" int launch_##name(const unsigned *shape, char **bytes, const char *kinds, int count, int threaded) { \
        return launch(name, shape, bytes, kinds, count, threaded);                                               \
    }
