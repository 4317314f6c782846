/* Rows that come in groups, and that appear once for each quadrature node. */

/* Four vectors at a time, so that short groups cost few mispredicted branches. */
LOOP group_sums_loop(const double *restrict values, Index count, Index n,
                     const double *restrict offsets, Index groups, double *restrict sums)
{
    for (Index v = 0; v < count; v += 4) {
        Index at[4];
        for (int j = 0; j < 4; j++)
            at[j] = Py_MIN(v + j, count - 1);
        for (Index g = 0; g < groups; g++) {
            double sum[4] = {0};
            for (Index i = (Index)offsets[g], end = (Index)offsets[g + 1]; i < end; i++)
                for (int j = 0; j < 4; j++)
                    sum[j] += values[at[j] * n + i];
            for (int j = 0; j < 4; j++)
                sums[at[j] * groups + g] = sum[j];
        }
    }
}

static PyObject *group_sums(PyObject *module, PyObject *arguments)
{
    PyObject *given[2];
    if (!PyArg_ParseTuple(arguments, "OO", given, given + 1))
        return NULL;
    Call call = {.count = 0};
    Array values = input(&call, given[0], SHAPE(ANY, ANY));
    Array offsets = input(&call, given[1], SHAPE(ANY));
    Index count = values.shape[0], n = values.shape[1];
    int is_within = offsets.size > 0;
    for (Index g = 0; g < offsets.size; g++)
        is_within &= 0 <= offsets.values[g] && offsets.values[g] <= n;
    require(is_within, "The offsets must lie within the rows.");
    Array sums = output(&call, SHAPE(count, offsets.size - 1));
    RUN(group_sums_loop(values.values, count, n, offsets.values, offsets.size - 1, sums.values))
    return finish(&call, "O", sums.object);
}
