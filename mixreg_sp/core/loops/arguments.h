/* Arrays in and out of the compiled loops. The buffer protocol needs no headers from numpy. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

typedef Py_ssize_t Index;

#define MOST_ARRAYS 8
#define ANY (-1)
/* The number of axes and their lengths, as two arguments. */
#define SHAPE(...) (int)(sizeof((Index[]){__VA_ARGS__}) / sizeof(Index)), (Index[]){__VA_ARGS__}

typedef struct {
    double *values; /* in C order */
    const Index *shape;
    int axes;
    Index size;
    PyObject *object;
} Array;

/* The arrays of one call. After an error the functions below do nothing and return MISSING. */
typedef struct {
    Py_buffer views[MOST_ARRAYS];
    int count;
} Call;

static const Index NO_SHAPE[4];
static const Array MISSING = {NULL, NO_SHAPE, 0, 0, NULL};
static PyObject *numpy_asarray, *numpy_empty, *float_type, *c_order;

static int import_numpy(void)
{
    PyObject *numpy = PyImport_ImportModule("numpy");
    if (numpy == NULL)
        return -1;
    numpy_asarray = PyObject_GetAttrString(numpy, "asarray");
    numpy_empty = PyObject_GetAttrString(numpy, "empty");
    float_type = PyObject_CallMethod(numpy, "dtype", "s", "float64");
    c_order = PyUnicode_InternFromString("C");
    Py_DECREF(numpy);
    return PyErr_Occurred() ? -1 : 0;
}

static void require(int condition, const char *message)
{
    if (!condition && !PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, message);
}

/* Takes over the reference to the object, and checks its shape unless axes is ANY. */
static Array hold(Call *call, PyObject *object, int flags, int axes, const Index *shape)
{
    if (object == NULL)
        return MISSING;
    Py_buffer *view = &call->views[call->count];
    int failed = PyObject_GetBuffer(object, view, flags | PyBUF_STRIDES | PyBUF_FORMAT);
    Py_DECREF(object);
    if (failed)
        return MISSING;
    call->count++;
    require(strcmp(view->format, "d") == 0, "The array must hold aligned float64 values.");
    require(axes == ANY || axes == view->ndim, "The array has the wrong number of axes.");
    for (int axis = 0; axis < axes && axis < view->ndim; axis++)
        require(shape[axis] == ANY || shape[axis] == view->shape[axis], "The shapes do not match.");
    if (PyErr_Occurred())
        return MISSING;
    return (Array){view->buf, view->shape, view->ndim, view->len / view->itemsize, view->obj};
}

/* An argument to read, copied if it is not of float64 in C order. */
static Array input(Call *call, PyObject *object, int axes, const Index *shape)
{
    if (PyErr_Occurred())
        return MISSING;
    object = PyObject_CallFunctionObjArgs(numpy_asarray, object, float_type, c_order, NULL);
    return hold(call, object, PyBUF_C_CONTIGUOUS, axes, shape);
}

/* An argument to change in place. */
static Array in_place(Call *call, PyObject *object, int axes, const Index *shape)
{
    if (PyErr_Occurred())
        return MISSING;
    return hold(call, Py_NewRef(object), PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE, axes, shape);
}

/* A new array, not yet filled. */
static Array output(Call *call, int axes, const Index *shape)
{
    PyObject *lengths = PyErr_Occurred() ? NULL : PyTuple_New(axes);
    if (lengths == NULL)
        return MISSING;
    for (int axis = 0; axis < axes; axis++)
        PyTuple_SET_ITEM(lengths, axis, PyLong_FromSsize_t(shape[axis]));
    PyObject *object = PyErr_Occurred() ? NULL : PyObject_CallOneArg(numpy_empty, lengths);
    Py_DECREF(lengths);
    return hold(call, object, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE, axes, shape);
}

/* Lets go of the arrays, and returns what Py_BuildValue makes of the rest, or the error. */
static PyObject *finish(Call *call, const char *format, ...)
{
    va_list results;
    va_start(results, format);
    PyObject *result = PyErr_Occurred() ? NULL : Py_VaBuildValue(format, results);
    va_end(results);
    while (call->count)
        PyBuffer_Release(&call->views[--call->count]);
    return result;
}

/* Runs a loop if the arguments were sound, and lets other threads run meanwhile. */
#define RUN(loop)                                                                                  \
    if (!PyErr_Occurred()) {                                                                       \
        Py_BEGIN_ALLOW_THREADS loop;                                                               \
        Py_END_ALLOW_THREADS                                                                       \
    }
