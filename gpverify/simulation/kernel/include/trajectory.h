// The time loop, for the points of one value V.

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
  long long count, width, signal_count, samples;
  long long split, period;  // ticks between samples, and between updates
};

enum Status { FINITE, DIVERGED, FAULT, STUCK };

// 0, or NaN once a value was not finite.
template <int COUNT> INLINE V watch(const V* values, V flag) {
  V own = V(0);
  FOR(COUNT) own = Fma(values[i], V(0), own);
  return flag + own;
}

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

  long long sample = 0, to_sample = 0, to_update = 0;
  for (const Tick* tick = job.ticks; !STOPPED(job); tick++) {
    bool fresh = tick == job.ticks;
#if HAS_UPDATE
    if (!to_update--) {
      // A continuous state never comes back from inf or NaN, unless an update resets it.
      V next[STATES];
      update(V(tick->now), s.x, s.x, s.p, s.weights, next, s.fault);
      flag = watch<STATES>(next, watch<CONTINUOUS>(s.x, flag));
      FOR(STATES) s.x[i] = next[i];
      to_update = job.period - 1;
      fresh = true;
    }
#endif
    if (!to_sample--) {
      outputs(V(tick->now), s.x, s.x, s.p, s.weights, s.x + STATES, s.fault);
      for (long long i = 0; i < job.signal_count; i++)
        Store(job.traces + (i * job.samples + sample) * job.width + first,
              Pick<STATES + OUTPUTS>(s.x, job.signals[i]));
      if (++sample == job.samples) break;
      to_sample = job.split - 1;
    }
    advance(solver, s, *tick, fresh);
    // Not sooner: the first step starts at the number after 0, where `t > 0` must hold.
    if (tick == job.ticks) subnormals.flush();
  }

  const V status = Select(watch<CONTINUOUS>(s.x, flag) == V(0), V(FINITE), V(DIVERGED));
  Store(job.status + first, Select(s.fault, V(FAULT), Select(s.stuck, V(STUCK), status)));
}

ENTRY
