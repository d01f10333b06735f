"""Quantities as people type them, such as "15 mT", "3 µs" or "10kHz".

The units are a closed list. A general registry reads too much: to one, "MS/s" is siemens per
second, "rad/s" is as good as hertz, and "9**9**9" is a sum to work out.
"""

import difflib
import math
import re
import unicodedata
from collections import Counter
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

MU0 = 4e-7 * math.pi
_MAX_CHARACTERS = 100
_PREFIXES = {"p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9}
_PREFIX_WORDS = {"n": "nano", "u": "micro", "m": "milli", "c": "centi", "k": "kilo", "M": "mega"}

# Symbol, the prefixes it takes, its size, what it is made of, and its other spellings. No two
# units of one kind differ only in case (there is no mHz beside MHz), so a slip of the shift key
# is an error and never a factor of 1e9. Cycles and radians are dimensions of their own.
_DEFINITIONS: tuple[tuple[str, str, str | float, dict[str, int], str], ...] = (
    ("m", "numc", "1", {"m": 1}, "meter metre"),
    ("micron", "", "1e-6", {"m": 1}, "microns"),
    ("in", "", "0.0254", {"m": 1}, "inch inches"),
    ("l", "num", "1e-3", {"m": 3}, "L liter litre"),
    ("s", "pnum", "1", {"s": 1}, "sec second"),
    ("min", "", "60", {"s": 1}, "minute minutes"),
    ("h", "", "3600", {"s": 1}, "hour hours"),
    ("g", "pnumk", "1e-3", {"kg": 1}, "gram"),
    ("T", "num", "1", {"T": 1}, "tesla"),
    ("G", "k", "1e-4", {"T": 1}, "gauss"),
    ("Oe", "k", 1e-4 / MU0, {"A": 1, "m": -1}, "oersted"),
    ("u0", "", MU0, {"T": 1, "m": 1, "A": -1}, "mu0 mu_0"),
    ("A", "umk", "1", {"A": 1}, "amp ampere"),
    ("V", "pnumk", "1", {"V": 1}, "volt"),
    ("ohm", "k", "1", {"V": 1, "A": -1}, "Ohm \N{GREEK CAPITAL LETTER OMEGA}"),
    ("Hz", "kMG", "1", {"cycle": 1, "s": -1}, "hertz"),
    ("S", "kMG", "1", {"cycle": 1}, "Sa sample"),
    ("K", "", "1", {"K": 1}, "kelvin"),
    ("rad", "m", "1", {"rad": 1}, "radian"),
    ("deg", "", math.pi / 180, {"rad": 1}, "° degree degrees"),
    ("emu", "um", "1e-3", {"A": 1, "m": 2}, ""),
    ("Am2", "num", "1", {"A": 1, "m": 2}, ""),
    ("step", "", "1", {"step": 1}, "steps"),
    ("%", "", "1e-2", {}, "percent"),
    ("ppm", "", "1e-6", {}, ""),
)
_CELSIUS = ("°C", "degC", "celsius")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_TERM = re.compile(r"(.+?)(?:\^?(-?[1-4]))?")


class _Unit(NamedTuple):
    size: Fraction
    dimensions: dict[str, int]


def _list_units() -> dict[str, _Unit]:
    units = {}
    for symbol, prefixes, size, dimensions, others in _DEFINITIONS:
        for prefix in ("", *prefixes):
            unit = _Unit(Fraction(size) * Fraction(10) ** _PREFIXES.get(prefix, 0), dimensions)
            for name in (symbol, *others.split()):
                units[prefix + name] = unit
                if len(name) > 3:
                    word = _PREFIX_WORDS.get(prefix, prefix) + name
                    units[word] = units[word.removesuffix("s") + "s"] = unit
    return units


_UNITS = _list_units()


def _plain(text: str) -> str:
    """Fold what keyboards and word processors vary: micro signs, minus signs, raised digits."""
    text = unicodedata.normalize("NFKC", text).strip()
    return text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("−", "-").replace("**", "^")


def _lookup(name: str) -> _Unit | None:
    # Spelled-out names mean the same in any case.
    return _UNITS.get(name) or (_UNITS.get(name.lower()) if len(name) > 3 else None)


def _parse(text: str) -> _Unit | None:
    """The unit that `text` spells, or None."""
    above, *below = (part.strip() for part in _plain(text).split("/"))
    terms = [(term, 1) for term in re.split(r"[\s*·⋅]+", above) if term not in ("", "1")]
    size, dimensions = Fraction(1), Counter[str]()
    for term, sign in terms + [(term, -1) for term in below]:
        unit, power = _lookup(term), sign
        if unit is None and (match := _TERM.fullmatch(term)):
            unit, power = _lookup(match[1]), sign * int(match[2] or 1)
        if unit is None:
            return None
        size *= unit.size**power
        dimensions.update({base: power * order for base, order in unit.dimensions.items()})
    return _Unit(size, {base: order for base, order in dimensions.items() if order})


def _ratio(given: str, unit: str) -> Fraction | None:
    if given == unit:
        return Fraction(1)
    source, target = _parse(given), _parse(unit)
    if source is None or target is None or source.dimensions != target.dimensions:
        return None
    return source.size / target.size


def _recased(given: str, unit: str) -> str | None:
    """The spelling of `given`, in other case, that is of the same kind as `unit`."""
    spellings = [""]
    for piece in re.split(r"([A-Za-z]+)", _plain(given.lower()))[:9]:
        names = [name for name in _UNITS if name.lower() == piece] or [piece]
        spellings = [start + name for start in spellings for name in names]
    return next((spelling for spelling in spellings if _ratio(spelling, unit)), None)


def _refusal(given: str, unit: str) -> str:
    """Why `given` will not do for `unit`, and what would."""
    if not unit:
        return "must be a plain number; leave the unit out"
    if recased := _recased(given, unit):
        return f"units are case-sensitive; did you mean {recased!r}?"
    if _ratio(f"{given}/u0", unit):
        return f"must be H or M in {unit}, not B; for the same field write '{given}/µ0'"
    if _ratio(given, f"{unit}/u0"):
        return f"must be B in {unit}, not H; 1 kA/m is 1.2566 mT, and 1 mT/µ0 is written 1 mT"
    if unit == "Hz" and (_ratio(given, "rad/s") or _ratio(given, "1/s") or given == "rpm"):
        return "must be in Hz, kHz or MHz, which leave no doubt about a factor of 2 pi or 60"
    fitting = [name for name in _UNITS if len(name) < 4 and _ratio(name, unit)] or [unit]
    if _parse(given) is not None:
        return f"{given} does not convert to {unit}; use {', '.join(fitting[:6])}"
    nearest = difflib.get_close_matches(given, fitting, n=1, cutoff=0)[0]
    return f"{given!r} is not a known unit; did you mean {nearest!r}?"


def is_unit(text: str) -> bool:
    """Whether `text` spells a unit, in any case."""
    pieces = re.findall(r"[^\W\d]+|[%°]", _plain(text.lower()))
    known = {name.lower() for name in _UNITS}
    return len(text) < 20 and bool(pieces) and (bool(_parse(text)) or known.issuperset(pieces))


def unit_factor(given: str, unit: str, *, any_case: bool = False) -> float:
    """What to multiply a value in `given` by to have it in `unit`.

    `any_case` is for table headers, which exports write in capitals.
    """
    if len(given) > _MAX_CHARACTERS:
        raise ValueError(f"the unit is {given[:20]!r}..., which is too long; use {unit}")
    ratio = _ratio(given, unit)
    if ratio is None and any_case and (recased := _recased(given, unit)):
        ratio = _ratio(recased, unit)
    if ratio is None:
        raise ValueError(f"the unit is {given!r}, but {_refusal(given, unit)}")
    return float(ratio)


def parse_quantity(text: object, unit: str, name: str = "the value") -> float:
    """Read one number and its unit, and return the number in `unit`.

    The result is the float nearest the exact value, so "15 mT" gives just 15e-3. Only 0, and a
    value whose `unit` is "", may go without a unit.

    Args:
        text: Such as "2.4 T/m".
        unit: The unit wanted, or "" for a pure number.
        name: What to call the value in an error.
    """

    def refuse(reason: str) -> ValueError:
        return ValueError(f"{name} is {repr(text)[:_MAX_CHARACTERS]}, but {reason}")

    typed = _plain(str(text))
    match = _NUMBER.match(typed) if len(typed) <= _MAX_CHARACTERS else None
    if match is None:
        raise refuse(f'must be a finite number; write it like "{f"2.5 {unit}".strip()}"')
    number, given = Fraction(match[0]), typed[match.end() :].strip()
    if re.match(r"[,'.]\s*\d", given):
        raise refuse("must use a decimal point and no thousands separator; write 2.5 or 2500")
    if re.match(r"[-+*^(\d]|/\s*\d|x\s*\d", given):
        raise refuse("must be one number and its unit; work the value out, as in 2.5e-3")
    if unit and not given:
        # Zero is the same in every unit but those of temperature.
        if number == 0 and unit != "K":
            return 0.0
        raise refuse(f"needs a unit; write it in quotes, in {unit} or any unit of that kind")
    if unit == "K" and given in _CELSIUS:
        number, given = number + Fraction("273.15"), "K"
    ratio = _ratio(given, unit)
    if ratio is None:
        raise refuse(_refusal(given, unit))
    if abs(number * ratio) > 1e300:
        raise refuse("that is too large; check the exponent")
    return float(number * ratio)


def format_quantity(value: float, unit: str) -> str:
    """`value` with a handy prefix, as text from which `parse_quantity` gets the very same float."""
    exact = Decimal(repr(float(value)))
    head, slash, rest = unit.partition("/")
    base, shift = ("g", 3) if head == "kg" else (head, 0)
    prefixes = next((row[1] for row in _DEFINITIONS if row[0] == base), "").replace("c", "")
    powers = {0: ""} | {_PREFIXES[prefix]: prefix for prefix in prefixes if base != "rad"}
    size = exact.adjusted() + shift if exact else 0
    power = max((power for power in powers if power <= size), default=min(powers))
    number = exact.scaleb(shift - power).normalize()
    digits = f"{number:f}" if -5 < number.adjusted() < 7 else f"{number:e}"
    return f"{digits} {powers[power]}{base}{slash}{rest}".strip()
