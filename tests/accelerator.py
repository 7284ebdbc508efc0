"""A stand-in for a GPU, as strict as the strictest real one. `install()` lasts for the process.

Its tensors keep real values, so results can be compared with the CPU's. It refuses what CUDA or
Apple's MPS would: mixed devices, float64, some operations, and any thread but the first. A copy
to the host that does not block arrives late, so reading it too early gives wrong results.
"""

import queue
import sys
import threading
import time
import traceback
import weakref
from collections import Counter
from types import SimpleNamespace

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _DummyBackendModule as BackendModule
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchdprox.optim.engine import contents

aten = torch.ops.aten
DEVICE = "standin"
_MISSING = {aten.hardshrink, aten.kthvalue, aten.nanmedian, aten.median}
_READS = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_LATENCY = 0.002


class Record:
    """What the device has been asked to do since `reset`."""

    def __init__(self):
        self.faults = []  # They are raised too, but a thread may swallow that.
        self.bytes = 0
        self.reset()

    def reset(self):
        self.launches, self.waits, self.peak = Counter(), Counter(), self.bytes

    def refuse(self, problem):
        self.faults.append(f"{problem}, at {_caller()}")
        raise RuntimeError(self.faults[-1])

    def allocate(self, size):
        self.bytes += size
        self.peak = max(self.peak, self.bytes)


record = Record()
_copies = queue.Queue()  # Those to the host that have not arrived.
_storages = set()
_libraries = []


def _caller():
    ours = [frame for frame in traceback.extract_stack() if "/torchdprox/" in frame.filename]
    return (
        f"{ours[-1].filename.rpartition('/torchdprox/')[2]}:{ours[-1].lineno}" if ours else "user"
    )


def _require_main_thread(what):
    if threading.current_thread() is not threading.main_thread():
        record.refuse(f"{what} was called from another thread")


def _wait(what):
    _require_main_thread(what)
    record.waits[f"{what} at {_caller()}"] += 1
    _copies.join()


def _deliver_copies():
    while True:
        due, target, values = _copies.get()
        time.sleep(max(0, due - time.monotonic()))
        target.data.copy_(values)
        _copies.task_done()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype is torch.float64:
            record.refuse("The device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=f"{DEVICE}:0", **layout
        )
        tensor.contents = values
        storage = values.untyped_storage()
        if (address := storage.data_ptr()) not in _storages:
            _storages.add(address)
            record.allocate(storage.nbytes())
            weakref.finalize(storage, _free, address, storage.nbytes())
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))

    def __repr__(self):
        return f"OnDevice({self.contents})"

    def __reduce_ex__(self, protocol):
        return self.cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        self.contents = other.contents

    def data_ptr(self):
        return self.contents.data_ptr()

    def tolist(self):
        return self.cpu().tolist()


def _free(address, size):
    _storages.discard(address)
    record.allocate(-size)


def _held(value):
    return value.contents if isinstance(value, OnDevice) else value


def _copy(target, source, non_blocking=False):
    crosses = isinstance(target, OnDevice) != isinstance(source, OnDevice)
    if crosses and target.dtype is torch.float64:
        record.refuse("A copy from the device was cast to float64")
    if crosses and not non_blocking:
        _wait("a blocking copy")
    if crosses and non_blocking and not isinstance(target, OnDevice):
        _copies.put((time.monotonic() + _LATENCY, target, source.contents.clone()))
    else:
        _held(target).copy_(_held(source))
    return target


