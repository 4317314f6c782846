"""What the components are called in tables and plots."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set

import pandas as pd

from ..exceptions import SpecificationError, listing

Names = Sequence[str] | Mapping[int, str] | None


def component_names(names: Names, k: int, default: str = "Component {}") -> list[str]:
    """One name for each component, from a list of all or a dict of some."""
    chosen = [default.format(j) for j in range(k)]
    if names is None:
        return chosen
    if isinstance(names, Mapping | pd.Series):
        given = dict(names.items())
        if unknown := [key for key in given if key not in range(k)]:
            raise SpecificationError(
                f"names has the key {listing(unknown)}, but its keys must be component numbers "
                f"from 0 to {k - 1}, as in names={{0: 'Stable'}}."
            )
        chosen = [str(given.get(j, name)) for j, name in enumerate(chosen)]
    else:
        is_list = isinstance(names, Iterable) and not isinstance(names, str | bytes | Set)
        chosen = [str(name) for name in names] if is_list else []
        if len(chosen) != k:
            raise SpecificationError(
                f"names must be a list of {k} names, in the order of the components, not {names!r}."
            )
    if len(set(chosen)) < k:
        raise SpecificationError(f"names repeats a name: {listing(chosen)}. Give each its own.")
    return chosen
