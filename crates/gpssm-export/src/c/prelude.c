#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks a missing reading, so build this file without -ffast-math"
#endif

typedef model_real real;
#define R(value) ((real)(value))
#ifdef MODEL_FLOAT
#define LIBM(name) name##f
#else
#define LIBM(name) name
#endif

#define NX MODEL_STATES
#define NU MODEL_INPUTS
#define NY MODEL_OUTPUTS
#define NZ (NX + NU)

static void clear(real *values, int count) {
    for (int i = 0; i < count; i++) values[i] = 0;
}

/* value = matrix z + offsets */
#define affine(rows, width, matrix, offsets, z, value, slopes)     \
    for (int i = 0; i < (rows); i++) {                             \
        (value)[i] = (offsets)[i];                                 \
        for (int j = 0; j < (width); j++) {                        \
            (slopes)[i * (width) + j] = (matrix)[i * (width) + j]; \
            (value)[i] += (matrix)[i * (width) + j] * (z)[j];      \
        }                                                          \
    }                                                              \
    (void)0

