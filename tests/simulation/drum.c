/* A horizontal drum as an FMU, for FMI 2 and 3. Its inflow rises by 8 at 20 s. It fails when it has run over. */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>

enum { LEVEL, VALVE, INFLOW, TRIPPED, TIME, COUNT };
typedef struct { double values[COUNT]; } Drum;
typedef const unsigned *References;

static Drum *create(void) {
    Drum *drum = calloc(1, sizeof *drum);
    drum->values[LEVEL] = 50;
    drum->values[INFLOW] = 40;
    return drum;
}

static int step(Drum *drum, double time, double size) {
    double *v = drum->values, width = sqrt(v[LEVEL] * (100 - v[LEVEL])) / 50;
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

void *fmi2Instantiate(void) { return create(); }
void *fmi3InstantiateCoSimulation(void) { return create(); }
void fmi2FreeInstance(Drum *d) { free(d); }
void fmi3FreeInstance(Drum *d) { free(d); }
int fmi2DoStep(Drum *d, double time, double size) { return step(d, time, size); }
int fmi3DoStep(Drum *d, double time, double size) { return step(d, time, size); }
GET(fmi2GetReal, double) GET(fmi2GetBoolean, int) SET(fmi2SetReal)
GET(fmi3GetFloat64, double) GET(fmi3GetBoolean, bool) SET(fmi3SetFloat64)
NOTHING(fmi2SetupExperiment) NOTHING(fmi2EnterInitializationMode) NOTHING(fmi2ExitInitializationMode)
NOTHING(fmi3EnterInitializationMode) NOTHING(fmi3ExitInitializationMode) NOTHING(fmi2Terminate) NOTHING(fmi3Terminate)
