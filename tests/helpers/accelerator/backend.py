"""The device itself: a wrapper of CPU tensors, registered as torch's PrivateUse1 backend."""

from contextlib import contextmanager, nullcontext

import torch
from torch.utils import backend_registration

from tests.helpers.accelerator import autocast, profiles, rules
from tests.helpers.accelerator.costs import note_operation, note_wait
from torchsamp.optim import _dense

DEVICE_TYPE = "simulated"
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "_efficientzerotensor", "eye", "eye.m", "linspace"),
    *("arange", "arange.start", "arange.start_step", "logspace", "tril_indices", "triu_indices"),
    *("randperm", "randperm.generator"),
)
_HostGenerator = torch.Generator
_libraries = []  # a registration lasts as long as its library


def is_possible():
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


def install():
    """Register the device, for the rest of the process."""
    backend_registration._setup_privateuseone_for_python_backend(DEVICE_TYPE, _Module())
    torch.autograd.set_multithreading_enabled(False)  # the device has no threads of its own
    aten, anything = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    for name in _FACTORIES:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
        aten.impl(operation, lambda *a, _op=operation, **k: _run(_op, a, k), "PrivateUse1")
    aten.impl("_copy_from", _copy_from_host, "PrivateUse1")
    anything.fallback(lambda operation, *a, **k: _run(operation, a, k), "PrivateUse1")
    anything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    autocast.register(aten, DEVICE_TYPE)
    _libraries.extend([aten, anything])
    torch.Generator = _Generator
    _dense._FUSED_DEVICES += (DEVICE_TYPE,)


def compiled(function, **options):
    """``torch.compile``, which would otherwise break its graph at every tensor on the device."""
    from torch._dynamo.variables.builder import VariableBuilder

    VariableBuilder._type_dispatch()[DeviceTensor] = VariableBuilder.wrap_tensor
    return torch.compile(function, backend="aot_eager", **options)


def hollow(*shape, dtype):
    """A tensor without values, as is all that is computed from it, so that any size is free."""
    return DeviceTensor(torch.empty(shape, dtype=dtype, device="meta"))


@contextmanager
def capturing():
    """Meanwhile the device says that its stream is being captured into a graph."""
    _Module.is_capturing = True
    try:
        yield
    finally:
        _Module.is_capturing = False


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        is_dense = held.layout == torch.strided
        places = (
            {"strides": held.stride(), "storage_offset": held.storage_offset()} if is_dense else {}
        )
        with torch.inference_mode(held.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                held.shape,
                dtype=held.dtype,
                layout=held.layout,
                device=f"{DEVICE_TYPE}:0",
                **places,
            )
        if held.is_conj() or held.is_neg():
            torch._C._set_conj(tensor, held.is_conj())
            torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _run(operation, arguments, options or {})

    def __coerce_same_metadata_as_tangent__(self, *_):
        return self  # for a compiled backward pass, which was traced on plain tensors

    def __repr__(self):
        return f"{DEVICE_TYPE} {self.held!r}"

    def __format__(self, spec):
        return repr(self) if self.dim() else format(self.item(), spec)

    def __deepcopy__(self, memo):
        twin = DeviceTensor(self.held.clone()).requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return memo.setdefault(id(self), twin)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert a {DEVICE_TYPE} tensor to numpy; use Tensor.cpu()")
        return self.detach().cpu().numpy()

    def _follow(self):
        """Take on the shape and strides that an in-place operation gave the held tensor."""
        if not self.is_sparse and (self.shape, self.stride()) != (
            self.held.shape,
            self.held.stride(),
        ):
            with torch._C._DisableTorchDispatch(), torch.no_grad():
                self.data = DeviceTensor(self.held)


def _run(operation, arguments, options):
    if operation.namespace == "torchsamp":  # written in torch's operations, which are to be seen
        key = torch._C.DispatchKey.CompositeExplicitAutograd
        return operation._op_dk(key, *arguments, **options)
    tensors = []
    _each_tensor(tensors.append, (arguments, tuple(options.values())))
    rules.check_devices(operation, arguments, options, tensors)
    wanted = options.get("device")
    stays = wanted is None or torch.device(wanted).type == DEVICE_TYPE
    is_hollow = any(_held(each).is_meta for each in tensors)
    if not stays and operation is torch.ops.aten._to_copy.default:
        note_wait("a copy to the host")
    if stays and wanted is not None:
        options = options | {"device": torch.device("meta" if is_hollow else "cpu")}

    given = {}

    def unwrap(tensor):
        plain = _held(tensor).to("meta") if is_hollow else _held(tensor)
        given[id(plain)] = tensor
        return plain

    def wrap(plain):
        if operation._schema.is_mutable and id(plain) in given:
            if isinstance(tensor := given[id(plain)], DeviceTensor):
                tensor._follow()
            return tensor
        return DeviceTensor(plain) if stays else plain

    plain_options = {name: _each_tensor(unwrap, value) for name, value in options.items()}
    result = rules.compute(operation, _each_tensor(unwrap, arguments), plain_options)
    on_device = [each for each in tensors if not each.is_cpu]
    if stays:
        _each_tensor(on_device.append, result)
    profiles.check(operation, arguments, on_device)
    note_operation(operation, arguments, options, result)
    return _each_tensor(wrap, result)


def _each_tensor(function, value):
    """``tree_map_only``, in a fraction of its time."""
    if isinstance(value, list | tuple):
        return type(value)([_each_tensor(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _held(tensor):
    return getattr(tensor, "held", tensor)


def _copy_from_host(source, destination, non_blocking=False):
    """The way that ``torch.tensor(data, device=...)`` takes."""
    note_wait("a copy between devices")
    _held(destination).copy_(_held(source))
    return destination


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _HostGenerator)


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    """A backend in Python cannot make generators, so the CPU's stand in under the device's name."""

    def __new__(cls, device="cpu"):
        if torch.device(device).type != DEVICE_TYPE:
            return _HostGenerator(device)
        return super().__new__(cls, "cpu")

    @property
    def device(self):
        return torch.device(DEVICE_TYPE, 0)


class _Module:
    """What ``torch.cuda`` is for CUDA. The device shares the CPU's global random stream."""

    is_capturing = False
    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count = staticmethod(lambda: 1)
    current_device = staticmethod(lambda: 0)
    manual_seed_all = synchronize = staticmethod(lambda *_: None)
    device = staticmethod(lambda _: nullcontext())
    get_rng_state = staticmethod(lambda *_: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, *_: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])

    def is_current_stream_capturing(self):
        return self.is_capturing
