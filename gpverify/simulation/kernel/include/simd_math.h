// Transcendental functions of whole vectors, within a few units in the last place.
//
// Each reduces its argument to a short interval, where a polynomial stands in for it. The
// coefficients interpolate the stated function at Chebyshev nodes (mpmath.chebyfit). A lane with a
// rare argument gets the C library's answer, and leaves the other lanes as they are.

#define LIBM(name, ...) \
  NOINLINE Double libm_##name(Bits lanes, Double r, Double a, Double b) { \
    for (int i = 0; i < Double::LANES; i++) \
      if (lanes.get(i)) r.set(i, __builtin_##name(__VA_ARGS__)); \
    return r; \
  }
#define LIBM1(name) LIBM(name, a.get(i))
#define LIBM2(name) LIBM(name, a.get(i), b.get(i))
LIBM1(exp) LIBM1(expm1) LIBM1(tanh) LIBM1(log) LIBM1(log1p) LIBM1(sin) LIBM1(cos) LIBM1(asin)
LIBM1(acos) LIBM1(sinh) LIBM1(cosh) LIBM1(asinh) LIBM1(acosh) LIBM1(atanh) LIBM1(erf) LIBM1(erfc)
LIBM2(atan2) LIBM2(pow) LIBM2(fmod) LIBM2(hypot)

// Without a fused multiply-add, the reductions would lose digits.
#define UNLESS(rare, name, r, a, b) \
  const Bits lanes = HAS_FMA ? (rare) : Bits(-1); \
  return __builtin_expect(Any(lanes), 0) ? libm_##name(lanes, r, a, b) : r

#define PI 3.141592653589793
#define LN2 0.6931471805599453
#define LN2_REST 2.3190468138462996e-17
#define WHOLE 0x1.8p52  // added to a small number, rounds it and leaves it in the low bits

// Horner's rule on the even and the odd coefficients apart, which halves the chain.
INLINE Double alternate(Double, double c) { return c; }
INLINE Double alternate(Double, double c, double) { return c; }
template <class... C> INLINE Double alternate(Double zz, double c, double, double d, C... rest) {
  return Fma(alternate(zz, d, rest...), zz, c);
}
template <class... C> INLINE Double polynomial(Double z, double c, C... rest) {
  return Fma(alternate(z * z, rest...), z, alternate(z * z, c, rest...));
}

INLINE Bits shift_left(Bits a, int by) {
  typedef unsigned long long Unsigned __attribute__((vector_size(BYTES)));
  MAP(Bits, (Unsigned)a.v[u] << by);
}
INLINE Bits shift_right(Bits a, int by) {
  typedef unsigned long long Unsigned __attribute__((vector_size(BYTES)));
  MAP(Bits, (Unsigned)a.v[u] >> by);
}
INLINE Double flip(Double a, Bits sign) { return as<Double>(bits(a) ^ (sign & bits(Double(-0.0)))); }

// exp(x) = scale (1 + rest), for |x| < 708.
struct Exponential { Double scale, rest; };
INLINE Exponential exponential(Double x) {
  const Double biased = Fma(x, 1 / LN2, WHOLE + 1023), n = biased - (WHOLE + 1023);
  const Double r = Fma(n, -LN2_REST, Fma(n, -LN2, x));
  const Double p = polynomial(  // (exp(r) - 1 - r) / r^2
      r, 0.5, 0.1666666666666667, 0.04166666666666667, 0.00833333333332612, 0.0013888888888883737,
      0.00019841269874873975, 2.480158732558584e-05, 2.755725533255441e-06, 2.7557273594799413e-07,
      2.510524515390137e-08, 2.0914707069612355e-09);
  return {as<Double>(shift_left(bits(biased), 52)), Fma(r * r, p, r)};
}
INLINE Double plain_exp(Double x) {
  const Exponential e = exponential(x);
  return Fma(e.scale, e.rest, e.scale);
}
INLINE Double plain_expm1(Double x) {
  const Exponential e = exponential(x);
  return Fma(e.scale, e.rest, e.scale - 1.0);
}

MATH Double Exp(Double x) { UNLESS(Abs(x) > 708.0, exp, plain_exp(x), x, x); }
MATH Double Expm1(Double x) { UNLESS(x > 708.0, expm1, plain_expm1(AtLeast(x, -40.0)), x, x); }
MATH Double Tanh(Double x) {
  const Double e = plain_expm1(AtMost(Abs(x + x), 40.0)), r = Copysign(e / (e + 2.0), x);
  UNLESS(Bits(0), tanh, r, x, x);
}
MATH Double Sinh(Double x) {
  const Double e = plain_expm1(Abs(x)), r = Copysign(0.5 * (e + e / (e + 1.0)), x);
  UNLESS(Abs(x) > 708.0, sinh, r, x, x);
}
MATH Double Cosh(Double x) {
  const Double e = plain_exp(Abs(x)), r = 0.5 * e + 0.5 / e;
  UNLESS(Abs(x) > 708.0, cosh, r, x, x);
}

