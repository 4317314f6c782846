"""The innermost loops, compiled if the installation had a C compiler and in numpy otherwise.

``plain.py`` defines each loop, and ``compiled.c`` with its headers must give the same numbers. A
reader of the estimator can skip the C.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import plain

IN_USE = "compiled"
if TYPE_CHECKING:
    from . import plain as fastest
else:
    try:
        fastest = import_module(".compiled", __name__)
    except ImportError as error:
        fastest, IN_USE = plain, f"numpy, because the C was not built or does not load ({error})"

exp, log, softmax, residuals = fastest.exp, fastest.log, fastest.softmax, fastest.residuals
locate, log_tail, score = fastest.locate, fastest.log_tail, fastest.score
gather, scatter, add_outer = fastest.gather, fastest.scatter, fastest.add_outer
solve_psd, products, extrapolate = fastest.solve_psd, fastest.products, fastest.extrapolate
smooth, damped_sum, group_sums = fastest.smooth, fastest.damped_sum, fastest.group_sums
