// The CPU target. A value V holds a number of each of LANES points, in UNROLL vector registers,
// whose chains of operations overlap. A mask M holds a truth for each point.
// No header is included: parsing <cmath> and <immintrin.h> would take longer than the build.

#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 128")
#define ROLLED
#define INFINITE V(__builtin_inf())
#define NOT_A_NUMBER V(__builtin_nan(""))

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

// Two registers for a value pay where they are narrow, or where each weight then serves both.
// Elsewhere the values that no longer fit in registers cost as much as is gained.
#define UNROLL (BYTES == 16 || MOSTLY_DENSE ? 2 : 1)
#if UNROLL == 1
#define EACH(...) { enum { u = 0 }; __VA_ARGS__; }
#else
#define EACH(...) { enum { u = 0 }; __VA_ARGS__; } { enum { u = 1 }; __VA_ARGS__; }
#endif
#define MAP(Result, ...) Result r; EACH(r.v[u] = (typename Result::Register)(__VA_ARGS__)) return r
#define OPERATOR(Result, op) \
  __attribute__((always_inline)) friend Result operator op(const Pack& a, const Pack& b) { \
    MAP(Result, a.v[u] op b.v[u]); \
  }

template <class T, class Integer> struct Pack {
  typedef T Register __attribute__((vector_size(BYTES)));
  typedef Pack<Integer, Integer> Mask;
  enum { WIDTH = BYTES / sizeof(T), LANES = UNROLL * WIDTH };
  Register v[UNROLL];

  // Copied a register at a time. gcc copies a whole struct through memory, at six times the cost.
  Pack() = default;
  __attribute__((always_inline)) Pack(const Pack& a) { EACH(v[u] = a.v[u]) }
  __attribute__((always_inline)) Pack& operator=(const Pack& a) { EACH(v[u] = a.v[u]) return *this; }
  __attribute__((always_inline)) Pack(T c) { EACH(v[u] = c - Register{}) }
  T get(int lane) const { return v[lane / WIDTH][lane % WIDTH]; }
  void set(int lane, T c) { v[lane / WIDTH][lane % WIDTH] = c; }
  OPERATOR(Pack, +) OPERATOR(Pack, -) OPERATOR(Pack, *) OPERATOR(Pack, /)
  OPERATOR(Mask, <) OPERATOR(Mask, <=) OPERATOR(Mask, >) OPERATOR(Mask, >=)
  OPERATOR(Mask, ==) OPERATOR(Mask, !=) OPERATOR(Pack, &) OPERATOR(Pack, |) OPERATOR(Pack, ^)
  __attribute__((always_inline)) friend Pack operator-(Pack a) { MAP(Pack, -a.v[u]); }
  __attribute__((always_inline)) friend Pack operator!(Pack a) { MAP(Pack, ~a.v[u]); }
};

typedef Pack<double, long long> Double;
typedef Pack<float, int> Float;
typedef Double::Mask Bits;
#if SINGLE
typedef float S;
typedef Float V;
#else
typedef double S;
typedef Double V;
#endif
typedef V::Mask M;
enum { LANES = V::LANES };

template <class To, class From> INLINE To as(From a) { MAP(To, a.v[u]); }
template <class P> INLINE typename P::Mask bits(P a) { return as<typename P::Mask>(a); }
template <class P> INLINE P Select(typename P::Mask m, P a, P b) {
  MAP(P, m.v[u] < 0 ? a.v[u] : b.v[u]);
}
template <class P> INLINE P Abs(P a) { return as<P>(bits(a) & !bits(P(-0.0))); }
template <class P> INLINE P Copysign(P a, P b) {
  return as<P>(bits(Abs(a)) | (bits(b) & bits(P(-0.0))));
}

template <class Mask> INLINE bool Any(Mask m) {
  typename Mask::Register all = m.v[0];
  EACH(all |= m.v[u])
#if defined(__AVX__) && BYTES == 32
  int signs;
  asm("vmovmskps %1, %0" : "=r"(signs) : "x"(all));
  return signs;
#else
  long long any = 0;
  UNROLLED for (int lane = 0; lane < Mask::WIDTH; lane++) any |= all[lane];
  return any;
#endif
}

// The instructions that C++ has no operator for. Their assembly, unlike their builtins, is the
// same under gcc and clang. AtLeast and AtMost pass on a NaN in `a`, and perhaps not in `b`.
#define ASM(P, text, kind, ...) P r; EACH(asm(text : "=" kind(r.v[u]) : __VA_ARGS__)) return r;
#if defined(__AVX2__) && defined(__FMA__)
#define HAS_FMA 1
#if BYTES == 64
#define ROUND "vrndscale"
#else
#define ROUND "vround"
#endif
#define ROUNDING(P, Name, x86, arm, s, t) \
  INLINE P Name(P a) { ASM(P, ROUND s " $" x86 ", %1, %0", "x", "x"(a.v[u])) }
#define INSTRUCTIONS(P, s, t) \
  INLINE P Sqrt(P a) { ASM(P, "vsqrt" s " %1, %0", "v", "v"(a.v[u])) } \
  INLINE P AtLeast(P a, P b) { ASM(P, "vmax" s " %1, %2, %0", "v", "v"(a.v[u]), "v"(b.v[u])) } \
  INLINE P AtMost(P a, P b) { ASM(P, "vmin" s " %1, %2, %0", "v", "v"(a.v[u]), "v"(b.v[u])) } \
  INLINE P Fma(P a, P b, P c) { \
    ASM(P, "vfmadd231" s " %1, %2, %0", "v", "v"(a.v[u]), "v"(b.v[u]), "0"(c.v[u])) \
  }
