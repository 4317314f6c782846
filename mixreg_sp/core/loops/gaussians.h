/* Gaussian weights on a grid. */

/* Beyond this many standard deviations a Gaussian weight is lost in rounding. */
#define REACH 9
#define STRIP 32

INLINE void add_both(double *restrict strip, const double *left, const double *right, double weight)
{
#pragma omp simd
    for (int i = 0; i < STRIP; i++)
        strip[i] += weight * (left[i] + right[i]);
}

/* Adds one smoothed row. `work` is room for 3 * size + STRIP numbers. */
LOOP smooth_row(const double *restrict values, double variance, Index size, double *restrict work,
                double *restrict smoothed)
{
    double wanted = REACH * sqrt(variance);
    Index reach = wanted < size / 2 ? (Index)wanted : size / 2;
    double *weights = work, *padded = work + size + reach;
    for (int lag = 0; lag <= reach; lag++)
        weights[lag] = exp(-0.5 * lag * lag / variance);
    /* Each weight counts to the left and to the right, which is the same node at these lags. */
    weights[0] /= 2;
    if (2 * reach == size)
        weights[reach] /= 2;
    double scale = 0.5 / total(weights, reach + 1);

    memcpy(padded - reach, values + size - reach, reach * sizeof(double));
    memcpy(padded, values, size * sizeof(double));
    memcpy(padded + size, values, reach * sizeof(double));
    memset(padded + size + reach, 0, STRIP * sizeof(double));
    for (Index start = 0; start < size; start += STRIP) {
        double strip[STRIP] = {0};
        for (Index lag = 0; lag <= reach; lag++)
            add_both(strip, padded + start - lag, padded + start + lag, weights[lag]);
        add_times(smoothed + start, strip, scale, Py_MIN(STRIP, size - start));
    }
}

static void smooth_loop(Array values, Array variances, Array work, Array smoothed)
{
    Index size = values.shape[3], grids = smoothed.size / size;
    memset(smoothed.values, 0, smoothed.size * sizeof(double));
    for (Index row = 0; row < variances.size; row++)
        smooth_row(values.values + row * size, variances.values[row], size, work.values,
                   smoothed.values + row % grids * size);
}

static PyObject *smooth(PyObject *module, PyObject *arguments)
{
    PyObject *given[2];
    if (!PyArg_ParseTuple(arguments, "OO", given, given + 1))
        return NULL;
    Call call = {.count = 0};
    Array values = input(&call, given[0], SHAPE(ANY, ANY, ANY, ANY));
    const Index *shape = values.shape;
    Array variances = input(&call, given[1], SHAPE(shape[0], shape[1], shape[2], 1));
    require(1 < shape[3] && shape[3] <= INT_MAX, "A grid needs at least two nodes.");
    Array work = output(&call, SHAPE(3 * shape[3] + STRIP));
    Array smoothed = output(&call, 3, shape + 1);
    RUN(smooth_loop(values, variances, work, smoothed))
    return finish(&call, "O", smoothed.object);
}

LOOP damped_loop(Array values, Array squares, Array variances, Array sums)
{
    Index n = squares.size;
    for (Index g = 0; g < sums.size; g++) {
        const double *value = values.values + g * n;
        double rate = -0.5 * variances.values[g], sum = 0;
        /* The squares rise, and the weights of the last ones would be slow subnormal numbers. */
        Index count = n;
        while (count > 0 && rate * squares.values[count - 1] < -200)
            count--;
#pragma omp simd reduction(+ : sum)
        for (Index i = 0; i < count; i++)
            sum += value[i] * exp(rate * squares.values[i]);
        sums.values[g] = sum;
    }
}

static PyObject *damped_sum(PyObject *module, PyObject *arguments)
{
    PyObject *given[3];
    if (!PyArg_ParseTuple(arguments, "OOO", given, given + 1, given + 2))
        return NULL;
    Call call = {.count = 0};
    Array values = input(&call, given[0], SHAPE(ANY, ANY, ANY));
    Array squares = input(&call, given[1], SHAPE(values.shape[2]));
    Array variances = input(&call, given[2], SHAPE(values.shape[0], values.shape[1], 1));
    Array sums = output(&call, variances.axes, variances.shape);
    RUN(damped_loop(values, squares, variances, sums))
    return finish(&call, "O", sums.object);
}
