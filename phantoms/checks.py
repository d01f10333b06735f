"""Fields that check themselves on construction and carry their SI unit."""

from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = tuple[float, float, float]

# A coordinate past this is a value in millimetres given as metres.
MAX_LENGTH = 1.0


def in_range(name: str, value: Any, unit: str, low: float, high: float) -> float:
    """Return `value` as a float from `low` to `high`, or say what is wrong with it."""
    cure = f"give a plain number in {unit}" if unit else "give a plain number"
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise ValueError(f"{name} is {value!r}, which is not a number; {cure}")
    if not low <= value <= high:
        rule = f"from {low:g} to {high:g} {unit}".strip()
        raise ValueError(f"{name} is {value:g}, but must be {rule}; {cure}")
    return float(value)


def as_vector(name: str, value: Any, unit: str = "m", low: float = -MAX_LENGTH) -> Vector:
    """Return `value` as (x, y, z), each from `low` to `MAX_LENGTH`."""
    try:
        x, y, z = value
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is {value!r}, but must be three numbers; give (x, y, z)"
        ) from None
    high = MAX_LENGTH if unit else np.finfo(float).max
    x, y, z = (in_range(name, item, unit, low, high) for item in (x, y, z))
    return x, y, z


def number(unit: str, low: float, high: float, *, default: Any = attrs.NOTHING) -> Any:
    """A field that holds one number in `unit`, from `low` to `high`."""
    converter: Any = attrs.Converter(
        lambda value, field: in_range(field.name, value, unit, low, high), takes_field=True
    )
    return attrs.field(default=default, converter=converter, metadata={"unit": unit})


def vector(low: float = -MAX_LENGTH) -> Any:
    """A field that holds (x, y, z) in metres."""
    converter: Any = attrs.Converter(
        lambda value, field: as_vector(field.name, value, low=low), takes_field=True
    )
    return attrs.field(converter=converter, metadata={"unit": "m"})
