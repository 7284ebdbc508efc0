"""The exact prox of a sum of operators.

Every supported sum is solved in the same order:

1. L1 terms soft-threshold v. This is exact before any operator that keeps signs and zeros and
   meets the L1 term entry by entry: a box, group lasso, the balls, top-k and N:M.
2. Squared L2 terms divide v and the step by 1 + step·weight. This is exact before anything.
3. A box clips. Non-negativity may do so before any operator that depends on magnitudes only; a
   general box with group lasso needs a root search.
4. The remaining operator applies, and an L2 ball may follow a norm, which it only rescales.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdprox.prox import arguments
from torchdprox.prox.balls import L1Ball, L2Ball
from torchdprox.prox.base import Operator
from torchdprox.prox.box import Box, NonNegative, exact_bounds
from torchdprox.prox.builtin import BuiltIn, widen
from torchdprox.prox.cardinality import NMSparsity, TopK
from torchdprox.prox.concave import MCP, SCAD
from torchdprox.prox.group import GroupLasso, Groups
from torchdprox.prox.norms import L1, NuclearNorm, SquaredL2
from torchdprox.prox.registry import register, resolve

# Types are matched exactly throughout: a user's subclass may be any function at all.
_AFTER_L1 = {GroupLasso, L1Ball, L2Ball, TopK, NMSparsity}
_AFTER_NON_NEGATIVE = _AFTER_L1 | {MCP, SCAD}
_BEFORE_L2_BALL = {GroupLasso, NuclearNorm}


class Composite(BuiltIn):
    """An operator made of several, sorted into the stages above."""

    elementwise = True

    def __init__(self, terms: Sequence[Operator]) -> None:
        self._parts: list[Any] = [
            part
            for term in terms
            for part in (term._parts if type(term) in _COMPOSITES else [term])  # type: ignore[attr-defined]
        ]
        for part in self._parts:
            if part.spans_group:
                raise ValueError(
                    f"{type(part).__name__} cannot be part of a sum, since it spans a whole "
                    "parameter group. For a ridge term, use the optimizer's weight_decay."
                )
        self._l1 = _merge_l1([part for part in self._parts if type(part) is L1])
        self._ridge = sum(part.weight for part in self._parts if type(part) is SquaredL2)
        self._box = _intersect([part for part in self._parts if type(part) in (Box, NonNegative)])
        rest = [part for part in self._parts if type(part) not in (L1, SquaredL2, Box, NonNegative)]
        self._rest = sorted(rest, key=lambda part: type(part) is L2Ball)
        self._searches = self._box is not None and bool(rest) and not _is_non_negative(self._box)
        if not self._is_exact():
            raise ValueError(
                f"{' + '.join(map(repr, terms))} has no exact prox here, and applying one operator "
                "after the other would solve a different problem. Exact sums are: L1, ElasticNet "
                "and one GroupLasso with any Box; SquaredL2 with anything; and those listed in "
                "help(torchdprox.prox.Sum). Drop a term, or move a smooth one into the loss."
            )
        self.convex = all(part.convex for part in self._parts)
        if not all(isinstance(part, BuiltIn) and part.elementwise for part in self._parts):
            self.elementwise = False

    def _is_exact(self) -> bool:
        kinds = [type(part) for part in self._rest]
        if self._searches:
            return kinds == [GroupLasso]
        return (
            (len(kinds) < 2 or (kinds[0] in _BEFORE_L2_BALL and kinds[1:] == [L2Ball]))
            and (self._l1 is None or set(kinds) <= _AFTER_L1)
            and (self._box is None or set(kinds) <= _AFTER_NON_NEGATIVE)
        )

    def validate(self, shape: Sequence[int]) -> None:
        for part in self._parts:
            part.validate(shape)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        if self._l1 is not None:
            v = self._l1._prox(v, step)
        if self._ridge:
            v, step = v / (1 + step * self._ridge), step / (1 + step * self._ridge)
        if self._searches:
            return self._rest[0]._prox_within(self._box, v, step)
        if self._box is not None:
            v = self._box._prox(v, step)
        for part in self._rest:
            v = part.stacked(v, step)
        return v if self._l1 or self._ridge or self._box or self._rest else v.clone()

    def _residual(self, v: Tensor, step: float, out: Tensor) -> None:
        if self._rest or self._l1 is None:
            super()._residual(v, step, out)
            return
        self._l1._residual(v, step, out)
        if self._box is not None:
            torch.sub(v, out, out=out)
            if self._ridge:
                out.div_(1 + step * self._ridge)
            torch.sub(v, out.clamp_(*self._box._bounds(v)), out=out)
        elif self._ridge:
            out.lerp_(v, step * self._ridge / (1 + step * self._ridge))

    def _narrow(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        last = self._rest[-1] if self._rest else None
        x = last._narrow(x, dtype) if isinstance(last, BuiltIn) else x.to(dtype)
        return x if self._box is None else self._box._narrow(x, dtype)

    def _value(self, x: Tensor) -> Tensor:
        return sum((part.value(x) for part in self._parts), widen(x.new_zeros(())))


@register("sum")
class Sum(Composite):
    """The exact prox of a sum, usually written `a + b`. Any other sum raises ValueError.

    Any number of SquaredL2 terms may join a single operator, your own included, or one of these:

    - L1 terms, boxes and one GroupLasso;
    - L1 terms and NonNegative with one of L1Ball, L2Ball, TopK, NMSparsity, GroupLasso + L2Ball;
    - NonNegative with MCP or SCAD;
    - NuclearNorm + L2Ball.

    ElasticNet and SparseGroupLasso count as their parts.
    """

    def __init__(self, terms: Sequence[Any]) -> None:
        flat: list[Operator] = []
        for term in map(resolve, terms):
            if term is not None:
                flat.extend(term.terms if isinstance(term, Sum) else [term])
        if not flat:
            raise ValueError("A sum needs at least one operator in terms.")
        self.terms: tuple[Operator, ...] = tuple(flat)
        super().__init__(flat)

    def for_transposed(self) -> Operator:
        terms = tuple(term.for_transposed() for term in self.terms)
        return self if terms == self.terms else Sum(terms)

    def to_data(self) -> dict[str, Any] | None:
        terms = [term.to_data() for term in self.terms]
        return None if None in terms else {"name": "sum", "terms": terms}

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@register("elastic_net")
class ElasticNet(Composite):
    """g(x) = weight·(l1_ratio·Σ|x| + ½(1 − l1_ratio)·‖x‖²), as in scikit-learn.

    To give the two weights separately, write `L1(a) + SquaredL2(b)`.
    """

    def __init__(self, weight: float, *, l1_ratio: float = 0.5) -> None:
        self.weight = arguments.number("weight", weight)
        self.l1_ratio = arguments.number("l1_ratio", l1_ratio, at_most=1)
        l1, l2 = self.weight * self.l1_ratio, self.weight * (1 - self.l1_ratio)
        super().__init__([L1(l1), SquaredL2(l2)])


@register("sparse_group_lasso")
class SparseGroupLasso(Composite):
    """g(x) = weight·(l1_ratio·Σ|x| + (1 − l1_ratio)·Σ‖x[group]‖₂): zeros in and of groups.

    `dim`, `groups` and `sqrt_size` are as in `GroupLasso`. For separate or tensor weights, write
    `L1(a) + GroupLasso(b)`.
    """

    def __init__(
        self,
        weight: float,
        dim: int | str = 0,
        *,
        l1_ratio: float = 0.5,
        groups: Groups | None = None,
        sqrt_size: bool = False,
    ) -> None:
        self.weight = arguments.number("weight", weight)
        self.l1_ratio = arguments.number("l1_ratio", l1_ratio, at_most=1)
        l1, l2 = self.weight * self.l1_ratio, self.weight * (1 - self.l1_ratio)
        group = GroupLasso(l2, dim, groups=groups, sqrt_size=sqrt_size)
        self.dim, self.groups, self.sqrt_size = group.dim, group.groups, group.sqrt_size
        super().__init__([L1(l1), group])


_COMPOSITES = (Sum, ElasticNet, SparseGroupLasso)


def _merge_l1(terms: list[L1]) -> L1 | None:
    if len(terms) < 2:
        return terms[0] if terms else None
    weights = [torch.as_tensor(term.weight, dtype=torch.float64, device="cpu") for term in terms]
    return L1(_stack("L1 weights", weights).sum(0))


def _intersect(boxes: list[Box]) -> Box | None:
    if len(boxes) < 2:
        return boxes[0] if boxes else None
    lowers, uppers = zip(*map(exact_bounds, boxes), strict=True)
    return Box(_stack("bounds", lowers).amax(0), _stack("bounds", uppers).amin(0))


def _stack(name: str, tensors: Sequence[Tensor]) -> Tensor:
    try:
        return torch.stack(torch.broadcast_tensors(*tensors))
    except RuntimeError:
        shapes = [tuple(tensor.shape) for tensor in tensors]
        raise ValueError(f"The {name} of a sum must broadcast together, got {shapes}.") from None


def _is_non_negative(box: Box) -> bool:
    lower, upper = exact_bounds(box)
    return bool(((lower == 0) & upper.isinf()).all())


class SeparableForm(NamedTuple):
    """g(x) = l1·‖x‖₁ + ridge·‖x‖²/2 on the box [lower, upper]."""

    l1: float = 0.0
    ridge: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf


def separable_form(operator: Operator | None) -> SeparableForm | None:
    """Return the operator as four numbers, if it is made of scalar L1, squared L2 and box terms."""
    whole = Composite([] if operator is None else [operator])
    if whole._rest or not whole.elementwise:
        return None
    bounds = () if whole._box is None else map(float, exact_bounds(whole._box))
    return SeparableForm(float(whole._l1.weight) if whole._l1 else 0.0, whole._ridge, *bounds)
