#if LAGS > 0
/* The ARX model's forecast of this row, if it has one. The newest row's inputs are not among the regressors yet. */
static int arx_forecast(const model_filter *filter, const real *u, real *own) {
    real inputs[NU + 1];
    if (filter->wanted > 0 || filter->silence >= HORIZONS) return 0;
    acting(filter, u, inputs);
    for (int o = 0; o < NY; o++) {
        const real *weights = &ARX[o * MODEL_REGRESSORS];
        own[o] = dot(weights, filter->regressors, MODEL_REGRESSORS) + dot(weights + 1 + NY, inputs, NU);
    }
    return 1;
}

/* The share of an error that is still there a row later. */
static real persistence(const model_filter *filter, int o) {
    return filter->agreements[o] > 0 ? LIBM(sin)(R(1.5707963267948966) * filter->agreements[o]) : 0;
}

/* Blends the filter's mean and standard deviation with it. */
static void mend(const model_filter *filter, int o, real own, real *mean, real *sd) {
    const long at = o * HORIZONS + filter->silence;
    const real left = 1 - R(filter->silence) / HORIZONS;
    const real weight = 1 / (1 + LIBM(exp)(-2 * (ADVANTAGE[at] + filter->leads[o])));
    const real usual = ARX_SD[at] * (weight + (1 - weight) * LIBM(exp)(ADVANTAGE[at] / 2));
    const real carried = filter->errors[o] * LIBM(pow)(persistence(filter, o), R(filter->silence + 1));
    *mean += (2 * left < 1 ? 2 * left : 1) * (weight * (own - *mean) + carried);
    *sd += left * (usual * LIBM(sqrt)(filter->levels[o]) - *sd);
}

/* Notes how the two forecasts of a reading did. */
static void compare(model_filter *filter, int o, real reading, real own, real filters) {
    const real by_filter = reading - filters, by_own = reading - own, least = LEAST_VARIANCE[o];
    const real lead = LIBM(log)((by_filter * by_filter + least) / (by_own * by_own + least));
    real mean = filters, sd = 0;
    mend(filter, o, own, &mean, &sd);
    const real size = (reading - mean) / sd * (reading - mean) / sd;
    const real level = filter->levels[o] * (1 + ((size < R(WILDEST) ? size : R(WILDEST)) - 1) / R(BLEND_ROWS));
    const real error = reading - mean + filter->errors[o] * persistence(filter, o), product = error * filter->errors[o];
    const real agreement = product / (LIBM(fabs)(product) + R(SMALL_PRODUCT) * sd * sd);
    filter->agreements[o] += (agreement - filter->agreements[o]) / R(BLEND_ROWS);
    filter->errors[o] = error;
    filter->leads[o] += (lead - USUAL_LEAD[o] - filter->leads[o]) / R(BLEND_ROWS);
    filter->levels[o] = level > 1 ? level : 1;
}

/* Takes this row's readings, before the filter does. Its own forecast stands in for a row that has none. */
static void track(model_filter *filter, const real *u, const real *y) {
    real own[NY], expected[NY], h[NY * NX], *rows = filter->regressors + 1;
    int count = 0;
    for (int o = 0; o < NY; o++) count += !isnan(y[o]);
    if (count > 0 && (filter->silence > 0 || count < NY)) {
        filter->wanted = LAGS;
        clear(filter->errors, NY);
    }
    clear(own, NY);
    const int has_say = arx_forecast(filter, u, own);
    if (count < NY && !has_say) return;
    sensor(filter->mean, expected, h);
    acting(filter, u, rows + NY);
    for (int k = LAGS * (NY + NU) - 1; k >= NY + NU; k--) rows[k] = rows[k - NY - NU];
    clear(rows + NY, NU);
    for (int o = 0; o < NY; o++) {
        rows[o] = count > 0 ? inward(NZ + o, y[o]) : own[o];
        if (count > 0 && has_say) compare(filter, o, rows[o], own[o], expected[o]);
    }
    filter->wanted -= filter->wanted > 0;
}
#endif
