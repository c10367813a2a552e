// Prepended to every kernel. The back end defines REAL, and COMPONENTS where a walk is involved.
// Kernels run with z fastest, so that loads and stores coalesce.

typedef long long i64;

template <typename T> struct alignas(2 * sizeof(T)) Complex {
    T re, im;
    __device__ Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
    __device__ Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
    __device__ Complex operator*(Complex b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
    __device__ Complex operator*(T b) const { return {re * b, im * b}; }
    __device__ Complex conj() const { return {re, -im}; }
    __device__ Complex turn(T sign) const { return {-sign * im, sign * re}; }  // times sign * i
    __device__ T square() const { return re * re + im * im; }
    template <typename U> __device__ Complex<U> as() const { return {(U)re, (U)im}; }
};
typedef Complex<REAL> Amplitude;
typedef Complex<double> Wide;

#define THREAD ((i64)blockIdx.x * blockDim.x + threadIdx.x)
#define ALL_THREADS ((i64)gridDim.x * blockDim.x)
#define FOR_EACH(index, count) for (i64 index = THREAD; index < (count); index += ALL_THREADS)