// For a positive normal x = 2^n m, with m within a factor of sqrt(2) of 1. NaN stays NaN.
INLINE Double plain_log(Double x) {
  const long long root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
  const Bits moved = bits(x) + (one - root_half);
  const Double n = as<Double>(shift_right(moved, 52) | bits(Double(0x1p52))) - (0x1p52 + 1023);
  const Double f = as<Double>((moved & 0xfffffffffffff) + root_half) - 1.0;
  const Double s = f / (f + 2.0), z = s * s;
  const Double p = polynomial(  // (2 atanh(s) / s - 2) / s^2
      z, 0.666666666666667, 0.3999999999989945, 0.28571428626001427, 0.22222211130560726,
      0.18182889433757515, 0.15331711346672997, 0.14616576421644387);
  return Fma(n, LN2, Fma(s, Fma(z, p, -f), Fma(n, LN2_REST, f))) + (x - x);
}
INLINE Bits abnormal(Double x) { return (x < 0x1p-1022) | (x > 0x1p1023); }

MATH Double Log(Double x) { UNLESS(abnormal(x), log, plain_log(x), x, x); }
MATH Double Log1p(Double x) {
  const Double u = x + 1.0, r = plain_log(u) + (x - (u - 1.0)) / u;
  UNLESS(abnormal(u), log1p, r, x, x);
}
// The error grows with the result's logarithm, to 4e-15 before the library takes over.
MATH Double Pow(Double x, Double y) {
  const Double power = y * plain_log(x);
  UNLESS(abnormal(x) | !(Abs(power) < 32.0), pow, plain_exp(power), x, y);
}

// x = r + quadrant pi / 2, with pi / 2 in three parts (Cody and Waite).
struct Angle { Double sin, cos; };
INLINE Angle angle(Double x) {
  const Double biased = Fma(x, 2 / PI, WHOLE), n = biased - WHOLE;
  Double r = Fma(n, -6.123233995736766e-17, Fma(n, -PI / 2, x));
  r = Fma(n, 1.4973849048591698e-33, r);
  const Double z = r * r;
  const Double s = Fma(r * z, polynomial(  // (sin(r) / r - 1) / r^2
      z, -0.16666666666666666, 0.008333333333330936, -0.00019841269836740532,
      2.7557316093198404e-06, -2.5051129896450185e-08, 1.5917988979397435e-10), r);
  const Double c = Fma(z, polynomial(  // (cos(r) - 1) / r^2
      z, -0.5, 0.04166666666666664, -0.0013888888888880734, 2.480158729366189e-05,
      -2.7557315555381283e-07, 2.0875885001628906e-09, -1.136789634714201e-11), 1.0);
  const Bits odd = shift_left(bits(biased), 63), half_turn = shift_left(bits(biased), 62);
  return {flip(Select(odd, c, s), half_turn), flip(Select(odd, s, c), half_turn ^ odd)};
}

MATH Double Sin(Double x) { const Double r = angle(x).sin; UNLESS(Abs(x) > 1e12, sin, r, x, x); }
MATH Double Cos(Double x) { const Double r = angle(x).cos; UNLESS(Abs(x) > 1e12, cos, r, x, x); }

MATH void SinCos(Double x, Double& sin, Double& cos) {
  const Angle both = angle(x);
  const Bits lanes = HAS_FMA ? Abs(x) > 1e12 : Bits(-1);
  sin = both.sin, cos = both.cos;
  if (__builtin_expect(Any(lanes), 0)) sin = libm_sin(lanes, sin, x, x), cos = libm_cos(lanes, cos, x, x);
}

// Within the first octant, an angle over pi / 8 is measured from pi / 4.
MATH Double Atan2(Double y, Double x) {
  const Bits steep = Abs(y) > Abs(x);
  const Double a = Select(steep, Abs(x), Abs(y)), b = Select(steep, Abs(y), Abs(x));
  const Bits far = a > 0.41421356237309503 * b;
  const Double t = Select(far, a - b, a) / Select(far, a + b, b), z = t * t;
  const Double p = polynomial(  // (atan(t) / t - 1) / t^2
      z, -0.3333333333333333, 0.19999999999995513, -0.1428571428466518, 0.11111111015146714,
      -0.0909090457366906, 0.07692183087342026, -0.06664509989818045, 0.058581362519061465,
      -0.05085383488842831, 0.03922974453661223, -0.019174543572021332);
  Double r = Fma(t * z, p, t) + as<Double>(far & bits(Double(PI / 4)));
  r = Select(steep, PI / 2 - r, r);
  r = Copysign(Select(bits(x), PI - r, r), y);
  UNLESS((b < 1e-290) | (b > 1e300), atan2, r, y, x);
}

