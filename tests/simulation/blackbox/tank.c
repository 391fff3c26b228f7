/* A tank, level' = inflow + feed[0] + feed[1], as an FMU that declares ranges, types, units and
 * arrays. Compile with -DFMI=2 or -DFMI=3. At the time `stop` it counts an event, and at `end` it
 * counts one and ends the simulation itself. `instances` is the number that this process has made.
 */
#include <stdlib.h>
#include <string.h>
#if FMI == 2
#include "fmi2Functions.h"
#else
#include "fmi3Functions.h"
#endif

enum { LEVEL, RATE, INFLOW, END, EVENTS, INSTANCES, BYTE, MODE, LABEL, STOP, FEED, MATRIX, TIME };

typedef struct { double v[TIME + 1][4]; } Tank;
#define V(name) ((Tank *)m)->v[name][0]

static int instances;

static void *create(void) {
    Tank *m = calloc(1, sizeof(Tank));
    V(END) = V(STOP) = 1e9;
    V(INSTANCES) = ++instances;
    for (int i = 0; i < 4; i++) m->v[MATRIX][i] = i + 1;
    return m;
}

static double rate(Tank *m) { return V(RATE) = V(INFLOW) + m->v[FEED][0] + m->v[FEED][1]; }
static int ended(void *m) { return V(TIME) > V(END) - 1e-9; }

/* Returns whether the simulation ends. The event at `stop` empties the tank. */
static int events(void *m) {
    if (V(TIME) > V(STOP) - 1e-9) V(EVENTS)++, V(LEVEL) = 0, V(STOP) = 1e9;
    return ended(m) && ++V(EVENTS);
}

static int step(void *m, double h) {
    V(LEVEL) += h * rate(m);
    V(TIME) += h;
    return events(m);
}

static double next_event(void *m) { return V(STOP) < V(END) ? V(STOP) : V(END); }

#define EACH(statement)                                                    \
    {                                                                      \
        for (size_t i = 0; i < n; i++)                                     \
            for (int k = 0; k < (r[i] == MATRIX ? 4 : r[i] == FEED ? 2 : 1); k++) { \
                double *own = &((Tank *)m)->v[r[i]][k];                    \
                statement;                                                 \
            }                                                              \
        return 0;                                                          \
    }
#define TYPE(name, type)                                                   \
    API(Get##name, const unsigned *r, size_t n, type *v SIZE) EACH(*v++ = *own) \
    API(Set##name, const unsigned *r, size_t n, const type *v SIZE) EACH(*own = *v++)

#if FMI == 2
#define API(name, ...) fmi2Status fmi2##name(void *m, ##__VA_ARGS__)
#define SIZE
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *functions, int visible, int logging) {
    return create();
}
void fmi2FreeInstance(void *m) { free(m); }
TYPE(Real, double)
TYPE(Integer, int)
API(SetupExperiment, int a, double b, double c, int d, double e) { return 0; }
API(EnterInitializationMode) { return 0; }
API(DoStep, double t, double h, int final) { return step(m, h) ? fmi2Discard : fmi2OK; }
API(GetBooleanStatus, const fmi2StatusKind kind, int *value) { *value = ended(m); return 0; }
API(GetRealStatus, const fmi2StatusKind kind, double *value) { *value = V(TIME); return 0; }
API(NewDiscreteStates, fmi2EventInfo *info) {
    *info = (fmi2EventInfo){.terminateSimulation = events(m), .nextEventTimeDefined = 1};
    info->nextEventTime = next_event(m);
    return 0;
}
API(CompletedIntegratorStep, int a, int *event, int *stop) { return *event = *stop = 0; }
API(GetDerivatives, double *dx, size_t n) { *dx = rate(m); return 0; }
#else
#define API(name, ...) fmi3Status fmi3##name(void *m, ##__VA_ARGS__)
#define SIZE , size_t size
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logging, void *environment,
                                   fmi3LogMessageCallback log) {
    return create();
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const unsigned *required, size_t n, void *environment,
                                  fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    return create();
}
void fmi3FreeInstance(void *m) { free(m); }
TYPE(Float64, double)
TYPE(UInt8, uint8_t)
TYPE(Int64, int64_t)
API(EnterInitializationMode, bool a, double b, double c, bool d, double e) { return 0; }
API(DoStep, double t, double h, bool final, bool *event, bool *stop, bool *early, double *last) {
    *event = *early = false;
    *stop = step(m, h);
    *last = t + h;
    return 0;
}
API(UpdateDiscreteStates, bool *again, bool *stop, bool *nominals, bool *values, bool *next, double *t) {
    *again = *nominals = false;
    *stop = events(m);
    *values = *next = true;
    *t = next_event(m);
    return 0;
}
API(CompletedIntegratorStep, bool a, bool *event, bool *stop) { return *event = *stop = false; }
API(GetContinuousStateDerivatives, double *dx, size_t n) { *dx = rate(m); return 0; }
#endif

/* `label` is kept as the length of its text. */
API(SetString, const unsigned *r, size_t n, const char *const *v SIZE) EACH(*own = strlen(*v++))
API(ExitInitializationMode) { V(LEVEL) += V(LABEL); return 0; }
API(Terminate) { return 0; }
API(EnterEventMode) { return 0; }
API(EnterContinuousTimeMode) { return 0; }
API(SetTime, double t) { V(TIME) = t; return 0; }
API(GetContinuousStates, double *x, size_t n) { *x = V(LEVEL); return 0; }
API(SetContinuousStates, const double *x, size_t n) { V(LEVEL) = *x; return 0; }
API(GetNominalsOfContinuousStates, double *x, size_t n) { *x = 1; return 0; }
