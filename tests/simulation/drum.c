/* A horizontal drum as an FMU, for FMI 2 and 3. Its inflow rises by 8 at 20 s. It fails when it has run over.
   A test may define STEP, as the statements of another plant. */
#include <math.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

enum { LEVEL, VALVE, INFLOW, TRIPPED, OTHER, TIME, COUNT };
typedef void (*Log)(void *, const char *, int, const char *, const char *, ...);
typedef struct { double values[COUNT], past[999]; Log log; } Drum;
typedef const unsigned *References;

static Drum *create(Log log) {
    Drum *drum = calloc(1, sizeof *drum);
    drum->log = log;
    drum->values[LEVEL] = 50;
    drum->values[INFLOW] = 40;
    return drum;
}

/* The input, as it was so many steps ago. */
static double late(Drum *drum, double input, int step, int steps) {
    drum->past[(step + steps) % 999] = input;
    return drum->past[step % 999];
}

#define LATE(input, seconds) late(drum, input, lround(time / size), lround(seconds / size))
#define LOG(status, text) drum->log(0, "drum", status, "all", text)

static int step(Drum *drum, double time, double size) {
    double *v = drum->values, width = sqrt(v[LEVEL] * (100 - v[LEVEL])) / 50;
#ifdef STEP
    STEP;
    return 0;
#endif
    if (fabs(time - v[TIME]) > 1e-6) return 3;
    v[INFLOW] = time < 20 ? 40 : 48;
    v[LEVEL] += size * 0.02 * (v[INFLOW] - v[VALVE]) / width;
    v[TIME] = time + size;
    v[TRIPPED] = v[TIME] > 1000;
    return v[LEVEL] > 0 && v[LEVEL] < 100 ? 0 : 3;
}

#define GET(name, type) int name(Drum *d, References r, size_t n, type *to) { *to = d->values[*r]; return 0; }
#define SET(name) int name(Drum *d, References r, size_t n, double *from) { d->values[*r] = *from; return 0; }
#define NOTHING(name) int name(Drum *d) { return 0; }

void *fmi2Instantiate(char *name, int kind, char *id, char *folder, Log *callbacks) { return create(*callbacks); }
void *fmi3InstantiateCoSimulation(void) { return create(0); }
void fmi2FreeInstance(Drum *d) { free(d); }
void fmi3FreeInstance(Drum *d) { free(d); }
int fmi2DoStep(Drum *d, double time, double size) { return step(d, time, size); }
int fmi3DoStep(Drum *d, double time, double size) { return step(d, time, size); }
GET(fmi2GetReal, double) GET(fmi2GetBoolean, int) SET(fmi2SetReal)
GET(fmi3GetFloat64, double) GET(fmi3GetBoolean, bool) SET(fmi3SetFloat64)
NOTHING(fmi2SetupExperiment) NOTHING(fmi2EnterInitializationMode) NOTHING(fmi2ExitInitializationMode)
NOTHING(fmi3EnterInitializationMode) NOTHING(fmi3ExitInitializationMode) NOTHING(fmi2Terminate) NOTHING(fmi3Terminate)
