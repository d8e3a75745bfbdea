/* Reads rows.bin, and writes results.bin: for each row its forecast, its state, and the model's maps there.
 * Built with -DCORTEX_M4 it also starts the processor, and prints the filter's size and the stack that it used. */
#include <stdio.h>

#include "model.h"

enum { NX = MODEL_STATES, NU = MODEL_INPUTS, NY = MODEL_OUTPUTS, PAINTED = 1 << 14 };

static void put(const model_real *values, int count, FILE *file) {
    for (int i = 0; i < count; i++) {
        const double value = values[i];
        fwrite(&value, sizeof value, 1, file);
    }
}

#ifdef CORTEX_M4
extern void _start(void);

static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* Turns the FPU on. */
    __asm volatile("dsb; isb");
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    unsigned stack;
    void (*reset)(void);
} vectors = {0x20010000, reset};

/* Paints the stack below the caller, or counts how much of that paint is gone. */
__attribute__((noinline)) static unsigned paint(int counts) {
    unsigned *top, gone = 0;
    __asm volatile("mov %0, sp" : "=r"(top));
    for (unsigned at = 1; at < PAINTED; at++) {
        if (counts && top[-(int)at] != 0xA5A5A5A5) gone = at;
        top[-(int)at] = 0xA5A5A5A5;
    }
    return 4 * gone;
}
#else
static unsigned paint(int counts) {
    return (unsigned)counts;
}
#endif

int main(void) {
    static model_filter filter;
    static model_real row[NU + NY], mean[NY], sd[NY], x[NX], next[NX], a[NX * NX], b[NX * NU + 1], y[NY], c[NY * NX];
    FILE *rows = fopen("rows.bin", "rb"), *results = fopen("results.bin", "wb");
    double read[NU + NY];
    unsigned stack = 0;
    model_init(&filter);
    for (int count = 0; fread(read, sizeof read, 1, rows) == 1; count++) {
        for (int i = 0; i < NU + NY; i++) row[i] = (model_real)read[i];
        model_state(&filter, row, x, 0);
        if (count < 3) paint(0);
        model_predict(&filter, row, mean, sd);
        model_step(&filter, row, row + NU);
        const unsigned used = count < 3 ? paint(1) : 0;
        stack = used > stack ? used : stack;
        model_transition(x, row, next, a, b);
        model_output(x, y, c);
        put(mean, NY, results), put(sd, NY, results), put(x, NX, results), put(next, NX, results);
        put(a, NX * NX, results), put(b, NX * NU, results), put(y, NY, results), put(c, NY * NX, results);
    }
    printf("%u %u %lu %d\n", (unsigned)sizeof filter, stack, filter.set_aside, filter.is_lost);
    return fclose(results);
}
