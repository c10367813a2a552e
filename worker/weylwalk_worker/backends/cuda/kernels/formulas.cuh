// The operations of formulas that CUDA lacks, with the meanings of weylwalk.model.formulas.arithmetic.

// The compiler may not fuse these into a sum. So a step has the same bits wherever in a sweep it comes.
__device__ inline double product(double a, double b) { return __dmul_rn(a, b); }
__device__ inline float product(float a, float b) { return __fmul_rn(a, b); }

typedef unsigned long long u64;

// One round of SplitMix64, over a whole number or else the bits of the double.
__device__ inline u64 mixed(u64 hash, double argument) {
    const bool whole = floor(argument) == argument && fabs(argument) < 9223372036854775808.0;
    hash = (hash ^ (u64)(whole ? (i64)argument : __double_as_longlong(argument))) + 0x9E3779B97F4A7C15ull;
    hash = (hash ^ hash >> 30) * 0xBF58476D1CE4E5B9ull;
    hash = (hash ^ hash >> 27) * 0x94D049BB133111EBull;
    return hash ^ hash >> 31;
}

__device__ inline double uniform(u64 hash) { return product((double)(hash >> 11), 1 / 9007199254740992.0); }
