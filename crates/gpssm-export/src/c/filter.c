
/* The filter keeps a square root L of its covariance P = L L', which stays valid in single precision. */

static real inward(int variable, real value) {
    return (value - CENTRE[variable]) / SCALE[variable];
}

static real outward(int variable, real value) {
    return CENTRE[variable] + SCALE[variable] * value;
}

/* Within half a turn of zero, if there is a turn. */
static real wrap(real value, real turn) {
    return turn > 0 ? value - turn * LIBM(round)(value / turn) : value;
}

static real dot(const real *a, const real *b, int count) {
    real sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static void unpack(real *root, const real *triangle) {
    clear(root, NX * NX);
    for (int i = 0; i < NX; i++)
        for (int j = 0; j <= i; j++) root[i * NX + j] = *triangle++;
}

/* L L' += v v' for a lower-triangular L, by Givens rotations. It uses v up. */
static void widen(real *root, real *v) {
    for (int j = 0; j < NX; j++) {
        const real length = LIBM(sqrt)(root[j * NX + j] * root[j * NX + j] + v[j] * v[j]);
        if (length == 0) continue;
        const real c = root[j * NX + j] / length, s = v[j] / length;
        for (int i = j; i < NX; i++) {
            const real old = root[i * NX + j];
            root[i * NX + j] = c * old + s * v[i];
            v[i] = c * v[i] - s * old;
        }
    }
}

/* row' L, whose length is the standard deviation of row' x. */
static void project(const real *row, const real *root, real *result) {
    clear(result, NX);
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NX; j++) result[j] += row[i] * root[i * NX + j];
}

#if POINTS > 0
/* The kernel k at a squared distance, and its slope by -square/2. */
static real kernel(real square, real *slope) {
#if MATERN == 0
    return *slope = LIBM(exp)(-square / 2);
#else
    const real d = LIBM(sqrt)(LIBM(fmax)(MATERN * square, LEAST_SQUARE)), decay = LIBM(exp)(-d);
    *slope = MATERN == 3 ? 3 * decay : R(5.0 / 3.0) * (1 + d) * decay;
    return (1 + d + (MATERN == 3 ? 0 : d * d / 3)) * decay;
#endif
}

/* Adds the GP's mean to a step and to its Jacobian, and leaves the kernel's values in k. */
static void learned(const real *z, real *next, real *slopes, real *k) {
    real phi[FEATURES], by_z[FEATURES * NZ], value[GP_OUTPUTS], by_phi[GP_OUTPUTS * FEATURES];
    features(z, phi, by_z);
    clear(value, GP_OUTPUTS);
    clear(by_phi, GP_OUTPUTS * FEATURES);
    for (int p = 0; p < POINTS; p++) {
        real offset[FEATURES], slope;
        for (int f = 0; f < FEATURES; f++) offset[f] = PLACES[p * FEATURES + f] - PER_LENGTH[f] * phi[f];
        k[p] = kernel(dot(offset, offset, FEATURES), &slope);
        for (int g = 0; g < GP_OUTPUTS; g++) {
            const real weight = WEIGHTS[p * GP_OUTPUTS + g];
            value[g] += weight * k[p];
            for (int f = 0; f < FEATURES; f++) by_phi[g * FEATURES + f] += weight * slope * offset[f];
        }
    }
    for (int i = 0; i < NX; i++) {
        next[i] += dot(&PLACEMENT[i * GP_OUTPUTS], value, GP_OUTPUTS);
        for (int f = 0; f < FEATURES; f++) {
            real slope = 0;
            for (int g = 0; g < GP_OUTPUTS; g++) slope += PLACEMENT[i * GP_OUTPUTS + g] * by_phi[g * FEATURES + f];
            for (int j = 0; j < NZ; j++) slopes[i * NZ + j] += PER_LENGTH[f] * slope * by_z[f * NZ + j];
        }
    }
}

