"""Gradients of a minimum, by implicit differentiation.

At a minimum x of a cost, its gradient g vanishes whatever the data, so dx = −H⁻¹·dg. H must be the exact Hessian,
which the Gauss-Newton matrix misses by the residual. The backward pass needs H⁻¹ on one vector only. Conjugate
gradients find that from a few products with H, with the Gauss-Newton matrix as their preconditioner.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcream._algebra import TINY

_MOST_PRODUCTS = 40
# Of the squared residual, relative to its first value.
_TOLERANCE = 1e-14


def attached(cost: Callable[[Tensor], Tensor], minimum: Tensor, precondition: Callable[[Tensor], Tensor]) -> Tensor:
    """The (B, U) `minimum` of B independent costs, as a function of whatever else `cost` depends on.

    `precondition` applies an approximation of H⁻¹ to (B, U) vectors.
    """
    unknowns = minimum.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(cost(unknowns).sum(), unknowns, create_graph=True)

    def solve(right: Tensor) -> Tensor:
        solution, residual = torch.zeros_like(right), right.nan_to_num(0)
        direction = precondition(residual)
        first = size = (residual * direction).sum(-1, keepdim=True)
        for _ in range(_MOST_PRODUCTS):
            (image,) = torch.autograd.grad(gradient, unknowns, direction, retain_graph=True)
            curvature = (direction * image).sum(-1, keepdim=True)
            going = (size > _TOLERANCE * first) & (curvature > 0)
            length = torch.where(going, size / curvature, 0)
            solution, residual = solution + length * direction, residual - length * image.nan_to_num(0)
            corrected = precondition(residual)
            before, size = size, (residual * corrected).sum(-1, keepdim=True)
            if not (going & (size > _TOLERANCE * first)).any():
                break
            direction = corrected + size / (before + TINY) * direction
        return solution

    # The shift is zero in value, and the hook makes its derivative by the gradient −H⁻¹.
    shift = gradient - gradient.detach()
    shift.register_hook(lambda outer: None if outer is None else -solve(outer))
    return minimum.detach() + shift
