"""Linear statements about the parameters: hypotheses to test, and restrictions to fit under."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy

from ..core.arrays import Array
from ..core.restrictions import Restrictions
from ..exceptions import SpecificationError, listing
from ..inputs.design import Design

# A row depends linearly on others if its residual from them is below this share of its length.
_DEPENDENT = 1e-10


def linear_system(design: Design, statement: Any, subject: str) -> tuple[Array, Array]:
    """R and q of ``R @ params == q``, from text, a matrix or a pair."""
    names = design.param_names
    try:
        system = patsy.DesignInfo(names).linear_constraint(statement)
    except (patsy.PatsyError, ValueError) as error:
        raise SpecificationError(
            f"{subject} cannot be read: {error}\nThe parameters are {listing(names, 20)}."
        ) from None
    return system.coefs, system.constants[:, 0]


def independent_rows(matrix: Array, values: Array) -> tuple[Array, Array]:
    """Which equations are independent of the earlier ones, and which contradict them."""
    is_new, contradicts = np.zeros((2, len(values)), bool)
    basis, along = np.empty((0, matrix.shape[1])), np.empty(0)
    for i, (row, value) in enumerate(zip(matrix, values, strict=True)):
        weights = basis @ row
        rest, gap = row - weights @ basis, value - weights @ along
        length = np.linalg.norm(rest)
        is_new[i] = length > _DEPENDENT * np.linalg.norm(row)
        if is_new[i]:
            basis, along = np.vstack([basis, rest / length]), np.append(along, gap / length)
        else:
            size = abs(value) + np.linalg.norm(weights) * np.linalg.norm(along)
            contradicts[i] = abs(gap) > _DEPENDENT * size
    return is_new, contradicts


def checked_restrictions(design: Design, constraints: Any) -> Restrictions:
    """``constraints`` of `fit_constrained`, without those that follow from the others."""
    matrix, values = linear_system(design, constraints, "constraints")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise SpecificationError("constraints must hold finite numbers only.")
    size = design.mixture.layout.n_coefs
    others = np.array(design.param_names[size:])[matrix[:, size:].any(axis=0)]
    if len(others):
        raise SpecificationError(
            f"constraints can restrict only the lines' coefficients, and names {listing(others)}. "
            + "For one scale in all components, pass equal_scale=True."
            * any(name.startswith("sigma") for name in others)
        )
    is_new, contradicts = independent_rows(matrix, values)
    if contradicts.any():
        (culprit, *_) = equations(design, matrix[contradicts], values[contradicts])
        raise SpecificationError(
            f"In constraints, {culprit} contradicts what comes before it. Remove one of them."
        )
    return Restrictions(matrix[is_new, :size], values[is_new])


def carried_over(
    restrictions: tuple[Array, Array], old: Design, new: Design
) -> tuple[Array, Array]:
    """The same restrictions on another model, which must have the coefficients that they name."""
    matrix, values = restrictions
    moved = np.zeros((len(matrix), new.n_params))
    for i in np.flatnonzero(matrix.any(axis=0)):
        if old.param_names[i] not in new.param_names:
            raise SpecificationError(
                f"The constraints name {old.param_names[i]!r}, which that model lacks. Pass "
                "other constraints=, or None."
            )
        moved[:, new.param_names.index(old.param_names[i])] = matrix[:, i]
    return moved, values


def equations(design: Design, matrix: Array, values: Array) -> list[str]:
    """Each row as text, such as ``x[0] - 2 * x[1] = 0``."""

    def term(weight: float, name: str) -> str:
        factor = "" if abs(weight) == 1 else f"{abs(weight):.10g} * "
        return f"{'-' if weight < 0 else '+'} {factor}{name}"

    sides = (
        " ".join(term(row[i], design.param_names[i]) for i in np.flatnonzero(row)) for row in matrix
    )
    return [
        f"{side.removeprefix('+ ')} = {value + 0.0:.10g}"
        for side, value in zip(sides, values, strict=True)
    ]
