"""The parts of a kernel density's ``eta``, by name."""

from __future__ import annotations

from ..arrays import Array


class _Part:
    """Some of the last axis, to read or to assign."""

    def __init__(self, start: int, stop: int | None) -> None:
        self.where = (..., slice(start, stop))

    def __get__(self, state: KernelState, _: type) -> Array:
        return state.eta[self.where]

    def __set__(self, state: KernelState, value: Array | float) -> None:
        state.eta[self.where] = value


class KernelState:
    """A view of ``eta`` (S, d, ...), which is one array so that EM can extrapolate it."""

    __slots__ = ("eta",)
    HEADER_SIZE = 6

    nobs = _Part(0, 1)  # the rows in this density
    step = _Part(1, 2)  # of the grid, in u
    origin = _Part(2, 3)  # the first node, in steps from u = 0
    grid = _Part(1, 3)  # those two together
    centre = _Part(3, 4)
    log_spread = _Part(4, 5)
    log_bandwidth = _Part(5, 6)
    frame = _Part(1, 5)  # all that places a residual on the grid
    tuning = _Part(3, 6)  # the last three together
    header = _Part(0, HEADER_SIZE)
    # Square roots, so that extrapolating the masses cannot make them negative.
    root_masses = _Part(HEADER_SIZE, None)

    def __init__(self, eta: Array) -> None:
        self.eta = eta

    @property
    def masses(self) -> Array:
        """The share of the residuals on each node."""
        return self.root_masses**2

    @property
    def n_nodes(self) -> int:
        return self.eta.shape[-1] - self.HEADER_SIZE
