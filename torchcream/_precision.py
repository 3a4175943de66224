"""Matrix products in full precision, whatever the user has set for their own.

TF32 and bfloat16 keep ten bits or fewer of each factor, which is far above the noise of a strong source.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class _Switch:
    """The setting belongs to the process, so the first call to enter changes it and the last to leave restores it."""

    lock = threading.Lock()
    calls = 0
    restore: Callable[[], None]


def _switch_off() -> Callable[[], None]:
    """Ask for full precision, and return what undoes that."""
    # From torch 2.9 on each backend has a setting of its own beside the common one.
    backends: list[Any] = []
    if hasattr(torch.backends, "fp32_precision"):
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    is_full = all(backend.fp32_precision in ("none", "ieee") for backend in backends)
    if is_full and torch.get_float32_matmul_precision() == "highest":
        return lambda: None
    own = _own_settings(backends)
    # Reading the common setting raises while a backend allows something else.
    for backend in backends:
        backend.fp32_precision = "ieee"
    common = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(common)
        for backend, precision in zip(backends, own, strict=True):
            backend.fp32_precision = precision

    return restore


def _own_settings(backends: list[Any]) -> list[str]:
    """One that is "none" reads as the wider setting that it follows, so those are cleared for a moment."""
    wider: list[Any] = [torch.backends, torch.backends.cudnn] if backends else []
    cleared = []
    for owner in wider:
        cleared.append(owner.fp32_precision)
        owner.fp32_precision = "none"
    own = [backend.fp32_precision for backend in backends]
    for owner, precision in zip(wider, cleared, strict=True):
        owner.fp32_precision = precision
    return own


@contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, within which products are not rounded."""
    with _Switch.lock:
        if _Switch.calls == 0:
            _Switch.restore = _switch_off()
        _Switch.calls += 1
    try:
        yield
    finally:
        with _Switch.lock:
            _Switch.calls -= 1
            if _Switch.calls == 0:
                _Switch.restore()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        needs_left, needs_right = context.needs_input_grad
        context.save_for_backward(left if needs_right else None, right if needs_left else None)
        with full_precision():
            return left @ right

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, Tensor | None]:  # type: ignore[override]
        left, right = context.saved_tensors
        return None if right is None else product(outer, right.mH), None if left is None else product(left.mH, outer)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` of matrices, in full precision also in the backward pass, which runs outside our calls."""
    if left.dtype in (torch.float64, torch.complex128):
        return left @ right
    return _Product.apply(left, right)  # type: ignore[no-any-return]
