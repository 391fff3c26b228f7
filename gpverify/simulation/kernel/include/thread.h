// The CUDA target: a thread integrates one point, so a value V is a number and a mask M a bool.
// A host compiler takes it too, which lets a machine without a GPU test it.

#if SINGLE
typedef float S;
#else
typedef double S;
#endif
typedef S V;
typedef bool M;
enum { LANES = 1 };

#ifdef __CUDACC__
#define INLINE static __device__ __forceinline__
#define NOINLINE static __device__ __noinline__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // left to itself, NVRTC unrolls a network for many seconds
#define ENTRY \
  extern "C" __global__ void __launch_bounds__(BLOCK) run(const Job job) { \
    const long long point = (long long)blockIdx.x * BLOCK + threadIdx.x; \
    if (point < job.count) trajectory(job, point); \
  }
#define STOPPED(job) false
#define INFINITE V(__int_as_float(0x7f800000))
#define NOT_A_NUMBER V(__int_as_float(0x7fc00000))
#else
#include <math.h>
#define INLINE static inline
#define NOINLINE static
#define UNROLLED
#define ROLLED
#define INFINITE V(INFINITY)
#define NOT_A_NUMBER V(NAN)
#define ENTRY \
  extern "C" int lanes() { return LANES; } \
  extern "C" void run(const Job* job, long long* next) { \
    for (long long i; (i = __atomic_fetch_add(next, 1, __ATOMIC_RELAXED)) < job->count;) \
      trajectory(*job, i); \
  }
#define STOPPED(job) __atomic_load_n(job.stop, __ATOMIC_RELAXED)
#endif

#define UNARY(Name, name) INLINE V Name(V a) { return name(a); }
#define OF_TWO(Name, name) INLINE V Name(V a, V b) { return name(a, b); }
UNARY(Abs, fabs) UNARY(Sqrt, sqrt) UNARY(Round, rint) UNARY(Floor, floor) UNARY(Ceil, ceil)
UNARY(Trunc, trunc) UNARY(Exp, exp) UNARY(Expm1, expm1) UNARY(Log, log) UNARY(Log1p, log1p)
UNARY(Sin, sin) UNARY(Cos, cos) UNARY(Asin, asin) UNARY(Acos, acos) UNARY(Sinh, sinh)
UNARY(Cosh, cosh) UNARY(Tanh, tanh) UNARY(Asinh, asinh) UNARY(Acosh, acosh) UNARY(Atanh, atanh)
UNARY(Erf, erf) UNARY(Erfc, erfc) UNARY(ToFloat32, (float))
OF_TWO(Pow, pow) OF_TWO(Atan2, atan2) OF_TWO(Hypot, hypot) OF_TWO(Fmod, fmod)
OF_TWO(Copysign, copysign)

INLINE void SinCos(V a, V& sine, V& cosine) { sine = sin(a), cosine = cos(a); }
INLINE V Fma(V a, V b, V c) { return fma(a, b, c); }
INLINE V Select(M m, V a, V b) { return m ? a : b; }
INLINE bool Any(M m) { return m; }
// Unlike fmax and fmin, these pass on a NaN.
INLINE V AtLeast(V a, V b) { return a < b ? b : a; }
INLINE V AtMost(V a, V b) { return a > b ? b : a; }
INLINE V Max(V a, V b) { return a < b || b != b ? b : a; }
INLINE V Min(V a, V b) { return a > b || b != b ? b : a; }

INLINE V Lookup(const V* table, V index) { return table[(int)index]; }
INLINE void Store(S* to, V a) { *to = a; }
INLINE V Load(const S* values, long long stride, long long first, long long) {
  return values[first * stride];
}

INLINE V Gather(const S* values, V index, long long stride) { return values[(int)index * stride]; }

typedef unsigned Words;
INLINE Words ToWords(V a) { return (long long)a; }
INLINE V FromWords(Words a) { return a; }

// An array stays in registers only while every index into it is a constant.
template <int COUNT> INLINE V Pick(const V* values, int index) {
  if (COUNT > 128) return values[index];  // more than the registers hold
  V picked = 0;
  UNROLLED for (int i = 0; i < (COUNT > 128 ? 0 : COUNT); i++) picked = i == index ? values[i] : picked;
  return picked;
}

struct Subnormals {
#ifdef __CUDACC__
  __device__
#endif
  void flush() {}
};
