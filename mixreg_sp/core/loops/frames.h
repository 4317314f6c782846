/* Residuals in the frames of (S, d) densities, whose rows are consecutive. */

typedef struct {
    double step, origin, centre, log_spread;
} Frame;

/* The rows of each frame. */
static Index rows_in_frame(Array rows, Array frames)
{
    Index d = frames.shape[1];
    require(d > 0 && (d == 1 || d == rows.shape[1]), "There must be one frame, or k.");
    return PyErr_Occurred() ? 0 : rows.shape[1] / d * rows.shape[2];
}

LOOP locate_frame(const double *restrict r, Index n, Frame frame, int is_warped, double *restrict z,
                  double *restrict position)
{
    double precision = 1 / exp(frame.log_spread), speed = 1 / frame.step;
    for (Index i = 0; i < n; i++)
        z[i] = (r[i] - frame.centre) * precision;
    if (!is_warped) {
        for (Index i = 0; i < n; i++)
            position[i] = z[i] * speed - frame.origin;
        return;
    }
    /* This asinh has no relative accuracy near 0, and none beyond 1e154. A position needs none. */
    for (Index i = 0; i < n; i++)
        position[i] = fabs(z[i]) + sqrt(z[i] * z[i] + 1);
    for (Index i = 0; i < n; i++)
        position[i] = copysign(log(position[i]), z[i]) * speed - frame.origin;
}

static void locate_loop(Array r, Index n, Array frames, int is_warped, Array z, Array position)
{
    for (Index g = 0; g < frames.size / 4; g++)
        for (Index i = g * n; i < (g + 1) * n; i += BLOCK)
            locate_frame(r.values + i, Py_MIN(BLOCK, (g + 1) * n - i), ((Frame *)frames.values)[g],
                         is_warped, z.values + i, position.values + i);
}

static PyObject *locate(PyObject *module, PyObject *arguments)
{
    PyObject *given[2];
    int is_warped;
    if (!PyArg_ParseTuple(arguments, "OOp", given, given + 1, &is_warped))
        return NULL;
    Call call = {.count = 0};
    Array r = input(&call, given[0], SHAPE(ANY, ANY, ANY));
    Array frames = input(&call, given[1], SHAPE(r.shape[0], ANY, 4));
    Index n = rows_in_frame(r, frames);
    Array z = output(&call, 3, r.shape), position = output(&call, 3, r.shape);
    RUN(locate_loop(r, n, frames, is_warped, z, position))
    return finish(&call, "OO", z.object, position.object);
}

LOOP log_tail_loop(Array z, Index n, Array heights, Array logs)
{
    for (Index g = 0; g < heights.size; g++) {
        const double *restrict x = z.values + g * n;
        double *restrict y = logs.values + g * n, constant = log(heights.values[g]);
        for (Index i = 0; i < n; i++)
            y[i] = constant - 2 * log(1 + x[i] * x[i]);
    }
}

static PyObject *log_tail(PyObject *module, PyObject *arguments)
{
    PyObject *given[2];
    if (!PyArg_ParseTuple(arguments, "OO", given, given + 1))
        return NULL;
    Call call = {.count = 0};
    Array z = input(&call, given[0], SHAPE(ANY, ANY, ANY));
    Array heights = input(&call, given[1], SHAPE(z.shape[0], ANY, 1));
    Index n = rows_in_frame(z, heights);
    Array logs = output(&call, 3, z.shape);
    RUN(log_tail_loop(z, n, heights, logs))
    return finish(&call, "O", logs.object);
}

LOOP score_frame(const double *restrict z, const double *restrict slope, Index n, Frame frame,
                 int is_warped, double *restrict psi)
{
    double precision = 1 / exp(frame.log_spread), speed = 1 / frame.step;
    if (is_warped)
        for (Index i = 0; i < n; i++) {
            double q = 1 + z[i] * z[i];
            psi[i] = (4 * z[i] - slope[i] * speed * sqrt(q)) * precision / q;
        }
    else
        for (Index i = 0; i < n; i++)
            psi[i] = (4 * z[i] / (1 + z[i] * z[i]) - slope[i] * speed) * precision;
}

static void score_loop(Array z, Array slope, Index n, Array frames, int is_warped, Array psi)
{
    for (Index g = 0; g < frames.size / 4; g++)
        score_frame(z.values + g * n, slope.values + g * n, n, ((Frame *)frames.values)[g],
                    is_warped, psi.values + g * n);
}

static PyObject *score(PyObject *module, PyObject *arguments)
{
    PyObject *given[3];
    int is_warped;
    if (!PyArg_ParseTuple(arguments, "OOOp", given, given + 1, given + 2, &is_warped))
        return NULL;
    Call call = {.count = 0};
    Array z = input(&call, given[0], SHAPE(ANY, ANY, ANY));
    Array slope = input(&call, given[1], 3, z.shape);
    Array frames = input(&call, given[2], SHAPE(z.shape[0], ANY, 4));
    Index n = rows_in_frame(z, frames);
    Array psi = output(&call, 3, z.shape);
    RUN(score_loop(z, slope, n, frames, is_warped, psi))
    return finish(&call, "O", psi.object);
}