/* The GP's standard deviation as a share of its prior's: 1 - |a|^2 + |SPREAD' a|^2, with a = WHITEN k. It uses k up. */
static real doubt(real *k) {
    for (long p = POINTS - 1; p >= 0; p--) k[p] = dot(&WHITEN[p * (p + 1) / 2], k, (int)p + 1);
    real variance = 1 + JITTER - dot(k, k, POINTS);
    for (long j = 0; j < POINTS; j++) {
        real sum = 0;
        for (long p = j; p < POINTS; p++) sum += SPREAD[p * (p + 1) / 2 + j] * k[p];
        variance += sum * sum;
    }
    return LIBM(sqrt)(LIBM(fmax)(variance, JITTER / 2));
}
#endif

/* The next state's mean and its Jacobian at z = (x, u). k has room for the kernel's values. */
static void advance(const real *z, real *next, real *slopes, real *k) {
    physics(z, next, slopes);
#if POINTS > 0
    learned(z, next, slopes, k);
#else
    (void)k;
#endif
}

#if SCREENED || INPUTS_SCREENED
/* How far a value is outside the known range. It is negative within. */
static real excess(const model_screen *screen, real value) {
    return LIBM(fmax)(screen->least - value, value - screen->most);
}

/* Whether it is a logger's code for no reading, and nowhere near the real values. */
static int is_code(const model_screen *screen, real value) {
    if (!(excess(screen, value) > LIBM(fabs)(value) / 2) || screen->least > screen->most) return 0;
    for (int i = 0; i < CODES; i++)
        if (value == CODE[i]) return 1;
    return 0;
}

/* Whether it is so many times the range's size both from that range and from the last value. */
static int leaps(const model_screen *screen, real value, real ranges) {
    const real leap = LIBM(fmin)(excess(screen, value), LIBM(fabs)(value - screen->believed));
    return !isnan(screen->believed) && screen->most > screen->least && leap > ranges * (screen->most - screen->least);
}
#endif

static void take(model_screen *screen, real value) {
    if (value == screen->believed) {
        screen->repeats += screen->repeats < CONVINCING;
    } else {
        screen->step = isnan(screen->believed) ? 0 : LIBM(fabs)(value - screen->believed);
        screen->repeats = 0;
    }
    screen->least = LIBM(fmin)(screen->least, value);
    screen->most = LIBM(fmax)(screen->most, value);
    screen->believed = value;
    screen->doubted = R(NAN);
    screen->streak = 0;
}

/* An input's value, or its last if there is none or it is not believed. A leap that stays is a real step. */
static real held(model_screen *screen, real value, const real *past) {
    if (!isfinite(value)) return past[0];
#if INPUTS_SCREENED
    const real size = LIBM(fabs)(value);
    const int is_sentinel = is_code(screen, value) || (SCREENED && size >= R(HUGE_INPUT) && excess(screen, value) > R(0.999) * size);
    const int is_confirmed = value == screen->doubted || screen->streak >= CONVINCING;
    if (is_sentinel || (SCREENED && !is_confirmed && leaps(screen, value, R(INPUT_LEAP)))) {
        screen->doubted = value;
        screen->streak += !is_sentinel;
        return past[0];
    }
#endif
    take(screen, value);
    return value;
}

/* The inputs that act on the step out of the last row that was remembered. `u` is the next row's, for feedthrough. */
static void acting(const model_filter *from, const real *u, real *inputs) {
    const real *past = from->past;
    for (int i = 0; i < NU; i++) {
        const int delay = model_delays[i];
        model_screen screen = from->screens[NY + i];
        inputs[i] = inward(NX + i, FEEDTHROUGH && delay < 0 ? held(&screen, u[i], past) : past[delay]);
        past += delay < 0 ? 1 : delay + 1;
    }
}

/* The time update, out of the given row. */
static void propagate(const model_filter *from, long row, const real *u, real *mean, real *root) {
    real z[NZ], slopes[NX * NZ], moved[NX * NX], v[NX], k[POINTS + 1];
    for (int i = 0; i < NX; i++) z[i] = from->mean[i];
    acting(from, u, z + NX);
    advance(z, mean, slopes, k);
    for (int i = 0; i < NX; i++) project(&slopes[i * NZ], from->root, &moved[i * NX]);
#if EARLY_ROWS > 0
    /* The first rows answer inputs from before the recording, which count as noise. */
    unpack(root, row < EARLY_ROWS ? EARLY_ROOT : NOISE_ROOT);
#else
    (void)row;
    unpack(root, NOISE_ROOT);
#endif
    for (int j = 0; j < NX; j++) {
        for (int i = 0; i < NX; i++) v[i] = moved[i * NX + j];
        widen(root, v);
    }
#if POINTS > 0
    const real share = doubt(k);
    for (int g = 0; g < GP_OUTPUTS; g++) {
        for (int i = 0; i < NX; i++) v[i] = share * SIGNAL[i * GP_OUTPUTS + g];
        widen(root, v);
    }
#endif
}

