// The operations of formulas that CUDA lacks, with the meanings of weylwalk.model.formulas.arithmetic.

// The compiler may not fuse these into a sum. So a step has the same bits wherever in a sweep it comes.
__device__ inline double product(double a, double b) { return __dmul_rn(a, b); }
__device__ inline float product(float a, float b) { return __fmul_rn(a, b); }

typedef unsigned long long u64;

// A 64-bit word is carried as the bits of a double. That of a whole number is its two's complement.
__device__ inline double word(double number) {
    const bool whole = floor(number) == number && fabs(number) < 9223372036854775808.0;
    return whole ? __longlong_as_double((i64)number) : number;
}

// One round of SplitMix64.
__device__ inline double mix(double hashed, double next) {
    u64 hash = (u64)(__double_as_longlong(hashed) ^ __double_as_longlong(next)) + 0x9E3779B97F4A7C15ull;
    hash = (hash ^ hash >> 30) * 0xBF58476D1CE4E5B9ull;
    hash = (hash ^ hash >> 27) * 0x94D049BB133111EBull;
    return __longlong_as_double((i64)(hash ^ hash >> 31));
}

__device__ inline double uniform(double hashed) {
    return product((double)((u64)__double_as_longlong(hashed) >> 11), 1 / 9007199254740992.0);
}
