// One step of each solver, from a tick to the next. The fixed-step ones repeat the arithmetic of
// torchdiffeq's solvers of the same names, operation for operation.

// A row of the timetable, in seconds. Stages at a step's ends take the nearest numbers inside it,
// so that a switch at a tick acts from exactly that tick.
struct Tick { double now, first, last, length; };

// What a point carries through time. `x` holds the continuous states, the other states, what the
// time loop supplies for noise and delays, and the outputs.
struct Point {
  V x[VALUES], p[PARAMETERS];
  const S* weights;
  M fault;  // torch would have raised an error
  M stuck;  // the adaptive solver gave up
};

#define RATES(k, t, y) V k[CONTINUOUS]; derivative(V(t), y, s.x, s.p, s.weights, k, s.fault)
#define STAGE(k, t, change) \
  FOR(CONTINUOUS) y[i] = s.x[i] + (change); \
  RATES(k, t, y)
#define FINISH(change) FOR(CONTINUOUS) s.x[i] = s.x[i] + (change)
#define BEGIN \
  const V h = V(tick.length); \
  V y[CONTINUOUS]; \
  RATES(k1, tick.first, s.x)
#define AT(share) (tick.now + tick.length * (share))
#define THIRD V(1.0 / 3)

#if !CONTINUOUS
struct Solver {};
INLINE void advance(Solver&, Point&, const Tick&, bool) {}

#elif defined(SOLVER_dopri5)
// Dormand and Prince's pair, with torchdiffeq's error weights and control of the step size. Each
// point has a step size of its own, and a lane that has reached the tick waits for the others.
struct Solver { V wanted; };
INLINE V Finite(V a) { return Select(a == a, a, V(1e30)); }
INLINE void advance(Solver& solver, Point& s, const Tick& tick, bool fresh) {
  const V length = V(tick.length);
  const M fault = s.fault;
  V y[CONTINUOUS], done = V(0), spoilt = V(0);
  if (fresh) solver.wanted = length;
  FOR(CONTINUOUS) spoilt = Fma(s.x[i], V(0), spoilt);
  M active = spoilt == V(0);
  RATES(k1, tick.first, s.x);
  M faults = fault | (s.fault & active);
  for (int attempts = 0; Any(active); attempts++) {
    const M arrives = solver.wanted >= length - done;
    const V h = Select(arrives, length - done, solver.wanted);
    s.fault = fault;
#define WHEN(share) AtMost(AtLeast(V(tick.now) + (done + V(share) * h), V(tick.first)), V(tick.last))
#define K(n, weight) V(weight) * k##n[i]
    STAGE(k2, WHEN(1.0 / 5), h * (K(1, 1.0 / 5)));
    STAGE(k3, WHEN(3.0 / 10), h * (K(1, 3.0 / 40) + K(2, 9.0 / 40)));
    STAGE(k4, WHEN(4.0 / 5), h * (K(1, 44.0 / 45) + K(2, -56.0 / 15) + K(3, 32.0 / 9)));
    STAGE(k5, WHEN(8.0 / 9), h * (K(1, 19372.0 / 6561) + K(2, -25360.0 / 2187) +
                                  K(3, 64448.0 / 6561) + K(4, -212.0 / 729)));
    STAGE(k6, WHEN(1), h * (K(1, 9017.0 / 3168) + K(2, -355.0 / 33) + K(3, 46732.0 / 5247) +
                            K(4, 49.0 / 176) + K(5, -5103.0 / 18656)));
    STAGE(k7, WHEN(1), h * (K(1, 35.0 / 384) + K(3, 500.0 / 1113) + K(4, 125.0 / 192) +
                            K(5, -2187.0 / 6784) + K(6, 11.0 / 84)));
    faults = faults | (s.fault & active);
    V error = V(0);
    FOR(CONTINUOUS) {
      const V miss = K(1, 35.0 / 384 - 1951.0 / 21600) + K(3, 500.0 / 1113 - 22642.0 / 50085) +
                     K(4, 125.0 / 192 - 451.0 / 720) + K(5, 12231.0 / 42400 - 2187.0 / 6784) +
                     K(6, 11.0 / 84 - 649.0 / 6300) + K(7, -1.0 / 60);
      const V allowed = V(ABSOLUTE) + V(RELATIVE) * Max(Abs(s.x[i]), Abs(y[i]));
      error = Max(error, Abs(h * miss) / allowed + (y[i] - y[i]));
    }
    const M good = error <= V(1), taken = active & good;
    const M stuck = active & (V(attempts) >= V(MOST_STEPS));
    const M escaped = stuck | (active & !good & (h < V(SHORTEST) * length));
    FOR(CONTINUOUS) {
      s.x[i] = Select(escaped, NOT_A_NUMBER, Select(taken, y[i], s.x[i]));
      k1[i] = Select(taken, k7[i], k1[i]);
    }
    const V factor = V(0.9) * Exp(V(-0.2) * Log(AtMost(AtLeast(Finite(error), V(1e-30)), V(1e30))));
    const V next = h * AtMost(AtLeast(factor, Select(good, V(1), V(0.2))), V(10));
    // A step that was cut short to land on the tick says little of the next one.
    solver.wanted = Select(active, Select(taken & arrives, Max(next, solver.wanted), next), solver.wanted);
    done = Select(taken, done + h, done);
    active = active & !(escaped | (taken & arrives));
    s.stuck = s.stuck | stuck;
  }
  s.fault = faults;
}

