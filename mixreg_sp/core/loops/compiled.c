/* The functions of plain.py, which says what each one does. */

#include "arguments.h"
#include <math.h>

/* MSVC knows the keyword only under this name, unless it is told to read C11. */
#ifdef _MSC_VER
#define restrict __restrict
#endif

/* With these, gcc takes four numbers at a time where the processor can, in glibc's exp and log.
   glibc has such functions from 2.22 on. */
#if defined(__GLIBC__) && __GLIBC__ * 100 + __GLIBC_MINOR__ >= 222 && defined(__x86_64__) &&       \
    !defined(__clang__) && __GNUC__ >= 12
__attribute__((simd("notinbranch"))) double exp(double), log(double);
#define LOOP static __attribute__((target_clones("arch=x86-64-v3", "default"))) void
#define INLINE static inline __attribute__((always_inline))
#else
#define LOOP static void
#define INLINE static inline
#endif

#define BLOCK 256

#include "vectors.h"

#include "algebra.h"
#include "frames.h"
#include "gaussians.h"
#include "groups.h"
#include "rows.h"
#include "splines.h"

static PyMethodDef functions[] = {
    {"exp", call_exp, METH_O},
    {"log", call_log, METH_O},
    {"softmax", softmax, METH_O},
    {"gather", gather, METH_VARARGS},
    {"scatter", scatter, METH_VARARGS},
    {"add_outer", add_outer, METH_VARARGS},
    {"solve_psd", solve_psd, METH_VARARGS},
    {"products", products, METH_VARARGS},
    {"smooth", smooth, METH_VARARGS},
    {"damped_sum", damped_sum, METH_VARARGS},
    {"extrapolate", extrapolate, METH_VARARGS},
    {"group_sums", group_sums, METH_VARARGS},
    {"residuals", residuals, METH_VARARGS},
    {"locate", locate, METH_VARARGS},
    {"log_tail", log_tail, METH_VARARGS},
    {"score", score, METH_VARARGS},
    {NULL},
};

static PyModuleDef module = {PyModuleDef_HEAD_INIT, "compiled", NULL, -1, functions};

PyMODINIT_FUNC PyInit_compiled(void)
{
    PyObject *created = import_numpy() ? NULL : PyModule_Create(&module);
#ifdef Py_GIL_DISABLED
    /* The loops share nothing that changes after the import. */
    if (created != NULL)
        PyUnstable_Module_SetGIL(created, Py_MOD_GIL_NOT_USED);
#endif
    return created;
}
