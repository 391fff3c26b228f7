/* A mass on a spring, x'' = -k x - c x' + push x'^2, as an FMU. Compile with -DFMI=2 or -DFMI=3.
 * Where k > 5, `fault` makes a step report an error (1), crash (2), hang (3) or be discarded (4).
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#if FMI == 2
#include "fmi2Functions.h"
#else
#include "fmi3Functions.h"
#endif

enum { X, V, DX, DV, K, C, PUSH, X0, V0, FAULT, STATE, START };
enum { OK = 0, DISCARD = 2, ERROR = 3 };

typedef struct {
    double r[FAULT];
    int fault;
    void *environment;
#if FMI == 2
    fmi2CallbackLogger log;
#else
    fmi3LogMessageCallback log;
#endif
    char ballast[1 << 16]; /* so that an instance that is never freed shows */
} Model;

static Model *create(void) {
    Model *m = calloc(1, sizeof(Model));
    memset(m->ballast, 1, sizeof m->ballast);
    m->r[K] = m->r[C] = m->r[X0] = 1;
    puts("spring: started");
    fflush(stdout);
    return m;
}

static void slope(const Model *m, const double *x, double *dx) {
    dx[0] = x[1];
    dx[1] = -m->r[K] * x[0] - m->r[C] * x[1] + m->r[PUSH] * x[1] * x[1];
}

static int start(Model *m) {
    m->r[X] = m->r[X0];
    m->r[V] = m->r[V0];
    return OK;
}

static int step(Model *m, double h) {
    switch (m->r[K] > 5 ? m->fault : 0) {
    case 1:
#if FMI == 2
        m->log(m->environment, "spring", ERROR, "error", "k is %g: too stiff", m->r[K]);
#else
        m->log(m->environment, ERROR, "error", "too stiff");
#endif
        return ERROR;
    case 2: *(volatile int *)0 = 1;
    case 3: for (;;) {}
    case 4: return DISCARD;
    }
    static const double ahead[] = {0.5, 0.5, 1, 0}, weight[] = {1, 2, 2, 1};
    double y[2] = {m->r[X], m->r[V]}, sum[2] = {0, 0}, dx[2];
    for (int stage = 0; stage < 4; stage++) {
        slope(m, y, dx);
        for (int i = 0; i < 2; i++) {
            sum[i] += weight[stage] * dx[i];
            y[i] = m->r[i] + ahead[stage] * h * dx[i];
        }
    }
    for (int i = 0; i < 2; i++) m->r[i] += h / 6 * sum[i];
    return OK;
}

static int copy(double *to, const double *from, size_t n) {
    memcpy(to, from, n * sizeof(double));
    return OK;
}

/* STATE and START are FMI 3 arrays over (X, V) and (X0, V0). */
static int exchange(Model *m, const unsigned *references, size_t n, double *values, int set) {
    slope(m, m->r, m->r + DX);
    for (size_t i = 0; i < n; i++) {
        unsigned reference = references[i];
        double *own = m->r + (reference == STATE ? X : reference == START ? X0 : reference);
        size_t size = reference >= STATE ? 2 : 1;
        set ? copy(own, values, size) : copy(values, own, size);
        values += size;
    }
    return OK;
}

static const double ONES[] = {1, 1};

#if FMI == 2
#define API(name, ...) fmi2Status fmi2##name(void *m, ##__VA_ARGS__)
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *functions, int visible, int logging) {
    Model *m = create();
    m->log = functions->logger;
    m->environment = functions->componentEnvironment;
    return m;
}
void fmi2FreeInstance(void *m) { free(m); }
API(SetupExperiment, int a, double b, double c, int d, double e) { return OK; }
API(EnterInitializationMode) { return OK; }
API(GetReal, const unsigned *r, size_t n, double *v) { return exchange(m, r, n, v, 0); }
API(SetReal, const unsigned *r, size_t n, const double *v) { return exchange(m, r, n, (double *)v, 1); }
API(SetInteger, const unsigned *r, size_t n, const int *v) { ((Model *)m)->fault = *v; return OK; }
API(DoStep, double t, double h, int final) { return step(m, h); }
API(GetBooleanStatus, const fmi2StatusKind kind, int *value) { *value = 0; return OK; }
API(NewDiscreteStates, fmi2EventInfo *info) { memset(info, 0, sizeof *info); return OK; }
API(CompletedIntegratorStep, int a, int *event, int *stop) { return *event = *stop = 0; }
API(GetDerivatives, double *dx, size_t n) { slope(m, m, dx); return OK; }
#else
#define API(name, ...) fmi3Status fmi3##name(void *m, ##__VA_ARGS__)
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logging, void *environment,
                                   fmi3LogMessageCallback log) {
    Model *m = create();
    m->log = log;
    m->environment = environment;
    return m;
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const unsigned *required, size_t n, void *environment,
                                  fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    return fmi3InstantiateModelExchange(name, token, resources, visible, logging, environment, log);
}
void fmi3FreeInstance(void *m) { free(m); }
API(EnterInitializationMode, bool a, double b, double c, bool d, double e) { return OK; }
API(GetFloat64, const unsigned *r, size_t n, double *v, size_t size) { return exchange(m, r, n, v, 0); }
API(SetFloat64, const unsigned *r, size_t n, const double *v, size_t size) { return exchange(m, r, n, (double *)v, 1); }
API(SetInt32, const unsigned *r, size_t n, const int *v, size_t size) { ((Model *)m)->fault = *v; return OK; }
API(DoStep, double t, double h, bool final, bool *event, bool *stop, bool *early, double *last) {
    *event = *stop = *early = false;
    *last = t + h;
    return step(m, h);
}
API(UpdateDiscreteStates, bool *again, bool *stop, bool *nominals, bool *values, bool *next, double *t) {
    return *again = *stop = *nominals = *values = *next = false;
}
API(CompletedIntegratorStep, bool a, bool *event, bool *stop) { return *event = *stop = false; }
API(GetContinuousStateDerivatives, double *dx, size_t n) { slope(m, m, dx); return OK; }
#endif

API(ExitInitializationMode) { return start(m); }
API(Terminate) { return OK; }
API(EnterContinuousTimeMode) { return OK; }
API(SetTime, double t) { return OK; }
API(GetContinuousStates, double *x, size_t n) { return copy(x, m, n); }
API(SetContinuousStates, const double *x, size_t n) { return copy(m, x, n); }
API(GetNominalsOfContinuousStates, double *x, size_t n) { return copy(x, ONES, n); }
