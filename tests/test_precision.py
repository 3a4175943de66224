"""TF32, emulated by rounding the factors of every product that the user's setting would let a GPU round."""

import itertools

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchcream as tc
from torchcream._precision import full_precision, product

pytestmark = pytest.mark.filterwarnings("ignore::torchcream.errors.TorchcreamWarning")
# The position of the first factor.
PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "baddbmm_": 1}
HAS_BACKEND_SETTINGS = hasattr(torch.backends, "fp32_precision")
MODEL = tc.make_array(subcarriers=4)
SCENE = tc.Scene(snr_db=40, min_separation=0.4)


def allows_tf32():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if HAS_BACKEND_SETTINGS else matmul.allow_tf32


def ten_bits(values):
    if values.dtype == torch.complex64:
        return torch.complex(ten_bits(values.real), ten_bits(values.imag))
    if values.dtype != torch.float32:
        return values
    return ((values.clone().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class Tf32(TorchDispatchMode):
    def __enter__(self):
        torch.backends.cuda.matmul.allow_tf32 = True
        return super().__enter__()

    def __exit__(self, *error):
        kept = allows_tf32()
        torch.set_float32_matmul_precision("highest")
        super().__exit__(*error)
        assert kept

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        first = PRODUCTS.get(func.overloadpacket.__name__)
        if first is not None and allows_tf32():
            args = (*args[:first], *(ten_bits(factor.resolve_conj()) for factor in args[first : first + 2]))
        return func(*args, **(kwargs or {}))


def trials(scene=SCENE, count=2):
    with full_precision():
        return tc.simulate(MODEL, scene, trials=count)


def gradient(method):
    snapshots = trials().snapshots.requires_grad_()
    return torch.autograd.grad(method(MODEL)(snapshots, 2).azimuth_deg.sum(), snapshots)[0]


def calibration():
    return tc.calibrate(trials(tc.Scene(sources=1, snr_db=40), 4).capture(MODEL), "banded").calibration.state_dict()


CALLS = {
    **{
        method: lambda method=method: tc.estimate(trials(), 2, method).azimuth_deg
        for method in ("joint", "cream", "capon", "learned", "joint-warm")
    },
    "counting": lambda: tc.estimate(trials()).azimuth_deg,
    "module": lambda: tc.Joint(MODEL)(trials().snapshots, 2).azimuth_deg,
    "subspace": lambda: tc.Joint(MODEL).subspace(trials().snapshots, 2).basis,
    "gradient of joint": lambda: gradient(tc.Joint),
    "gradient of cream": lambda: gradient(tc.CreamMusic),
    "combiner": lambda: MODEL.combiner(trials().snapshots),
    "calibrate": lambda: [value for value in calibration().values() if isinstance(value, torch.Tensor)],
}


def test_the_emulation_rounds_a_plain_product():
    values = torch.randn(8, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    with Tf32():
        rounded = values @ values
    assert 1e-4 < (rounded - values @ values).norm() / rounded.norm() < 1e-3


@pytest.mark.parametrize("name", CALLS)
def test_results_are_the_same_with_tf32_switched_on(name):
    expected = CALLS[name]()
    with Tf32():
        found = CALLS[name]()
    assert_close(found, expected, rtol=1e-6, atol=1e-9)


def test_the_setting_is_restored_after_an_error():
    with Tf32(), pytest.raises(tc.TorchcreamError):
        tc.Joint(MODEL)(trials().snapshots, 400)


@pytest.mark.skipif(not HAS_BACKEND_SETTINGS, reason="needs torch 2.9")
@pytest.mark.parametrize("owner", [torch.backends, torch.backends.cuda.matmul])
def test_a_backend_setting_is_restored(owner):
    matmul = torch.backends.cuda.matmul
    try:
        matmul.fp32_precision, owner.fp32_precision = "none", "tf32"
        with full_precision():
            assert not allows_tf32()
        assert allows_tf32()
        owner.fp32_precision = "ieee"
        assert not allows_tf32()
    finally:
        owner.fp32_precision = "none"


@pytest.mark.skipif(not HAS_BACKEND_SETTINGS, reason="needs torch 2.9")
def test_every_mix_of_settings_is_restored():
    owners = (torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)

    def choose(common, *precisions):
        torch.set_float32_matmul_precision(common)
        for owner, precision in zip(owners, precisions, strict=True):
            owner.fp32_precision = precision

    def uncovered():
        """Each setting as it reads once the wider ones are cleared, and then the common one."""
        for owner in owners:
            yield owner.fp32_precision
            owner.fp32_precision = "none"
        yield torch.get_float32_matmul_precision()

    some = ("none", "ieee", "tf32")
    try:
        for common, *precisions in itertools.product(("highest", "high", "medium"), some, some, some, (*some, "bf16")):
            choose(common, *precisions)
            with full_precision():
                assert not torch.backends.cuda.matmul.allow_tf32 and owners[3].fp32_precision in some[:2]
            assert list(uncovered()) == [*precisions, common]
    finally:
        choose("highest", *["none"] * 4)


def test_a_product_has_the_gradients_of_a_plain_one():
    generator = torch.Generator().manual_seed(0)
    factors = [torch.randn(shape, dtype=torch.complex64, generator=generator) for shape in ((3, 4), (2, 4, 5))]
    factors = [factor.requires_grad_() for factor in factors]
    found, expected = (torch.autograd.grad(f(*factors).abs().sum(), factors) for f in (product, torch.matmul))
    assert_close(found, expected)
