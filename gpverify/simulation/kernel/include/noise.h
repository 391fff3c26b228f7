// Noise from a seed, a stream and a count, as noise.py draws it.

// Threefry-2x32 with 20 rounds (Salmon et al. 2011). The counter (a, b) becomes the result.
INLINE void threefry(Words key, unsigned stream, Words& a, Words& b) {
  const Words keys[3] = {key, Words{} + stream, key ^ stream ^ 0x1BD11BDAu};
  a += keys[0];
  b += keys[1];
#define MIX(by) a += b, b = (b << by | b >> (32 - by)) ^ a;
#define GROUP(n, r1, r2, r3, r4) \
  MIX(r1) MIX(r2) MIX(r3) MIX(r4) a += keys[n % 3], b += keys[(n + 1) % 3] + n;
  GROUP(1, 13, 15, 26, 6) GROUP(2, 17, 29, 16, 24) GROUP(3, 13, 15, 26, 6)
  GROUP(4, 17, 29, 16, 24) GROUP(5, 13, 15, 26, 6)
}

enum Kind { NOISE_white, NOISE_normal, NOISE_uniform };

template <Kind KIND> NOINLINE V Draw(V seed, unsigned stream, unsigned count, unsigned component) {
  Words a = Words{} + count, b = Words{} + component;
  threefry(ToWords(seed), stream, a, b);
  if (KIND == NOISE_uniform) return FromWords(a >> 8) * V(0x1p-24);
  // Box and Muller's transform. Near 1, float32 resolves only the distance from 1.
  const V low = (FromWords(a) + V(0.5)) * V(0x1p-32), rest = (FromWords(~a) + V(0.5)) * V(0x1p-32);
  const V logarithm = SINGLE ? Select(low < V(0.5), Log(low), Log1p(-rest)) : Log(low);
  return Sqrt(V(-2) * logarithm) * Cos(FromWords(b) * V(0x1p-31 * 3.141592653589793));
}
