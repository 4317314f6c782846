/* Between rows and the nodes of a grid. */

#define WIDEST_STENCIL 6

/* The cells and offsets of a block of positions. NaN lands in the first cell. */
static inline void find_cells(const double *restrict position, Index n, Index size,
                              int *restrict cell, double *restrict offset)
{
    double last = size - 3.0;
    for (Index i = 0; i < n; i++) {
        double held = position[i] > 1 ? position[i] : 1;
        held = held < last ? held : last;
        cell[i] = (int)held;
        offset[i] = held - cell[i];
    }
}

static void require_grids(Array position, Index d, Index size)
{
    require(d > 0 && (d == 1 || d == position.shape[1]), "There must be one grid, or k.");
    require(4 <= size && size <= INT_MAX, "A grid needs at least four nodes.");
}

/* One table at n positions. `cubics` is room for four coefficients in each cell. */
LOOP gather_grid(Array stencil, const double *restrict position, Index n,
                 const double *restrict table, Index size, double *restrict cubics,
                 double *restrict values)
{
    Index width = stencil.shape[1];
    double weights[WIDEST_STENCIL][4] = {{0}};
    for (Index node = 0; node < width; node++)
        for (int m = 0; m < 4; m++)
            weights[node + (WIDEST_STENCIL - width) / 2][m] = stencil.values[m * width + node];
    for (Index cell = 1; cell < size - 2; cell++) {
        const double *near = table + cell - 1;
        double first = cell > 1 ? near[-1] : near[0], last = cell < size - 3 ? near[4] : near[3];
        for (int m = 0; m < 4; m++)
            cubics[4 * cell + m] = weights[0][m] * first + weights[1][m] * near[0] +
                                   weights[2][m] * near[1] + weights[3][m] * near[2] +
                                   weights[4][m] * near[3] + weights[5][m] * last;
    }
    int cell[BLOCK];
    double t[BLOCK];
    for (Index start = 0; start < n; start += BLOCK) {
        Index count = Py_MIN(BLOCK, n - start);
        find_cells(position + start, count, size, cell, t);
        for (Index i = 0; i < count; i++) {
            const double *c = cubics + 4 * (Index)cell[i];
            values[start + i] = ((c[3] * t[i] + c[2]) * t[i] + c[1]) * t[i] + c[0];
        }
    }
}

static void gather_loop(Array stencil, Array position, Array tables, Array cubics, Array values)
{
    Index d = tables.shape[2], size = tables.shape[3], grids = tables.shape[1] * d;
    Index n = position.shape[1] / d * position.shape[2];
    for (Index g = 0; g < tables.shape[0] * grids; g++)
        gather_grid(stencil, position.values + g % grids * n, n, tables.values + g * size, size,
                    cubics.values, values.values + g * n);
}

static PyObject *gather(PyObject *module, PyObject *arguments)
{
    PyObject *given[3];
    if (!PyArg_ParseTuple(arguments, "OOO", given, given + 1, given + 2))
        return NULL;
    Call call = {.count = 0};
    Array stencil = input(&call, given[0], SHAPE(4, ANY));
    Array position = input(&call, given[1], SHAPE(ANY, ANY, ANY));
    const Index *shape = position.shape;
    Array tables = input(&call, given[2], SHAPE(ANY, shape[0], ANY, ANY));
    require(stencil.shape[1] == 4 || stencil.shape[1] == 6, "A stencil has 4 or 6 nodes.");
    require_grids(position, tables.shape[2], tables.shape[3]);
    Array cubics = output(&call, SHAPE(tables.shape[3], 4));
    Array values = output(&call, SHAPE(tables.shape[0], shape[0], shape[1], shape[2]));
    RUN(gather_loop(stencil, position, tables, cubics, values))
    return finish(&call, "O", values.object);
}

/* The weights of the four nodes around each of a block of positions. */
static inline void find_weights(const double *restrict stencil, const double *restrict position,
                                Index n, Index size, int *restrict cell, double (*restrict w)[4])
{
    double t[BLOCK];
    const double *s = stencil;
    find_cells(position, n, size, cell, t);
    for (Index i = 0; i < n; i++)
#pragma omp simd
        for (int o = 0; o < 4; o++)
            w[i][o] = ((s[12 + o] * t[i] + s[8 + o]) * t[i] + s[4 + o]) * t[i] + s[o];
}

