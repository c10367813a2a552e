// Just enough of CUDA for g++ to compile the kernels and run them on the host.
//
// Each thread of a block is a fiber, which runs until it ends or reaches a barrier. Under ThreadSanitizer a switch
// orders nothing, so two threads that touch one address with no barrier between them are reported.
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <tuple>
#include <type_traits>
#include <ucontext.h>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define TSAN(call) __tsan_##call
const bool WATCHED = true;
#else
#define TSAN(call) nullptr
const bool WATCHED = false;
#endif

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define __syncthreads() yield(__LINE__)
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline)) static

using std::fma;
inline double __dmul_rn(double a, double b) { return a * b; }
inline float __fmul_rn(float a, float b) { return a * b; }
inline long long __double_as_longlong(double a) { return __builtin_bit_cast(long long, a); }
inline double __longlong_as_double(long long a) { return __builtin_bit_cast(double, a); }

// The bytes of amplitudes that sweeps and probes load and store.
extern "C" { long long traffic[2]; }
template <typename T> UNWATCHED T &counted(int kind, T &cell) { return traffic[kind] += sizeof cell, cell; }
#define GLOBAL_LOAD(cell) counted(0, cell)
#define GLOBAL_STORE(cell) counted(1, cell)

struct Dimensions { unsigned x, y; };
static Dimensions threadIdx, blockIdx, blockDim, gridDim;

enum Problem { NONE = 0, ARGUMENT_COUNT = 1000, DIVERGENT_BARRIER = 2000 };
const int ENDED = 0, STACK_BYTES = 1 << 18;

struct Fiber {
    void *jump[5], *sanitizer;
    ucontext_t *start;
    int waiting_at;  // The line of a barrier, or ENDED.
};
static Fiber fibers[1024], scheduler, *current = &scheduler;
static void (*body)();
static bool stray_barrier;
static long arrived, released;  // Only their addresses matter, to the sanitizer.

UNWATCHED void jump_to(Fiber &to) {
    if (ucontext_t *start = to.start) to.start = nullptr, setcontext(start);
    __builtin_longjmp(to.jump, 1);
}

// Not swapcontext, which makes a system call each time.
UNWATCHED void switch_to(Fiber &to) {
    Fiber &from = *current;
    current = &to;
    if (__builtin_setjmp(from.jump)) return;
    TSAN(switch_to_fiber(to.sanitizer, __tsan_switch_to_fiber_no_sync));
    jump_to(to);
}

UNWATCHED void yield(int line) {
    if (current == &scheduler) return void(stray_barrier = true);
    current->waiting_at = line;
    TSAN(release(&arrived));
    switch_to(scheduler);
    TSAN(acquire(&released));
}

UNWATCHED void serve() {
    TSAN(acquire(&released));
    for (;;) body(), yield(ENDED);
}

UNWATCHED int resume(unsigned thread) {
    static bool made[1024];
    Fiber &fiber = fibers[thread];
    if (!made[thread]) {
        made[thread] = true;
        getcontext(fiber.start = new ucontext_t);
        fiber.start->uc_stack.ss_sp = malloc(STACK_BYTES), fiber.start->uc_stack.ss_size = STACK_BYTES;
        makecontext(fiber.start, serve, 0);
        scheduler.sanitizer = TSAN(get_current_fiber()), fiber.sanitizer = TSAN(create_fiber(0));
    }
    threadIdx = {thread, 0};
    switch_to(fiber);
    return fiber.waiting_at;
}

UNWATCHED Problem run_block(unsigned block) {
    blockIdx = {block % gridDim.x, block / gridDim.x};
    for (bool first_round = true;; first_round = false) {
        TSAN(release(&released));
        const int line = resume(0);
        if (first_round && line == ENDED && !WATCHED) {
            // With no barrier and no sanitizer, plain calls will do.
            for (threadIdx.x = 1; threadIdx.x < blockDim.x; ++threadIdx.x) body();
            return stray_barrier ? DIVERGENT_BARRIER : NONE;
        }
        for (unsigned thread = 1; thread < blockDim.x; ++thread)
            if (resume(thread) != line) return DIVERGENT_BARRIER;
        TSAN(acquire(&arrived));
        if (line == ENDED) return NONE;
    }
}

// Arguments arrive as bytes, as the CUDA driver takes them. `kinds` tells floats from integers and pointers.
// `order` lists the blocks, or is null for the natural order. A small answer is the number of a wrong argument.
template <typename... A>
int launch(void (*kernel)(A...), const unsigned *shape, char **bytes, const char *kinds, int count,
           const unsigned *order) {
    const char expected[] = {(std::is_floating_point_v<A> ? 'f' : std::is_pointer_v<A> ? 'p' : 'i')...};
    const size_t sizes[] = {sizeof(A)...};
    if (count != sizeof...(A)) return ARGUMENT_COUNT;
    for (int i = 0; i < count; ++i)
        if (kinds[2 * i] != expected[i] || size_t(kinds[2 * i + 1] - '0') != sizes[i]) return i + 1;
    static std::tuple<A...> values;
    static void (*chosen)(A...);
    int next = 0;
    std::apply([&](auto &...value) { (std::memcpy(&value, bytes[next++], sizeof value), ...); }, values);
    chosen = kernel, body = [] { std::apply(chosen, values); };
    gridDim = {shape[0], shape[1]}, blockDim = {shape[2], 1};
    for (unsigned i = 0; i < gridDim.x * gridDim.y; ++i)
        if (Problem problem = run_block(order ? order[i] : i)) return problem;
    return NONE;
}

#define EXPORT(name)                                                                                  \
    extern "C" int launch_##name(const unsigned *shape, char **bytes, const char *kinds, int count,   \
                                 const unsigned *order) {                                             \
        return launch(name, shape, bytes, kinds, count, order);                                       \
    }