#else
// The 3/8 rule.
#define RK4 \
  STAGE(k2, AT(1.0 / 3), h * k1[i] * THIRD); \
  STAGE(k3, AT(2.0 / 3), h * (k2[i] - k1[i] * THIRD)); \
  STAGE(k4, tick.last, h * (k1[i] - k2[i] + k3[i])); \
  FINISH((k1[i] + V(3) * (k2[i] + k3[i]) + k4[i]) * h * V(0.125))

#ifdef SOLVER_explicit_adams
struct Solver { V past[3][CONTINUOUS]; int taken; };
#else
struct Solver {};
#endif

// `fresh` says that an update has just run, or that this is the first step.
INLINE void advance(Solver& solver, Point& s, const Tick& tick, bool fresh) {
  BEGIN;
#if defined(SOLVER_rk4)
  RK4;
#elif defined(SOLVER_euler)
  FINISH(h * k1[i]);
#elif defined(SOLVER_midpoint)
  STAGE(k2, AT(0.5), k1[i] * (V(0.5) * h));
  FINISH(h * k2[i]);
#elif defined(SOLVER_heun2)
  STAGE(k2, tick.last, h * k1[i]);
  FINISH(h * (k1[i] * V(0.5) + k2[i] * V(0.5)));
#elif defined(SOLVER_heun3)
  STAGE(k2, AT(1.0 / 3), h * k1[i] * THIRD);
  STAGE(k3, AT(2.0 / 3), h * (k1[i] * V(0) + k2[i] * V(2.0 / 3)));
  FINISH(h * (k1[i] * V(0.25) + k2[i] * V(0) + k3[i] * V(0.75)));
#elif defined(SOLVER_explicit_adams)
  // Adams-Bashforth of order 3 and then 4, which starts again wherever the eager path does.
  if (fresh || solver.taken == RESTART) {
    solver.taken = 0;
    FOR(CONTINUOUS) solver.past[0][i] = solver.past[1][i] = solver.past[2][i] = V(0);
  }
#define PAST(n, weight) V(tick.length * (weight)) * solver.past[n][i]
  if (solver.taken < 2) {
    RK4;
  } else if (solver.taken == 2) {
    FINISH(V(tick.length * (23.0 / 12)) * k1[i] + PAST(0, -16.0 / 12) + PAST(1, 5.0 / 12));
  } else {
    FINISH(V(tick.length * (55.0 / 24)) * k1[i] + PAST(0, -59.0 / 24) + PAST(1, 37.0 / 24) +
           PAST(2, -9.0 / 24));
  }
  FOR(CONTINUOUS) {
    solver.past[2][i] = solver.past[1][i];
    solver.past[1][i] = solver.past[0][i];
    solver.past[0][i] = k1[i];
  }
  solver.taken++;
#else
#error "unknown solver"
#endif
}
#endif
