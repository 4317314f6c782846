/* Functions of each row. */

LOOP exp_loop(const double *restrict x, double *restrict y, Index n)
{
    for (Index i = 0; i < n; i++)
        y[i] = exp(x[i]);
}

LOOP log_loop(const double *restrict x, double *restrict y, Index n)
{
    for (Index i = 0; i < n; i++)
        y[i] = log(x[i]);
}

static PyObject *each(PyObject *argument, void (*loop)(const double *, double *, Index))
{
    Call call = {.count = 0};
    Array x = input(&call, argument, ANY, NULL);
    Array y = output(&call, x.axes, x.shape);
    RUN(loop(x.values, y.values, x.size))
    return finish(&call, "O", y.object);
}

static PyObject *call_exp(PyObject *module, PyObject *x) { return each(x, exp_loop); }
static PyObject *call_log(PyObject *module, PyObject *x) { return each(x, log_loop); }

/* Of n units, whose k components lie `stride` apart. */
LOOP softmax_block(const double *restrict logs, double *restrict shares, double *restrict log_total,
                   Index k, Index n, Index stride)
{
    double top[BLOCK], total[BLOCK];
    for (Index i = 0; i < n; i++)
        top[i] = logs[i], total[i] = 0;
    for (Index j = 1; j < k; j++)
        for (Index i = 0; i < n; i++)
            top[i] = logs[j * stride + i] > top[i] ? logs[j * stride + i] : top[i];
    for (Index j = 0; j < k; j++) {
        double *share = shares + j * stride;
        for (Index i = 0; i < n; i++) {
            double gap = logs[j * stride + i] - top[i];
            share[i] = gap < -200 ? -200 : gap;
        }
        for (Index i = 0; i < n; i++) {
            share[i] = exp(share[i]);
            total[i] += share[i];
        }
    }
    for (Index i = 0; i < n; i++)
        log_total[i] = top[i] + log(total[i]), total[i] = 1 / total[i];
    for (Index j = 0; j < k; j++)
        for (Index i = 0; i < n; i++)
            shares[j * stride + i] *= total[i];
}

static void softmax_loop(Array logs, Array shares, Array log_total)
{
    Index k = logs.shape[1], n = logs.shape[2];
    for (Index s = 0; s < logs.shape[0]; s++)
        for (Index i = 0; i < n; i += BLOCK)
            softmax_block(logs.values + s * k * n + i, shares.values + s * k * n + i,
                          log_total.values + s * n + i, k, Py_MIN(BLOCK, n - i), n);
}

static PyObject *softmax(PyObject *module, PyObject *argument)
{
    Call call = {.count = 0};
    Array logs = input(&call, argument, SHAPE(ANY, ANY, ANY));
    require(logs.shape[1] > 0, "There must be a component.");
    Array shares = output(&call, logs.axes, logs.shape);
    Array log_total = output(&call, SHAPE(logs.shape[0], logs.shape[2]));
    RUN(softmax_loop(logs, shares, log_total))
    return finish(&call, "OO", shares.object, log_total.object);
}

LOOP residuals_loop(Array y, Array X, Array coefs, Array factors, Array residuals)
{
    Index p = X.shape[0], n = y.size;
    for (Index g = 0; g < factors.size; g++)
        for (Index start = 0; start < n; start += BLOCK) {
            Index count = Py_MIN(BLOCK, n - start);
            double left[BLOCK], *restrict r = residuals.values + g * n + start;
            double factor = factors.values[g];
            for (Index i = 0; i < count; i++)
                left[i] = y.values[start + i];
            for (Index j = 0; j < p; j++)
                add_times(left, X.values + j * n + start, -coefs.values[g * p + j], count);
            for (Index i = 0; i < count; i++)
                r[i] = left[i] * factor;
        }
}

static PyObject *residuals(PyObject *module, PyObject *arguments)
{
    PyObject *given[4];
    if (!PyArg_ParseTuple(arguments, "OOOO", given, given + 1, given + 2, given + 3))
        return NULL;
    Call call = {.count = 0};
    Array y = input(&call, given[0], SHAPE(ANY)), X = input(&call, given[1], SHAPE(ANY, y.size));
    Array coefs = input(&call, given[2], SHAPE(ANY, ANY, X.shape[0]));
    Array factors = input(&call, given[3], SHAPE(coefs.shape[0], coefs.shape[1], 1));
    Array r = output(&call, SHAPE(coefs.shape[0], coefs.shape[1], y.size));
    RUN(residuals_loop(y, X, coefs, factors, r))
    return finish(&call, "O", r.object);
}