static inline void add_four(double *restrict total, const double *restrict weights, double factor)
{
#pragma omp simd
    for (int o = 0; o < 4; o++)
        total[o] += factor * weights[o];
}

/* Each cell collects for its four nodes in `parts`, so that no two additions overlap in part. */
LOOP scatter_loop(Array stencil, Array position, Array values, Array parts, Array nodes)
{
    Index functions = nodes.shape[0], d = nodes.shape[2], size = nodes.shape[3];
    Index grids = nodes.shape[1] * d, n = position.shape[1] / d * position.shape[2];
    int cell[BLOCK];
    double w[BLOCK][4];
    for (Index g = 0; g < grids; g++) {
        memset(parts.values, 0, parts.size * sizeof(double));
        for (Index start = g * n; start < (g + 1) * n; start += BLOCK) {
            Index count = Py_MIN(BLOCK, (g + 1) * n - start);
            find_weights(stencil.values, position.values + start, count, size, cell, w);
            for (Index i = 0; i < count; i++)
                for (Index f = 0; f < functions; f++)
                    add_four(parts.values + 4 * (f * size + cell[i]), w[i],
                             values.values[f * position.size + start + i]);
        }
        for (Index f = 0; f < functions; f++) {
            const double *restrict part = parts.values + 4 * f * size;
            double *restrict node = nodes.values + (f * grids + g) * size;
            node[0] = part[4];
            node[1] = part[8] + part[5];
            for (Index i = 2; i < size - 1; i++)
                node[i] = part[4 * i + 4] + part[4 * i + 1] + part[4 * i - 2] + part[4 * i - 5];
            node[size - 1] = part[4 * size - 9];
        }
    }
}

static PyObject *scatter(PyObject *module, PyObject *arguments)
{
    PyObject *given[3];
    Index d, size;
    if (!PyArg_ParseTuple(arguments, "OOOnn", given, given + 1, given + 2, &d, &size))
        return NULL;
    Call call = {.count = 0};
    Array stencil = input(&call, given[0], SHAPE(4, 4));
    Array position = input(&call, given[1], SHAPE(ANY, ANY, ANY));
    const Index *shape = position.shape;
    Array values = input(&call, given[2], SHAPE(ANY, shape[0], shape[1], shape[2]));
    require_grids(position, d, size);
    Array parts = output(&call, SHAPE(values.shape[0], size, 4));
    Array nodes = output(&call, SHAPE(values.shape[0], shape[0], d, size));
    RUN(scatter_loop(stencil, position, values, parts, nodes))
    return finish(&call, "O", nodes.object);
}

LOOP add_outer_loop(Array stencil, Array a, Array b, Array weights, Array total)
{
    Index size = total.shape[0];
    int row[BLOCK], column[BLOCK];
    double left[BLOCK][4], right[BLOCK][4];
    for (Index start = 0; start < a.size; start += BLOCK) {
        Index count = Py_MIN(BLOCK, a.size - start);
        find_weights(stencil.values, a.values + start, count, size, row, left);
        find_weights(stencil.values, b.values + start, count, size, column, right);
        for (Index i = 0; i < count; i++)
            for (int o = 0; o < 4; o++)
                add_four(total.values + (row[i] + o - 1) * size + column[i] - 1, right[i],
                         weights.values[start + i] * left[i][o]);
    }
}

static PyObject *add_outer(PyObject *module, PyObject *arguments)
{
    PyObject *given[5];
    if (!PyArg_ParseTuple(arguments, "OOOOO", given, given + 1, given + 2, given + 3, given + 4))
        return NULL;
    Call call = {.count = 0};
    Array stencil = input(&call, given[0], SHAPE(4, 4));
    Array a = input(&call, given[1], SHAPE(ANY));
    Array b = input(&call, given[2], SHAPE(a.size));
    Array weights = input(&call, given[3], SHAPE(a.size));
    Array total = in_place(&call, given[4], SHAPE(ANY, ANY));
    require(total.shape[0] == total.shape[1] && total.shape[0] >= 4, "The matrix must be square.");
    RUN(add_outer_loop(stencil, a, b, weights, total))
    return finish(&call, "");
}
