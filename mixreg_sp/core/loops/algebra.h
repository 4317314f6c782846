/* Linear algebra so small that a call to LAPACK or BLAS would take longer than the work. */

/* Gaussian elimination with partial pivoting. It overwrites a, and x holds the sides at first. */
LOOP eliminate(double *restrict a, double *restrict x, Index m, Index sides)
{
    for (Index j = 0; j < m; j++) {
        Index pivot = j;
        for (Index i = j + 1; i < m; i++)
            if (fabs(a[i * m + j]) > fabs(a[pivot * m + j]))
                pivot = i;
        if (pivot != j) {
            swap(a + j * m, a + pivot * m, m);
            swap(x + j * sides, x + pivot * sides, sides);
        }
        /* An unknown that no equation holds stays at 0. */
        if (a[j * m + j] == 0)
            a[j * m + j] = INFINITY;
        for (Index i = j + 1; i < m; i++) {
            double factor = -a[i * m + j] / a[j * m + j];
            add_times(a + i * m + j + 1, a + j * m + j + 1, factor, m - j - 1);
            add_times(x + i * sides, x + j * sides, factor, sides);
        }
    }
    for (Index i = m - 1; i >= 0; i--) {
        for (Index j = i + 1; j < m; j++)
            add_times(x + i * sides, x + j * sides, -a[i * m + j], sides);
        for (Index c = 0; c < sides; c++)
            x[i * sides + c] /= a[i * m + i];
    }
}

static void solve_loop(Array matrices, Array sides, Array work, Array solutions)
{
    Index m = work.shape[0], columns = sides.shape[sides.axes - 1];
    double *a = work.values;
    memcpy(solutions.values, sides.values, sides.size * sizeof(double));
    for (Index g = 0; g * m * m < matrices.size; g++) {
        memcpy(a, matrices.values + g * m * m, m * m * sizeof(double));
        double largest = 0;
        for (Index i = 0; i < m; i++)
            largest = fmax(largest, fabs(a[i * m + i]));
        for (Index i = 0; i < m; i++)
            a[i * m + i] += 1e-12 * fabs(a[i * m + i]) + (1e-15 * largest + 1e-30);
        eliminate(a, solutions.values + g * m * columns, m, columns);
    }
}

static PyObject *solve_psd(PyObject *module, PyObject *arguments)
{
    PyObject *given[2];
    if (!PyArg_ParseTuple(arguments, "OO", given, given + 1))
        return NULL;
    Call call = {.count = 0};
    Array matrices = input(&call, given[0], ANY, NULL), sides = input(&call, given[1], ANY, NULL);
    int last = matrices.axes - 1;
    require(last > 0 && sides.axes == matrices.axes, "The arrays have the wrong number of axes.");
    Index m = PyErr_Occurred() ? 0 : matrices.shape[last];
    for (int axis = 0; axis < last && !PyErr_Occurred(); axis++)
        require(sides.shape[axis] == matrices.shape[axis], "The shapes do not match.");
    require(PyErr_Occurred() || matrices.shape[last - 1] == m, "The matrices must be square.");
    Array work = output(&call, SHAPE(m, m));
    Array solutions = output(&call, sides.axes, sides.shape);
    RUN(solve_loop(matrices, sides, work, solutions))
    return finish(&call, "O", solutions.object);
}

#define MOST_FUNCTIONS 4

/* Adds the sums of w f times each of the first `count` of three columns. */
INLINE void add_three(const double *w, const double *f, const double *const *columns, Index n,
                      Index count, double *sums)
{
    const double *a = columns[0], *b = columns[1], *c = columns[2];
    double first = 0, second = 0, third = 0;
#pragma omp simd reduction(+ : first, second, third)
    for (Index i = 0; i < n; i++) {
        double weighted = w[i] * f[i];
        first += weighted * a[i], second += weighted * b[i], third += weighted * c[i];
    }
    double found[] = {first, second, third};
    for (Index j = 0; j < count; j++)
        sums[j] += found[j];
}

