// The main program of the race detector. It serves launches from its standard input, as races.py writes them.
#include <cstdint>
#include <cstdio>
#include <sys/mman.h>
#include <unistd.h>
#include <vector>

typedef int (*Launcher)(const unsigned *, char **, const char *, int, const unsigned *);

static void take(void *into, size_t size) {
    if (size && fread(into, size, 1, stdin) != 1) exit(0);
}

static int64_t number() {
    int64_t value;
    take(&value, sizeof value);
    return value;
}

// Device memory with a forbidden zone on either side. It touches one of them, so that an overrun faults at once.
struct Buffer {
    static const size_t ZONE = 1 << 22;
    char *mapping, *data;
    size_t size, usable;
    Buffer(size_t size, bool at_end) : size(size), usable((size / getpagesize() + 1) * getpagesize()) {
        mapping = (char *)mmap(nullptr, usable + 2 * ZONE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        mprotect(mapping + ZONE, usable, PROT_READ | PROT_WRITE);
        data = mapping + ZONE + (at_end ? usable - size : 0);
    }
    void unmap() { munmap(mapping, usable + 2 * ZONE); }
};

static void serve_launch(const Launcher *kernels) {
    const Launcher kernel = kernels[number()];
    const unsigned shape[3] = {unsigned(number()), unsigned(number()), unsigned(number())};
    std::vector<unsigned> order(shape[0] * shape[1]);
    take(order.data(), order.size() * sizeof(unsigned));
    const bool at_end = number();
    std::vector<Buffer> buffers;
    for (int64_t left = number(); left; --left) {
        buffers.emplace_back(number(), at_end);
        take(buffers.back().data, buffers.back().size);
    }
    const int count = number();
    char kinds[128], *bytes[64];
    int64_t values[64];
    take(kinds, 2 * count);
    for (int i = 0; i < count; ++i) {
        const int64_t buffer = number();
        values[i] = number() + (buffer < 0 ? 0 : (int64_t)buffers[buffer].data);
        bytes[i] = (char *)&values[i];
    }
    const int64_t problem = kernel(shape, bytes, kinds, count, order.data());
    fwrite(&problem, sizeof problem, 1, stdout);
    for (Buffer &buffer : buffers) fwrite(buffer.data, 1, buffer.size, stdout), buffer.unmap();
    fflush(stdout);
}

#define MAIN(...)                                \
    int main() {                                 \
        const Launcher kernels[] = {__VA_ARGS__}; \
        for (;;) serve_launch(kernels);          \
    }