// asin(a) for a up to 1 / 2, and beyond that asin(sqrt((1 - a) / 2)), which is acos(a) / 2.
INLINE Double arc(Double a) {
  const Double z = Select(a > 0.5, Fma(a, -0.5, 0.5), a * a), s = Select(a > 0.5, Sqrt(z), a);
  const Double p = polynomial(  // (asin(s) / s - 1) / s^2
      z, 0.1666666666666665, 0.07500000000020764, 0.044642857103423646, 0.03038194736709848,
      0.02237204763174451, 0.017355259955786323, 0.013929652902326633, 0.011875494382636922,
      0.0078029494773533175, 0.01603551434914882, -0.010749050339697808, 0.028169218060881414);
  return Fma(s * z, p, s);
}
MATH Double Asin(Double x) {
  const Double a = arc(Abs(x)), r = Copysign(Select(Abs(x) > 0.5, Fma(a, -2.0, PI / 2), a), x);
  UNLESS(Bits(0), asin, r, x, x);
}
MATH Double Acos(Double x) {
  const Double a = Copysign(arc(Abs(x)), x);
  const Double r = Select(Abs(x) > 0.5, Select(bits(x), PI + (a + a), a + a), PI / 2 - a);
  UNLESS(Bits(0), acos, r, x, x);
}

MATH Double Erf(Double x) {
  const Double a = AtMost(Abs(x), 6.0);
  const Double near = a * polynomial(  // erf(a) / a, up to 1
      a * a, 1.1283791670955126, -0.37612638903183543, 0.11283791670945006, -0.02686617064323777,
      0.0052239776071164225, -0.0008548325975389692, 0.00012055294904839707, -1.492473690741966e-05,
      1.6447424703317362e-06, -1.6208483801871705e-07, 1.3720064546777686e-08,
      -7.795898827002142e-10);
  const Double tail = plain_exp(-a * a) * polynomial(  // erfc(a) exp(a^2), from 1 to 6
      (a - 2.5) / (a + 2.5), 0.2108063640611426, -0.37173673394896367, 0.251713193218007,
      -0.12503305238060552, 0.03992253902486248, -0.003993701073826426, -0.002642364228173744,
      0.0008759134194222215, 0.00022835195229831807, -0.00012885536297896856,
      -3.394161989919106e-05, 1.8500135323518246e-05, 6.527899731555253e-06,
      -2.049661327165629e-06);
  const Double r = Copysign(Select(a > 1.0, 1.0 - tail, near), x);
  UNLESS(Bits(0), erf, r, x, x);
}

MATH Double Hypot(Double x, Double y) {
  const Double r = Sqrt(Fma(x, x, y * y));
  UNLESS(!((r > 1e-150) & (r < 1e150)), hypot, r, x, y);
}
// The remainder is exact if the quotient's whole part is right, which its range then shows.
MATH Double Fmod(Double x, Double y) {
  const Double rest = Fma(-Trunc(Abs(x / y)), Abs(y), Abs(x)), r = Copysign(rest, x);
  UNLESS(!((rest >= 0.0) & (rest < Abs(y))), fmod, r, x, y);
}

#define SELDOM(Name, name) INLINE Double Name(Double x) { return libm_##name(-1, x, x, x); }
SELDOM(Asinh, asinh) SELDOM(Acosh, acosh) SELDOM(Atanh, atanh) SELDOM(Erfc, erfc)

// float32 goes through float64, a half of its lanes at a time.
#if SINGLE
typedef double Wide __attribute__((vector_size(2 * sizeof(Float))));
typedef float Narrow __attribute__((vector_size(sizeof(Float))));
#define WIDEN(name, x) \
  Double name[2]; \
  { \
    Narrow narrow; \
    __builtin_memcpy(&narrow, &x, sizeof x); \
    const Wide wide = __builtin_convertvector(narrow, Wide); \
    __builtin_memcpy(name, &wide, sizeof wide); \
  }
#define THROUGH_DOUBLE(...) \
  for (int i = 0; i < 2; i++) a[i] = __VA_ARGS__; \
  Wide wide; \
  __builtin_memcpy(&wide, a, sizeof wide); \
  const Narrow narrow = __builtin_convertvector(wide, Narrow); \
  __builtin_memcpy(&x, &narrow, sizeof x); \
  return x;
#define UNARY(F) NOINLINE Float F(Float x) { WIDEN(a, x) THROUGH_DOUBLE(F(a[i])) }
#define OF_TWO(F) \
  NOINLINE Float F(Float x, Float y) { WIDEN(a, x) WIDEN(b, y) THROUGH_DOUBLE(F(a[i], b[i])) }
UNARY(Exp) UNARY(Expm1) UNARY(Tanh) UNARY(Sinh) UNARY(Cosh) UNARY(Log) UNARY(Log1p) UNARY(Sin)
UNARY(Cos) UNARY(Asin) UNARY(Acos) UNARY(Erf) UNARY(Erfc) UNARY(Asinh) UNARY(Acosh) UNARY(Atanh)
OF_TWO(Pow) OF_TWO(Atan2) OF_TWO(Hypot) OF_TWO(Fmod)
INLINE void SinCos(Float x, Float& sin, Float& cos) { sin = Sin(x), cos = Cos(x); }
#endif
