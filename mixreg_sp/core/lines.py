"""The coefficients and the scales, as parts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .layout import Layout
from .parts import POSITIVE, Columns, Parameter, Part, owners
from .scaling import Scaling


@dataclass(frozen=True)
class Coefficients(Part):
    layout: Layout

    @property
    def n_params(self) -> int:
        return self.layout.n_coefs

    def parameters(self, columns: Columns) -> list[Parameter]:
        own, common = columns.x[: self.layout.n_own], columns.x[self.layout.n_own :]
        places = [(x, j) for j in range(self.layout.k) for x in own] + [(x, None) for x in common]
        return [Parameter("coef", x, j, x) for x, j in places]

    def _packed(self, by_component: Array) -> Array:
        values = np.empty((len(by_component), self.n_params))
        values[:, self.layout.coef_slots] = by_component
        return values

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        coefs = scaling.y_scale * values[:, self.layout.coef_slots] + scaling.line
        return self._packed(coefs @ scaling.x.to_original + scaling.y_shift * scaling.x.constant)

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        coefs = params[0, self.layout.coef_slots] - scaling.y_shift * scaling.x.constant
        return self._packed((scaling.x.from_original(coefs)[None] - scaling.line) / scaling.y_scale)

    def jacobian(self, values: Array, scaling: Scaling) -> Array:
        jacobian = np.zeros((self.n_params, self.n_params))
        for slots in self.layout.coef_slots:
            jacobian[np.ix_(slots, slots)] = scaling.y_scale * scaling.x.to_original.T
        return jacobian


@dataclass(frozen=True)
class Scales(Part):
    """The log scales, and then their slopes."""

    layout: Layout

    @property
    def n_params(self) -> int:
        return self.layout.size - self.layout.n_coefs

    def parameters(self, columns: Columns) -> list[Parameter]:
        components = owners(self.layout.k, self.layout.equal_scale)
        return [Parameter("sigma", "sigma", j, "sigma", POSITIVE) for j in components] + [
            Parameter("log_sigma", v, j, f"log_sigma.{v}")
            for j in components
            for v in columns.scale
        ]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        logs, slopes = np.split(values, [self.layout.n_scales], axis=1)
        if scaling.v is not None:
            slopes = slopes.reshape(-1, self.layout.m) @ scaling.v.to_original
        return np.hstack([scaling.y_scale * np.exp(logs), slopes.reshape(len(values), -1)])

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        scales, slopes = np.split(params, [self.layout.n_scales], axis=1)
        if scaling.v is not None:
            slopes = scaling.v.from_original(slopes.reshape(-1, self.layout.m))
        return np.hstack([np.log(scales / scaling.y_scale), slopes.reshape(1, -1)])
