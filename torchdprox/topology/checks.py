"""Checks on the arguments of topologies."""

import numbers
import operator
import os
from typing import Any

_BYTES_PER_EDGE = 64  # three arrays, and the copies made while sorting them


def whole_number(value: Any, name: str, *, minimum: int | None = 1) -> int:
    """Return `value` as an int, refusing fractions, booleans and values below `minimum`."""
    if isinstance(value, bool):
        raise ValueError(f"{name} must be an integer, got {value!r}.")
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, got {value!r}.") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return number


def fraction(value: Any, name: str) -> float:
    """Return `value` as a float in [0, 1]."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, got {value!r}.")
    return float(value)


def require_memory(nbytes: float, what: str, fix: str) -> None:
    """Refuse a request for more than half of the machine's memory before it starts to swap."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = 32 * 10**9
    if nbytes > installed / 2:
        raise ValueError(
            f"{what} would take {nbytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{installed / 1e9:,.0f} GB. {fix}"
        )


def require_room_for_edges(count: float, name: str) -> None:
    """Refuse a graph whose edges cannot fit in memory."""
    require_memory(
        count * _BYTES_PER_EDGE,
        f"The {count:,.0f} edges of {name}",
        "Use fewer workers or a sparser topology, such as ring or one_peer_exponential.",
    )