/* What output o reads, less what was expected of it, in the inner units. */
static real innovation(int o, real reading, real expected) {
    return wrap(inward(NZ + o, reading) - expected, TURN[o] / SCALE[NZ + o]);
}

/* The measurement update, one reading at a time, by Potter's square-root form. */
static void correct(real *mean, real *root, const real *y) {
    real expected[NY], h[NY * NX], change[NX], seen[NX];
    sensor(mean, expected, h);
    clear(change, NX);
    for (int o = 0; o < NY; o++) {
        if (isnan(y[o])) continue;
        project(&h[o * NX], root, seen);
        const real variance = dot(seen, seen, NX) + SENSOR_SD[o] * SENSOR_SD[o];
        const real error = innovation(o, y[o], expected[o]) - dot(&h[o * NX], change, NX);
        const real shrink = 1 / (1 + SENSOR_SD[o] / LIBM(sqrt)(variance));
        for (int i = 0; i < NX; i++) {
            const real gain = dot(&root[i * NX], seen, NX) / variance;
            change[i] += gain * error;
            for (int j = 0; j < NX; j++) root[i * NX + j] -= shrink * gain * seen[j];
        }
    }
    for (int i = 0; i < NX; i++) mean[i] += change[i];
}

#if CURVED_SENSOR
/* Takes Gauss-Newton steps on e, where the state is mean + L e. Returns twice the negative log-posterior. */
static real descend(const model_filter *filter, const real *y, real *e, int iterations) {
    for (;; iterations--) {
        real x[NX], expected[NY], h[NY * NX], curvature[NX * NX], step[NX], slope[NX], misfit = dot(e, e, NX);
        clear(curvature, NX * NX);
        for (int i = 0; i < NX; i++) {
            x[i] = filter->mean[i] + dot(&filter->root[i * NX], e, NX);
            curvature[i * NX + i] = 1;
            step[i] = -e[i];
        }
        sensor(x, expected, h);
        for (int o = 0; o < NY; o++) {
            if (isnan(y[o])) continue;
            const real error = innovation(o, y[o], expected[o]) / SENSOR_SD[o];
            project(&h[o * NX], filter->root, slope);
            for (int i = 0; i < NX; i++) step[i] += (slope[i] /= SENSOR_SD[o]) * error;
            widen(curvature, slope);
            misfit += error * error;
        }
        if (!isfinite(misfit)) return R(INFINITY);
        if (iterations == 0) return misfit;
        for (int i = 0; i < NX; i++) step[i] = (step[i] - dot(&curvature[i * NX], step, i)) / curvature[i * NX + i];
        for (int i = NX - 1; i >= 0; i--) {
            for (int j = i + 1; j < NX; j++) step[i] -= curvature[j * NX + i] * step[j];
            e[i] += step[i] /= curvature[i * NX + i];
        }
    }
}

/* A belief that is too wide for the sensor's linearisation is moved to the best of several iterated updates. */
static void locate(model_filter *filter, const real *y) {
    real e[NX], best[NX], least = R(INFINITY);
    clear(e, NX);
    clear(best, NX);
    const real plain = descend(filter, y, e, 1), tolerated = R(TOLERATED) * NY;
    if (plain < tolerated) return;
    for (int axis = 0; axis < NX; axis++) {
        for (unsigned start = 0; start < sizeof STARTS / sizeof *STARTS; start++) {
            clear(e, NX);
            e[axis] = STARTS[start];
            const real misfit = descend(filter, y, e, ITERATIONS);
            if (!(misfit < least)) continue;
            least = misfit;
            for (int i = 0; i < NX; i++) best[i] = e[i];
        }
    }
    if (least < plain / 2 && least < plain - tolerated)
        for (int i = 0; i < NX; i++) filter->mean[i] += dot(&filter->root[i * NX], best, NX);
}
#endif

