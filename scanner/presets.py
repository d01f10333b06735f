"""The paper's two scanners, as the parts in which each differs from `Scanner()`."""

from collections.abc import Callable
from typing import Any

PRESETS: dict[str, Callable[[], dict[str, Any]]] = {"ideal": dict}