LOOP products_loop(Array weights, Array X, const Array *functions, Index count, Array sums)
{
    Index p = X.shape[0], n = X.shape[1], width = p + 1;
    double ones[2 * BLOCK];
    for (Index i = 0; i < 2 * BLOCK; i++)
        ones[i] = 1;
    memset(sums.values, 0, sums.size * sizeof(double));
    for (Index g = 0; g < weights.shape[0] * weights.shape[1]; g++)
        for (Index start = 0; start < n; start += 2 * BLOCK)
            for (Index b = 0; b < width; b += 3) {
                const double *columns[3];
                for (Index j = 0; j < 3; j++)
                    columns[j] = b + j < p ? X.values + (b + j) * n + start : ones;
                for (Index a = 0; a < width + count; a++) {
                    const double *f = a < p    ? X.values + a * n + start
                                      : a == p ? ones
                                               : functions[a - width].values + g * n + start;
                    add_three(weights.values + g * n + start, f, columns,
                              Py_MIN(2 * BLOCK, n - start), Py_MIN(3, width - b),
                              sums.values + (g * (width + count) + a) * width + b);
                }
            }
}

static PyObject *products(PyObject *module, PyObject *arguments)
{
    PyObject *given[2 + MOST_FUNCTIONS];
    if (!PyArg_ParseTuple(arguments, "OO|OOOO", given, given + 1, given + 2, given + 3, given + 4,
                          given + 5))
        return NULL;
    Index count = PyTuple_GET_SIZE(arguments) - 2;
    Call call = {.count = 0};
    Array weights = input(&call, given[0], SHAPE(ANY, ANY, ANY)), functions[MOST_FUNCTIONS];
    const Index *shape = weights.shape;
    Array X = input(&call, given[1], SHAPE(ANY, shape[2]));
    for (Index f = 0; f < count; f++)
        functions[f] = input(&call, given[2 + f], 3, shape);
    Array sums = output(&call, SHAPE(shape[0], shape[1], X.shape[0] + 1 + count, X.shape[0] + 1));
    RUN(products_loop(weights, X, functions, count, sums))
    return finish(&call, "O", sums.object);
}

/* `work` is room for m scaled changes, their Gram matrix and m weights. */
LOOP extrapolate_one(const double *changes, const double *targets, const double *step,
                     const double *metric, Index m, Index n, double *work, double *restrict jump)
{
    double *scaled = work, *gram = work + m * n, *mix = gram + m * m;
    for (Index i = 0; i < n; i++)
        jump[i] = step[i] * metric[i];
    for (Index a = 0; a < m; a++) {
        for (Index i = 0; i < n; i++)
            scaled[a * n + i] = changes[a * n + i] * metric[i];
        for (Index b = 0; b <= a; b++)
            gram[a * m + b] = gram[b * m + a] = dot(scaled + a * n, scaled + b * n, n);
        gram[a * m + a] += 1e-8 * gram[a * m + a] + 1e-100;
        mix[a] = dot(scaled + a * n, jump, n);
    }
    eliminate(gram, mix, m, 1);
    memset(jump, 0, n * sizeof(double));
    for (Index a = 0; a < m; a++)
        add_times(jump, targets + a * n, -mix[a], n);
}

static void extrapolate_loop(const Array *in, Array work, Array jumps)
{
    Index m = in[0].shape[1], n = in[0].shape[2];
    for (Index s = 0; s < jumps.shape[0]; s++)
        extrapolate_one(in[0].values + s * m * n, in[1].values + s * m * n, in[2].values + s * n,
                        in[3].values + s * n, m, n, work.values, jumps.values + s * n);
}

static PyObject *extrapolate(PyObject *module, PyObject *arguments)
{
    PyObject *given[4];
    if (!PyArg_ParseTuple(arguments, "OOOO", given, given + 1, given + 2, given + 3))
        return NULL;
    Call call = {.count = 0};
    Array in[4] = {input(&call, given[0], SHAPE(ANY, ANY, ANY))};
    Index count = in[0].shape[0], m = in[0].shape[1], n = in[0].shape[2];
    in[1] = input(&call, given[1], SHAPE(count, m, n));
    in[2] = input(&call, given[2], SHAPE(count, n));
    in[3] = input(&call, given[3], SHAPE(count, n));
    Array work = output(&call, SHAPE(m, n + m + 1)), jumps = output(&call, SHAPE(count, n));
    RUN(extrapolate_loop(in, work, jumps))
    return finish(&call, "O", jumps.object);
}