/* Whether to use a reading. A leap far outside the known range is ignored, unless the next readings confirm it. */
static int believe(model_filter *filter, int o, real y) {
    model_screen *screen = &filter->screens[o];
#if SCREENED
    const real last = screen->believed;
    for (int i = 0; i < SENTINELS; i++)
        if (y == SENTINEL[o * SENTINELS + i]) return 0;
    if (y == screen->doubted || is_code(screen, y) || (REPEATS[o] && y == last)) return 0;
    /* A dropout to zero, and a freeze. At an end of its range, the sensor or the plant has only saturated. */
    if (y == 0 && LIBM(fabs)(last) > PACE[2 * o + 1]) return 0;
    const int is_inside = excess(screen, y) < R(-0.01) * (screen->most - screen->least);
    if (y == last && is_inside && screen->step > PACE[2 * o] && screen->repeats >= CONVINCING) return 0;
    if (leaps(screen, y, R(LEAP)) && screen->streak < CONVINCING) {
        screen->doubted = y;
        screen->streak++;
        return 0;
    }
#endif
    take(screen, y);
    return 1;
}

/* Files this row's inputs, the newest first. Before the first row, each was as it is there. */
static void remember(model_filter *filter, const real *u) {
    real *past = filter->past;
    for (int i = 0; i < NU; i++) {
        const int oldest = model_delays[i] < 0 ? 0 : model_delays[i];
        const real value = held(&filter->screens[NY + i], u[i], past);
        filter->set_aside += isfinite(u[i]) && value != u[i];
        for (int age = oldest; age > 0; age--) past[age] = filter->row == 0 ? value : past[age - 1];
        past[0] = value;
        past += oldest + 1;
    }
}

/* The belief about this row's state. Under feedthrough, the step into the row has waited for its inputs. */
static void present(const model_filter *filter, const real *u, real *mean, real *root) {
    if (FEEDTHROUGH && filter->row > 0) {
        propagate(filter, filter->row - 1, u, mean, root);
    } else {
        for (int i = 0; i < NX; i++) mean[i] = filter->mean[i];
        for (int i = 0; i < NX * NX; i++) root[i] = filter->root[i];
    }
    if (filter->is_lost)
        for (int i = 0; i < NX; i++) mean[i] = root[i * NX] = R(NAN);
}

/* BLEND */

void model_init(model_filter *filter) {
    real *past = filter->past;
    filter->is_lost = 0;
    filter->set_aside = 0;
    filter->row = filter->silence = 0;
    filter->wanted = LAGS;
    clear(filter->regressors, MODEL_REGRESSORS);
    filter->regressors[0] = 1;
    for (int o = 0; o < NY; o++) {
        filter->leads[o] = filter->errors[o] = filter->agreements[o] = 0;
        filter->levels[o] = 1;
    }
    for (int i = 0; i < NX; i++) filter->mean[i] = PRIOR_MEAN[i];
    unpack(filter->root, PRIOR_ROOT);
    clear(past, MODEL_HISTORY);
    for (int i = 0; i < NU; i++) {
        *past = USUAL[i];
        past += model_delays[i] < 0 ? 1 : model_delays[i] + 1;
    }
    for (int s = 0; s < NY + NU; s++) {
        model_screen *screen = &filter->screens[s];
        screen->least = screen->most = screen->step = 0;
        screen->believed = screen->doubted = R(NAN);
        screen->streak = screen->repeats = 0;
    }
#if SCREENED
    for (int o = 0; o < NY; o++) {
        filter->screens[o].least = RANGE[2 * o];
        filter->screens[o].most = RANGE[2 * o + 1];
    }
#endif
#if INPUTS_SCREENED
    for (int i = 0; i < NU; i++) {
        filter->screens[NY + i].least = INPUT_RANGE[2 * i];
        filter->screens[NY + i].most = INPUT_RANGE[2 * i + 1];
    }
#endif
}

