"""Coils, as field per ampere. By reciprocity the same field drives and receives."""

import abc
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ellipe, ellipkm1

from scanner.checks import Array, Vector, as_vector, count, number

MU0 = 4e-7 * math.pi
MAX_TURNS = 10_000


def _direction(value: Any) -> Vector:
    if isinstance(value, str) and value in ("x", "y", "z"):
        value = np.eye(3)["xyz".index(value)]
    direction = as_vector("axis", value)
    length = math.hypot(*direction)
    if length == 0:
        raise ValueError(f"axis is {value!r}, but must have a direction; give 'z' or (0, 0, 1)")
    return direction if math.isclose(length, 1) else as_vector("axis", np.divide(direction, length))


class Coil(abc.ABC):
    """A coil. Build one with `uniform`, `loop`, `solenoid` or `gradiometer`.

    Wound coils are coaxial with z and, but for a displaced loop, centred on the scanner.
    """

    @abc.abstractmethod
    def field(self, points: ArrayLike) -> Array:
        """Field per ampere in T/A at `points` in m, both of shape (..., 3)."""

    @staticmethod
    def uniform(axis: str | ArrayLike = "z", sensitivity: float = 1e-3) -> "Coil":
        """The same `sensitivity` in T/A everywhere, along "x", "y", "z" or any direction."""
        return UniformCoil(axis=axis, sensitivity=sensitivity)

    @staticmethod
    def loop(radius: float, turns: int = 1, z: float = 0.0) -> "Coil":
        """A thin ring of `radius` in the plane at `z`, both in m."""
        return Loop(radius=radius, turns=turns, z=z)

    @staticmethod
    def solenoid(radius: float, length: float, turns: int) -> "Coil":
        """One layer of evenly spaced turns; `radius` and `length` in m."""
        return Solenoid(radius=radius, length=length, turns=turns)

    @staticmethod
    def gradiometer(
        radius: float, length: float, turns: int, gap: float = 0.0, tuning: float = 0.0
    ) -> "Coil":
        """A solenoid between two counter-wound ones, each with half its length and turns.

        `gap` parts the sections, and `tuning` slides the upper one further out; all in m.
        """
        return Gradiometer(radius=radius, length=length, turns=turns, gap=gap, tuning=tuning)


@attrs.frozen(kw_only=True)
class UniformCoil(Coil):
    axis: Vector = attrs.field(default=(0.0, 0.0, 1.0), converter=_direction)
    sensitivity: float = number("T/A", "non-zero", default=1e-3)

    def field(self, points: ArrayLike) -> Array:
        return np.asarray(
            np.zeros_like(_as_points(points)) + np.multiply(self.axis, self.sensitivity)
        )


@attrs.frozen(kw_only=True)
class WoundCoil(Coil):
    """Circular turns of one radius about the z axis."""

    radius: float = number("m", "positive", 1.0)
    turns: int = count(default=1)

    def __attrs_post_init__(self) -> None:
        if self.turns > MAX_TURNS:
            raise ValueError(f"turns is {self.turns}, but the limit is {MAX_TURNS}; use fewer")

    @abc.abstractmethod
    def windings(self) -> tuple[Array, Array]:
        """The z of each ring in m, and its signed number of turns."""

    def field(self, points: ArrayLike) -> Array:
        points = _as_points(points)
        rho = np.hypot(points[..., 0], points[..., 1])
        outward, axial = np.zeros_like(rho), np.zeros_like(rho)
        for z, turns in zip(*self.windings(), strict=True):
            ring_outward, ring_axial = _ring_field(self.radius, rho, points[..., 2] - z)
            outward += turns * ring_outward
            axial += turns * ring_axial
        return np.stack([outward * points[..., 0], outward * points[..., 1], axial], axis=-1)


@attrs.frozen(kw_only=True)
class Loop(WoundCoil):
    z: float = number("m", most=1.0, default=0.0)

    def windings(self) -> tuple[Array, Array]:
        return np.array([self.z]), np.array([float(self.turns)])


def _layer(center: float, length: float, rings: int) -> Array:
    return np.asarray(center + length * ((np.arange(rings) + 0.5) / rings - 0.5))


@attrs.frozen(kw_only=True)
class Solenoid(WoundCoil):
    length: float = number("m", "positive", 1.0)

    def windings(self) -> tuple[Array, Array]:
        return _layer(0, self.length, self.turns), np.ones(self.turns)


@attrs.frozen(kw_only=True)
class Gradiometer(WoundCoil):
    length: float = number("m", "positive", 1.0)
    gap: float = number("m", "zero or more", 1.0, default=0.0)
    tuning: float = number("m", most=1.0, default=0.0)

    def windings(self) -> tuple[Array, Array]:
        rings, offset = math.ceil(self.turns / 2), 0.75 * self.length + self.gap
        sides = [_layer(z, self.length / 2, rings) for z in (-offset, offset + self.tuning)]
        turns = np.r_[np.ones(self.turns), np.full(2 * rings, -self.turns / (2 * rings))]
        return np.concatenate([_layer(0, self.length, self.turns), *sides]), turns


def _as_points(points: ArrayLike) -> Array:
    array = np.asarray(points, dtype=float)
    if array.shape[-1:] != (3,):
        raise ValueError(
            f"points has shape {array.shape}, but must end in 3; give rows of (x, y, z)"
        )
    return array


def _ring_field(radius: float, rho: Array, z: Array) -> tuple[Array, Array]:
    """B_rho / rho and B_z of one turn carrying 1 A. On the wire itself they stay finite."""
    far = (radius + rho) ** 2 + z**2
    near = np.maximum((radius - rho) ** 2 + z**2, (1e-6 * radius) ** 2)
    first, second = ellipkm1(near / far), ellipe(np.maximum(1 - near / far, 0))
    scale = MU0 / (2 * math.pi * np.sqrt(far))
    axial = scale * (first + second * (radius**2 - rho**2 - z**2) / near)
    # Near the axis the elliptic terms cancel, and the first term of the series is exact enough.
    on_axis = rho**2 < 1e-8 * far
    outward = scale * z * (second * (radius**2 + rho**2 + z**2) / near - first)
    series = 0.75 * MU0 * radius**2 * z / (radius**2 + z**2) ** 2.5
    return np.where(on_axis, series, outward / np.where(on_axis, 1, rho**2)), axial
