"""Node names that differ only in how a file or a parser wrote them, as 3, "3" and " 3" do."""

import numbers
import re
import warnings
from collections.abc import Collection, Iterable
from typing import Any

_WHOLE = re.compile(r"0|-?[1-9][0-9]*")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def respell(nodes: Iterable[Any], *, is_mixed: bool = False) -> dict[Any, Any]:
    """Map each name to one spelling. The map is empty if no node has two, unless `is_mixed`."""
    names = set(nodes)
    usual = _usual_spellings(names)
    return usual if is_mixed or len(set(usual.values())) < len(names) else {}


def warn_of_lookalikes(nodes: Collection[Any]) -> None:
    first: dict[Any, Any] = {}
    for node, usual in _usual_spellings(nodes).items():
        if first.setdefault(usual, node) is not node:
            warnings.warn(
                f"The graph has both {first[usual]!r} and {node!r}, which count as two workers. "
                "If they are one, spell it in one way, or give from_graph a list of the links.",
                stacklevel=2,
            )
            return


def _usual_spellings(nodes: Collection[Any]) -> dict[Any, Any]:
    parts = (part for node in nodes for part in (node if isinstance(node, tuple) else (node,)))
    known = {part: part for part in parts if isinstance(part, numbers.Real)}
    return {node: _usual(node, known) for node in nodes}


def _usual(node: Any, known: dict[Any, Any]) -> Any:
    """Text is a number only beside `known` numbers, since "1.1" and "1.10" may be two hosts."""
    if isinstance(node, tuple):
        return tuple(_usual(part, known) for part in node)
    if isinstance(node, bytes):
        node = node.decode(errors="surrogateescape")
    if not isinstance(node, str):
        return node
    text = node.lstrip("\ufeff").strip()
    if known and _WHOLE.fullmatch(text):
        return known.get(int(text), int(text))
    if known and _NUMBER.fullmatch(text):
        return known.get(float(text), text)
    return text
