// Arithmetic modulo 22-bit primes in double precision, where whole numbers below 2^53 are exact.

struct Prime {
    double value, inverse;
    __device__ Prime(double p) : value(p), inverse(1 / p) {}
    __device__ double operator()(double x) const { return x - value * rint(x * inverse); }
};

extern "C" __global__ void centre(double *array, const double *primes, i64 count, i64 each) {
    FOR_EACH(index, count * each) array[index] = Prime(primes[index / each])(array[index]);
}

// S_{m+1} = (n - 2p) S_m - m (n - m + 1) S_{m-1}, down each column p from its row 0.
extern "C" __global__ void krawtchouk(double *out, const double *primes, i64 count, i64 rows, i64 columns, i64 n,
                                      i64 start) {
    FOR_EACH(index, count * columns) {
        const i64 q = index / columns, p = index - q * columns;
        const Prime mod(primes[q]);
        double *column = out + q * rows * columns + p, before = 0, now = column[0];
        for (i64 m = 0; m + 1 < rows; ++m) {
            const double after = mod((double)(n - 2 * (start + p)) * now - (double)(m * (n - m + 1)) * before);
            before = now, now = after, column[(m + 1) * columns] = after;
        }
    }
}

extern "C" __global__ void site_sums(double *out, const double *primes, const double *starts, const double *weights,
                                     i64 count, i64 columns, i64 terms, i64 nu, i64 nv, i64 p0, i64 k2) {
    FOR_EACH(index, count * columns) {
        const i64 q = index / columns, i = index - q * columns, p = p0 + i;
        const Prime mod(primes[q]);
        const double slopes[3] = {(double)(nu - 2 * p), (double)(nv - 2 * (k2 - p)), (double)(nv - 2 * (k2 - p - 1))};
        double now[3], before[3] = {}, sums[4] = {};
        for (int s = 0; s < 3; ++s) now[s] = starts[(3 * q + s) * columns + i];
        for (i64 n = 0; n < terms; ++n) {
            const double *w = weights + 4 * (q * terms + n), same = mod(now[0] * w[0]), cross = mod(now[0] * w[1]);
            for (int b = 0; b < 2; ++b) sums[b] += same * now[1 + b], sums[2 + b] += cross * before[1 + b];
            for (int s = 0; s < 3; ++s) {
                const double after = mod(slopes[s] * now[s] + w[s ? 3 : 2] * before[s]);
                before[s] = now[s], now[s] = after;
            }
            if (n % 1024 == 1023)
                for (int s = 0; s < 4; ++s) sums[s] = mod(sums[s]);
        }
        for (int s = 0; s < 4; ++s) out[(4 * q + s) * columns + i] = mod(sums[s]);
    }
}

// Limb i of R before carrying: the Chinese-remainder sum, less the nearest multiple of the modulus.
__device__ inline i64 limb(const double *sum, const double *modulus, i64 count, i64 i) {
    return (i64)(sum[i] - rint(sum[count]) * modulus[i]);
}

// Thread (n, site) carries R_n, and rounds entry n of the sum of R_ab B_ab to the nearest double.
extern "C" __global__ void rebuild(unsigned short *limbs, double *rounded, const double *sums, const double *modulus,
                                   i64 sites, i64 count, i64 exponent) {
    FOR_EACH(index, 4 * sites) {
        const i64 n = index / sites, site = index - n * sites;
        const int first[4] = {0, 3, 1, 2}, second[4] = {1, 2, 0, 3}, relative = n == 0 || n == 3 ? 1 : -1;
        const double *a = sums + (first[n] * sites + site) * (count + 1), *b = sums + (second[n] * sites + site) * (count + 1);
        i64 carry = 0, entry_carry = 0;
        for (i64 i = 0; i < count; ++i) {
            carry += limb(sums + index * (count + 1), modulus, count, i);
            limbs[index * count + i] = (unsigned short)(carry & 0xFFFF), carry >>= 16;
            entry_carry = (entry_carry + limb(a, modulus, count, i) + relative * limb(b, modulus, count, i)) >> 16;
        }
        // A window of five limbs slides up the magnitude, and is kept at the highest limb that is not 0.
        const i64 sign = entry_carry < 0 ? -1 : 1;
        unsigned long long window = 0, fifth = 0, bits = 0, extra = 0;
        bool below = false, sticky = false;
        i64 top = -1;
        carry = 0;
        for (i64 i = 0; i < count; ++i) {
            carry += sign * (limb(a, modulus, count, i) + relative * limb(b, modulus, count, i));
            const unsigned long long digit = carry & 0xFFFF;
            carry >>= 16, below |= fifth != 0, fifth = window & 0xFFFF, window = window >> 16 | digit << 48;
            if (digit) bits = window, extra = fifth, sticky = below, top = i;
        }
        rounded[index] = 0;
        if (top < 0) continue;
        i64 scale = 16 * (top - 3) - exponent;
        while (!(bits >> 63)) bits = bits << 1 | extra >> 15, extra = extra << 1 & 0xFFFF, --scale;
        const i64 drop = -1074 - scale > 11 ? -1074 - scale : 11;
        if (drop > 64) continue;
        unsigned long long kept = drop == 64 ? 0 : bits >> drop;
        const unsigned long long rest = bits << (64 - drop), half = 1ULL << 63;
        kept += rest > half || (rest == half && (sticky || extra || (kept & 1)));
        rounded[index] = sign * ldexp((double)kept, (int)(scale + drop));
    }
}
