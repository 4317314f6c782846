"""The innermost loops, compiled if the installation had a C compiler and in numpy otherwise.

``plain.py`` defines each loop, and ``compiled.c`` must give the same numbers. No statistics is
decided here, so a reader of the estimator can skip both.
"""

from contextlib import suppress
from typing import TYPE_CHECKING

from . import plain

if TYPE_CHECKING:
    from . import plain as fastest
else:
    fastest = plain
    with suppress(ImportError):
        from . import compiled as fastest

exp, log, softmax, residuals = fastest.exp, fastest.log, fastest.softmax, fastest.residuals
locate, log_tail, score = fastest.locate, fastest.log_tail, fastest.score
gather, scatter, add_outer = fastest.gather, fastest.scatter, fastest.add_outer
solve_psd, products, extrapolate = fastest.solve_psd, fastest.products, fastest.extrapolate
smooth, damped_sum = fastest.smooth, fastest.damped_sum