void model_predict(const model_filter *filter, const real *u, real *mean, real *sd) {
    real x[NX], root[NX * NX], expected[NY], h[NY * NX], seen[NX], spread[NY];
    /* A free run's band takes on the width that held-out rows showed it to need. */
    const real fresh = LIBM(exp)(-R(filter->silence) / R(WIDENING_ROWS));
    present(filter, u, x, root);
    sensor(x, expected, h);
    for (int o = 0; o < NY; o++) {
        project(&h[o * NX], root, seen);
        spread[o] = LIBM(sqrt)(dot(seen, seen, NX) + SENSOR_SD[o] * SENSOR_SD[o]);
        spread[o] *= WIDENING[o] + (1 - WIDENING[o]) * fresh;
    }
#if LAGS > 0
    real own[NY];
    if (arx_forecast(filter, u, own))
        for (int o = 0; o < NY; o++) mend(filter, o, own[o], &expected[o], &spread[o]);
#endif
    for (int o = 0; o < NY; o++) {
        mean[o] = wrap(outward(NZ + o, expected[o]), TURN[o]);
        if (sd) sd[o] = SCALE[NZ + o] * spread[o];
    }
}

void model_state(const model_filter *filter, const real *u, real *x, real *sd) {
    real mean[NX], root[NX * NX];
    present(filter, u, mean, root);
    for (int i = 0; i < NX; i++) {
        x[i] = outward(i, mean[i]);
        if (sd) sd[i] = SCALE[i] * LIBM(sqrt)(dot(&root[i * NX], &root[i * NX], NX));
    }
}

void model_step(model_filter *filter, const real *u, const real *y) {
    real readings[NY];
    int is_read = 0;
    if (FEEDTHROUGH) present(filter, u, filter->mean, filter->root);
    for (int o = 0; o < NY; o++) {
        const int is_given = y && !isnan(y[o]), is_used = is_given && isfinite(y[o]) && believe(filter, o, y[o]);
        readings[o] = is_used ? y[o] : R(NAN);
        filter->set_aside += is_given && !is_used;
        is_read |= is_used;
    }
#if LAGS > 0
    track(filter, u, readings);
#endif
    if (is_read) {
#if CURVED_SENSOR
        if (filter->row == 0 || (filter->row - EARLY_ROWS) % ROWS_PER_SEARCH == 0) locate(filter, readings);
#endif
        correct(filter->mean, filter->root, readings);
    }
    remember(filter, u);
    if (!FEEDTHROUGH) propagate(filter, filter->row, u, filter->mean, filter->root);
    for (int i = 0; i < NX; i++) filter->is_lost |= !isfinite(filter->mean[i] + filter->root[i * NX + i]);
    /* Neither count can overflow, however long the filter runs. */
    filter->silence = is_read ? 0 : filter->silence + (filter->silence < 1000 * WIDENING_ROWS);
    if (++filter->row > EARLY_ROWS + 2L * ROWS_PER_SEARCH) filter->row -= ROWS_PER_SEARCH;
}

void model_transition(const real *x, const real *u, real *next, real *a, real *b) {
    real z[NZ], mean[NX], slopes[NX * NZ], k[POINTS + 1];
    for (int j = 0; j < NZ; j++) z[j] = inward(j, j < NX ? x[j] : u[j - NX]);
    advance(z, mean, slopes, k);
    for (int i = 0; i < NX; i++) {
        next[i] = outward(i, mean[i]);
        for (int j = 0; a && j < NX; j++) a[i * NX + j] = slopes[i * NZ + j] * SCALE[i] / SCALE[j];
        for (int j = 0; b && j < NU; j++) b[i * NU + j] = slopes[i * NZ + NX + j] * SCALE[i] / SCALE[NX + j];
    }
}

void model_output(const real *x, real *y, real *c) {
    real z[NX], expected[NY], h[NY * NX];
    for (int j = 0; j < NX; j++) z[j] = inward(j, x[j]);
    sensor(z, expected, h);
    for (int o = 0; o < NY; o++) {
        y[o] = wrap(outward(NZ + o, expected[o]), TURN[o]);
        for (int j = 0; c && j < NX; j++) c[o * NX + j] = h[o * NX + j] * SCALE[NZ + o] / SCALE[j];
    }
}