def _run(op, *args, **kwargs):
    kind = op.overloadpacket
    _require_main_thread(op)
    if kind in _MISSING:
        record.refuse(f"The device has no {op}")
    if not (op.is_view or kind is aten._unsafe_view or "empty" in op.__name__):
        record.launches[op.__name__] += 1
    if kind is aten.copy_:
        return _copy(*args, **kwargs)
    if kind is aten._foreach_copy_:
        for target, source in zip(*args[:2], strict=True):
            _copy(target, source, *args[2:])
        return None

    device = kwargs.get("device") or torch.device(DEVICE)
    kwargs |= {"device": torch.device("cpu"), "pin_memory": None} if "device" in kwargs else {}
    if kind is aten._to_copy and device.type == "cpu":
        target = torch.empty_like(_held(args[0]), dtype=kwargs.get("dtype"))
        return _copy(target, args[0], kwargs.get("non_blocking"))

    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    indices = [i for i in args[1] if i is not None] if kind in _INDEXING else []
    on_host = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
    if any(all(t is not i for i in indices) for t in on_host):
        record.refuse(f"{op} got tensors on two devices")
    sized_by_values = kind is aten.repeat_interleave and kwargs.get("output_size") is None
    if kind in _READS or on_host or sized_by_values or any(i.dtype is torch.bool for i in indices):
        _wait(op.__name__)

    result = op(*tree_map(_held, args), **tree_map(_held, kwargs))
    written = {id(_held(t)): t for t in tensors} if op._schema.is_mutable else {}

    def placed(value):
        if not isinstance(value, torch.Tensor) or device.type == "cpu":
            return value
        own = written.get(id(value))
        return own if own is not None and own.shape == value.shape else OnDevice(value)

    return tree_map(placed, result)


class Module(BackendModule):
    """What torch.cuda is to CUDA."""

    def synchronize(self, device=None):
        _wait("synchronize")

    def current_stream(self, device=None):
        def synchronize():
            _require_main_thread("An event")
            _copies.join()

        _require_main_thread("A stream")
        return SimpleNamespace(record_event=lambda: SimpleNamespace(synchronize=synchronize))


class DeviceOnlyGroup(dist.ProcessGroup):
    """Like NCCL, it takes only the device's tensors, and only from one thread."""

    def __init__(self, store, rank, size, timeout):
        super().__init__(rank, size)
        self._gloo = dist.ProcessGroupGloo(store, rank, size, timeout)

    def _values(self, tensors):
        _require_main_thread("The device's backend")
        if not all(isinstance(tensor, OnDevice) for tensor in tensors):
            record.refuse("The device's backend got a tensor of the host")
        record.launches["message"] += 1
        return list(map(_held, tensors))

    def send(self, tensors, peer, tag):
        return self._gloo.send(self._values(tensors), peer, 0)  # It matches by order alone.

    def recv(self, tensors, peer, tag):
        return self._gloo.recv(self._values(tensors), peer, 0)

    def allreduce(self, tensors, options):
        return self._gloo.allreduce(self._values(tensors), options)

    def allgather(self, outputs, tensors, options):
        return self._gloo.allgather([self._values(outputs[0])], self._values(tensors))

    def getBackendName(self):
        return "device_only"


def install():
    """Return the device. `dist.new_group(backend="device_only")` then stands for NCCL."""
    if _libraries:
        return DEVICE
    _setup_privateuseone_for_python_backend(DEVICE, Module())
    library = torch.library.Library("aten", "IMPL")
    _libraries.append(library)
    factories = aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step
    for op in (*factories, aten.arange.start, aten.arange.default, aten.eye.default):
        library.impl(op, lambda *args, op=op, **kwargs: _run(op, *args, **kwargs), "PrivateUse1")
    library.impl("_copy_from", lambda source, target, *a: _copy(target, source, *a), "PrivateUse1")
    dist.Backend.register_backend("device_only", DeviceOnlyGroup, devices=[DEVICE])
    torch.autograd.set_multithreading_enabled(False)
    threading.Thread(target=_deliver_copies, daemon=True).start()

    # A real device's tensors are plain ones, to torch's optimizers and to ours.
    sys.modules["torch.optim.optimizer"]._foreach_supported_types.append(OnDevice)
    torch.utils._foreach_utils._foreach_supported_types.append(OnDevice)
    is_ordinary, is_composite = contents.is_ordinary, contents.is_composite
    contents.is_ordinary = lambda value: type(value) is OnDevice or is_ordinary(value)
    contents.is_composite = lambda value: type(value) is not OnDevice and is_composite(value)
    return DEVICE


def move(model):
    """`model.to(device)`, which cannot change a parameter's class in place."""
    for module in model.modules():
        for name, param in module.named_parameters(recurse=False):
            moved = param.detach().to(DEVICE)
            setattr(module, name, torch.nn.Parameter(moved, param.requires_grad))
        for name, buffer in module.named_buffers(recurse=False):
            setattr(module, name, buffer.to(DEVICE))
    return model
