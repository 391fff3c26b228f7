// The time loop, for the points of one value V. ticks.py does the same between eager steps.

// Mirrors `Job` in job.py.
struct Job {
  const S* points;  // (count, PARAMETERS)
  const S* start;   // (STATES, count), where `initial` ran outside the kernel
  const S* weights;
  const Tick* ticks;
  const long long* signals;  // places in Point::x
  S* traces;                 // (signal_count, samples, width)
  S* status;                 // (width,)
  const long long* stop;     // set to abandon the job
  S* history;                // a ring of `depth` steps, with both ends of each: see delays.py
  long long depth, history_spacing, history_stride;  // between points, and between elements
  long long count, width, signal_count, samples;
  long long split, period;  // ticks between samples, and between updates
};

enum Status { FINITE, DIVERGED, FAULT, STUCK };

// 0, or NaN once a value was not finite.
template <int COUNT> INLINE V watch(const V* values, V flag) {
  V own[4] = {V(0), V(0), V(0), V(0)};  // one long chain would hold up the next step
  FOR(COUNT) own[i % 4] = Fma(values[i], V(0), own[i % 4]);
  return flag + ((own[0] + own[1]) + (own[2] + own[3]));
}

#define DRAW(kind, place, size, seed, stream) \
  if (kind == NOISE_white || !HAS_UPDATE ? samples : updates) { \
    const long long count = kind == NOISE_white || !HAS_UPDATE ? sample : n / job.period; \
    FOR(size) s.x[place + i] = Draw<kind>(s.p[seed], stream, count, i); \
  }

// The ring holds, for each end (0 or 1) of each delayed number, its value in each slot.
#define RING(end, number) (ring + (2 * (number) + end) * job.depth * job.history_stride)
#define FILL(source, size, window, whole, number) \
  FOR(size) for (long long at = 0; at < 2 * job.depth; at++) \
    Store(RING(0, number + i) + at * job.history_stride, s.x[source + i]);
#define CLOSE(source, size, window, whole, number) \
  FOR(size) Store(RING(1, number + i) + slot * job.history_stride, s.x[source + i]);
#define RECALL(source, size, window, whole, number) \
  FOR(size) { \
    Store(RING(0, number + i) + slot * job.history_stride, s.x[source + i]); \
    UNROLLED for (int k = 0; k < 4; k++) { \
      const V back = V(slot + k / 2 - 1) - s.p[whole]; \
      const V at = Select(back < V(0), back + V(job.depth), back); \
      s.x[window + k * size + i] = Gather(RING(k % 2, number + i), at, job.history_stride); \
    } \
  } \
  s.x[TICK] = now;

INLINE void trajectory(const Job& job, long long first) {
  Point s;
  Solver solver;
  Subnormals subnormals;
  s.weights = job.weights;
  s.fault = s.stuck = M(0);
  FOR(PARAMETERS) s.p[i] = Load(job.points + i, PARAMETERS, first, job.count);
#if HAS_INITIAL
  initial(V(0), s.x, s.x, s.p, s.weights, s.x, s.fault);
#else
  FOR(STATES) s.x[i] = Load(job.start + i * job.count, 1, first, job.count);
#endif
  V flag = watch<STATES>(s.x, V(0));

  S* const ring = job.history + first * job.history_spacing;
  EACH_DELAY(FILL)

  V next[STATES];
  long long sample = 0, to_sample = 0, to_update = 0, slot = job.depth - 1;
  for (long long n = 0; !STOPPED(job); n++) {
    const Tick& tick = job.ticks[n];
    const V now = V(tick.now);
    const bool samples = !to_sample--, updates = HAS_UPDATE && !to_update--;
    if (samples) to_sample = job.split - 1;
    if (updates) to_update = job.period - 1;
    EACH_NOISE(DRAW)
    EACH_DELAY(CLOSE)
    if (DELAYED && ++slot == job.depth) slot = 0;
#if HAS_UPDATE
    if (updates && (n || !DISCRETE)) {
      if (!DISCRETE) {
        EACH_DELAY(RECALL)
        update(now, s.x, s.x, s.p, s.weights, next, s.fault);
      }
      // A continuous state never comes back from inf or NaN, unless an update resets it.
      flag = watch<STATES>(next, watch<CONTINUOUS>(s.x, flag));
      FOR(STATES) s.x[i] = next[i];
    }
#endif
    EACH_DELAY(RECALL)
    if (samples) {
      outputs(now, s.x, s.x, s.p, s.weights, s.x + FIRST_OUTPUT, s.fault);
      for (long long i = 0; i < job.signal_count; i++)
        Store(job.traces + (i * job.samples + sample) * job.width + first,
              Pick<VALUES>(s.x, job.signals[i]));
      if (++sample == job.samples) break;
    }
#if DISCRETE
    // In discrete time, an update gives the states of a period later.
    if (updates && n + job.period <= (job.samples - 1) * job.split)
      update(now, s.x, s.x, s.p, s.weights, next, s.fault);
#endif
    advance(solver, s, tick, updates || !n);
    // Not sooner: the first step starts at the number after 0, where `t > 0` must hold.
    if (!n) subnormals.flush();
  }

  const V status = Select(watch<CONTINUOUS>(s.x, flag) == V(0), V(FINITE), V(DIVERGED));
  Store(job.status + first, Select(s.fault, V(FAULT), Select(s.stuck, V(STUCK), status)));
}

ENTRY