#elif defined(__aarch64__)
#define HAS_FMA 1
#define ROUNDING(P, Name, x86, arm, s, t) \
  INLINE P Name(P a) { ASM(P, arm " %0." t ", %1." t, "w", "w"(a.v[u])) }
#define BINARY(P, Name, op, t) \
  INLINE P Name(P a, P b) { ASM(P, op " %0." t ", %1." t ", %2." t, "w", "w"(a.v[u]), "w"(b.v[u])) }
#define INSTRUCTIONS(P, s, t) \
  ROUNDING(P, Sqrt, , "fsqrt", s, t) BINARY(P, AtLeast, "fmax", t) BINARY(P, AtMost, "fmin", t) \
  INLINE P Fma(P a, P b, P c) { \
    ASM(P, "fmla %0." t ", %1." t ", %2." t, "w", "w"(a.v[u]), "w"(b.v[u]), "0"(c.v[u])) \
  }
#else
#define HAS_FMA 0
#define LANEWISE(P, Name, f) \
  INLINE P Name(P a) { for (int i = 0; i < P::LANES; i++) a.set(i, f(a.get(i))); return a; }
#define ROUNDING(P, Name, x86, arm, s, t) LANEWISE(P, Name, PORTABLE_##Name)
#define PORTABLE_Round __builtin_rint
#define PORTABLE_Floor __builtin_floor
#define PORTABLE_Ceil __builtin_ceil
#define PORTABLE_Trunc __builtin_trunc
#define INSTRUCTIONS(P, s, t) \
  LANEWISE(P, Sqrt, __builtin_sqrt) \
  INLINE P AtLeast(P a, P b) { return Select(a < b, b, a); } \
  INLINE P AtMost(P a, P b) { return Select(a > b, b, a); } \
  INLINE P Fma(P a, P b, P c) { return a * b + c; }
#endif
#define PRECISION(P, s, t) \
  INSTRUCTIONS(P, s, t) \
  ROUNDING(P, Round, "8", "frintn", s, t) ROUNDING(P, Floor, "9", "frintm", s, t) \
  ROUNDING(P, Ceil, "10", "frintp", s, t) ROUNDING(P, Trunc, "11", "frintz", s, t)
PRECISION(Double, "pd", "2d")
PRECISION(Float, "ps", "4s")

// All ones is a NaN.
INLINE V Max(V a, V b) { return as<V>(bits(AtLeast(a, b)) | (b != b)); }
INLINE V Min(V a, V b) { return as<V>(bits(AtMost(a, b)) | (b != b)); }

INLINE Double ToFloat32(Double a) {
  typedef float Half __attribute__((vector_size(BYTES / 2)));
  MAP(Double, __builtin_convertvector(__builtin_convertvector(a.v[u], Half), Double::Register));
}

// `index` is whole and within `table`.
INLINE S lane(S a, int) { return a; }
INLINE S lane(const V& a, int i) { return a.get(i); }
template <class T> INLINE V Lookup(const T* table, V index) {
  V r;
  UNROLLED for (int i = 0; i < LANES; i++) r.set(i, lane(table[(int)index.get(i)], i));
  return r;
}

template <int COUNT> INLINE V Pick(const V* values, int index) { return values[index]; }
INLINE void Store(S* to, V a) {
  typedef S Unaligned __attribute__((vector_size(BYTES), aligned(sizeof(S)), may_alias));
  EACH(((Unaligned*)to)[u] = a.v[u])
}

// Lanes past the last point repeat it.
INLINE V Load(const S* values, long long stride, long long first, long long count) {
  V r;
  for (int i = 0; i < LANES; i++) r.set(i, values[(first + i < count ? first + i : count - 1) * stride]);
  return r;
}

// Of each lane, its own element `index` of `values`, whose elements are `stride` apart.
INLINE V Gather(const S* values, V index, long long stride) {
  V r;
  UNROLLED for (int i = 0; i < LANES; i++) r.set(i, values[(int)index.get(i) * stride + i]);
  return r;
}

typedef unsigned Words __attribute__((vector_size(4 * LANES)));
INLINE Words ToWords(V a) {
  Words r;
  UNROLLED for (int i = 0; i < LANES; i++) r[i] = (long long)a.get(i);
  return r;
}
INLINE V FromWords(Words a) {
  V r;
  UNROLLED for (int i = 0; i < LANES; i++) r.set(i, a[i]);
  return r;
}

// A state that decays reaches subnormal numbers, each of which stalls an x86 processor. Those of
// float32 are kept, since they begin at 1e-38, where a model can have a use for them.
struct Subnormals {
#if defined(__x86_64__) && !SINGLE
  const unsigned before = __builtin_ia32_stmxcsr();
  void flush() { __builtin_ia32_ldmxcsr(before | 0x8000); }
  ~Subnormals() { __builtin_ia32_ldmxcsr(before); }
#else
  void flush() {}
#endif
};

// Every thread calls `run`, and takes blocks of points until none is left.
#define ENTRY \
  extern "C" int lanes() { return LANES; } \
  extern "C" void run(const Job* job, long long* next) { \
    for (long long i; (i = __atomic_fetch_add(next, LANES, __ATOMIC_RELAXED)) < job->count;) \
      trajectory(*job, i); \
  }
#define STOPPED(job) __atomic_load_n(job.stop, __ATOMIC_RELAXED)
