"""Pretend GPUs: tensors stay on the CPU, and their storage carries the name of the device that they would be on.

As on real ones, an operation on two devices raises, and so does reading such a tensor with NumPy. The memory that is
in use is counted, and can run out.
"""

import weakref
from contextlib import ExitStack
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
# These take tensors from any device.
ACROSS = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "expand_as", "view_as", "reshape_as", "new_tensor"}


def place(tensor):
    return getattr(tensor.untyped_storage(), "pretended", CPU)


def named(device):
    device = torch.device(device)
    return torch.device("cuda", device.index or 0) if device.type == "cuda" else device


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.pretended = named(device)


class PretendGpu(TorchFunctionMode):
    def __init__(self, memory=2**34):
        super().__init__()
        self.memory, self.hidden, self.used, self.peak, self.failures = memory, 0, 0, 0, 0

    def __enter__(self):
        answers = {
            "device_count": lambda: 2,
            "mem_get_info": lambda device: (self.memory - self.used, self.memory),
            "memory_reserved": lambda device: self.used,
            "memory_allocated": lambda device: self.used,
            "synchronize": lambda device=None: None,
        }
        self.patches = ExitStack()
        self.patches.enter_context(patch.multiple(torch.cuda, **answers))
        self.patches.enter_context(patch.object(torch, "Generator", Generator))
        return super().__enter__()

    def __exit__(self, *error):
        self.patches.close()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self.moved(args[0], *(args[1:] if name == "to" else [name]), **kwargs)
        if name in ("numpy", "__array__") and place(args[0]) != CPU and not kwargs.get("force"):
            raise TypeError("can't convert a cuda tensor to numpy")
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        # A tensor on a GPU may be indexed from the CPU, and a single number may come from there.
        indexed = name in ("__getitem__", "__setitem__") and place(args[0]) != CPU
        given = [x for x in tree_leaves((args[0], args[2:]) if indexed else (args, kwargs)) if isinstance(x, Tensor)]
        places = {place(x) for x in given if x.ndim or place(x) != CPU}
        if len(places) > 1 and name not in ACROSS and name not in ("grad", "backward"):
            raise RuntimeError(f"{name} mixes the devices {sorted(map(str, places))}")
        target = place(given[0]) if name in ACROSS else next(iter(places), CPU)
        if kwargs.get("device") is not None:
            target, kwargs["device"] = named(kwargs["device"]), CPU
            if given and name == "as_tensor":
                return self.moved(function(*args, **kwargs), target)
        if getattr(kwargs.get("generator"), "pretended", target) != target:
            raise RuntimeError(f"{name} has a generator of another device")
        result = function(*args, **kwargs)
        if target != CPU:
            own = {id(x.untyped_storage()) for x in given}
            made = [x for x in tree_leaves(result) if isinstance(x, Tensor) and id(x.untyped_storage()) not in own]
            for tensor in made:
                self.allocated(tensor, target)
        return result

    def attribute(self, getter, tensor):
        name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
        if name in ("device", "is_cuda", "is_cpu"):
            return {"device": place(tensor), "is_cuda": place(tensor) != CPU, "is_cpu": place(tensor) == CPU}[name]
        return self.allocated(value, place(tensor)) if isinstance(value, Tensor) else value

    def moved(self, tensor, *args, copy=False, **kwargs):
        like = args[0] if args and isinstance(args[0], Tensor) else None
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs) if like is None else (place(like), like.dtype)
        target = place(tensor) if device is None else named(device)
        return self.allocated(tensor.to(dtype or tensor.dtype, copy=copy or target != place(tensor)), target)

    def allocated(self, tensor, device):
        storage = tensor.untyped_storage()
        if device != CPU and not hasattr(storage, "pretended"):
            if self.used + storage.nbytes() > self.memory - self.hidden:
                self.failures += 1
                raise torch.OutOfMemoryError("the pretend GPU is out of memory")
            storage.pretended = device
            self.count(storage.nbytes())
            weakref.finalize(storage, self.count, -storage.nbytes())
        return tensor

    def count(self, change):
        self.used += change
        self.peak = max(self.peak, self.used)
