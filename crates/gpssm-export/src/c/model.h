/* A learned plant, with its extended Kalman filter. It needs only C99 and libm, and allocates nothing.
 *
 * For each row: call model_predict if the row's forecast is wanted, and then model_step. A row's inputs act after its
 * outputs are measured, unless they have feedthrough. Every argument is in the units of the log that was learned. */
#ifndef MODEL_H_INCLUDED
#define MODEL_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/* SIZES */

/* Define MODEL_FLOAT for every file that includes this one, or for none. */
#ifdef MODEL_FLOAT
typedef float model_real;
#else
typedef double model_real;
#endif

/* Private: what is known of one signal's values. */
typedef struct {
    model_real least, most, believed, doubted, step;
    int streak, repeats;
} model_screen;

/* All that the filter remembers. It may be copied, to forecast from a copy. */
typedef struct {
    /* 1 from when the state stops being finite. The forecasts are then NaN, until model_init. */
    int is_lost;
    /* The readings and inputs that were ignored, as outliers, sentinel values, or a slow or frozen sensor's repeats. */
    unsigned long set_aside;

    /* The rest is private. */
    model_real mean[MODEL_STATES], root[MODEL_STATES * MODEL_STATES], past[MODEL_HISTORY];
    /* Of the outputs, and then of the inputs. */
    model_screen screens[MODEL_OUTPUTS + MODEL_INPUTS];
    /* Of the ARX model that mends short forecasts. */
    model_real regressors[MODEL_REGRESSORS], leads[MODEL_OUTPUTS], levels[MODEL_OUTPUTS];
    model_real errors[MODEL_OUTPUTS], agreements[MODEL_OUTPUTS];
    long row, silence, wanted;
} model_filter;

/* Starts a recording, from an unknown state. */
void model_init(model_filter *filter);

/* This row's outputs, before they are read. The sd includes the sensor's noise, and may be null. */
void model_predict(const model_filter *filter, const model_real *u, model_real *mean, model_real *sd);

/* Takes this row. A NaN in y is a missing reading, and one in u holds that input. A null y is a row with no readings. */
void model_step(model_filter *filter, const model_real *u, const model_real *y);

/* The filter's state at this row, with its standard deviations unless sd is null. */
void model_state(const model_filter *filter, const model_real *u, model_real *x, model_real *sd);

/* The state after x, and its Jacobians by x and by u, row by row. Either of those may be null.
 * Here u[i] is the input that acts: the one from model_delays[i] rows before x's row. */
void model_transition(const model_real *x, const model_real *u, model_real *next, model_real *a, model_real *b);

/* The outputs at x, and their Jacobian by x, row by row, unless c is null. */
void model_output(const model_real *x, model_real *y, model_real *c);

/* Each input's dead time in rows. -1 is feedthrough: the next row's input acts on this row's step. */
extern const int model_delays[];

/* The names, in UTF-8 and in the order of the arguments. Each list ends with a null pointer. */
extern const char *const model_state_names[];
extern const char *const model_input_names[];
extern const char *const model_output_names[];

#ifdef __cplusplus
}
#endif

#endif
