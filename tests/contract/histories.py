"""Random histories of an object, and a fresh object to compare it with.

A history depends only on the row's name, sorted names and an integer, so every process gets the
same one.
"""

import copy
import inspect
import io
import pickle
import random
import zlib

import torch
from torch import nn
from torch.distributions import Distribution, constraints, kl_divergence

from tests.contract.cases import Case, all_cases
from torchsamp._core.laws.following import FollowsParameters
from torchsamp.distributions import Gamma, Truncated
from torchsamp.graphs import Graph
from torchsamp.mcmc import Kernel
from torchsamp.montecarlo import WeightedSample
from torchsamp.processes import GaussianProcess, Matern

WRITES = ("in_place", "data", "swap_data", "numpy", "plain_step", "fused_step", "load")
OTHERS = (
    *("assign_tensor", "assign_parameter", "assign_list", "assign_inside", "write_to_report"),
    *("copy", "deepcopy", "pickle", "save", "double", "float", "expand", "use"),
)
# The builder computes with these first, so that a parameter would leave a graph behind.
COMPUTED = {"Mixture": {"rate"}, "JointDistribution": {"scale"}}


def process(lengthscale, variance, nugget):
    return GaussianProcess(Matern(1.5, lengthscale, variance), nugget=nugget)


def weighted(log_weights):
    return WeightedSample(torch.arange(4.0), log_weights)


def truncated(rate, low, high):
    return Truncated(Gamma(2.0, rate), low, high)


def rows():
    """Every class that computes with tensors of its own. The first rows are not in the table."""
    found = [
        Case(GaussianProcess, {"lengthscale": 0.3, "variance": 2.0, "nugget": 0.5}, build=process),
        Case(WeightedSample, {"log_weights": [0.25, -1.0, 0.5, 0.0]}, build=weighted),
        Case(
            Truncated,
            {"rate": [1.0, 2.0], "low": 0.5, "high": 3.0},
            build=truncated,
            label="of ours",
        ),
    ]
    for case in all_cases():
        is_follower = isinstance(case.sampler, type) and issubclass(case.sampler, FollowsParameters)
        # A posterior is not defined by what it reports; test_following.py has it.
        if is_follower and not (case.sampler.__name__ == "DirichletProcess" and case.label):
            found.append(case)
    return found


def history(case, seed):
    """Pairs of some events and a member to call after them, until each member has had a turn."""
    rng = random.Random(zlib.crc32(str(case).encode()) + seed)
    members, names = members_of(case.sampler), sorted(case.parameters)
    rng.shuffle(members)

    def event(kinds):
        return rng.choice(kinds), rng.choice(names), rng.randrange(4)

    steps = []
    for member in members:
        events = [event(OTHERS), event(WRITES), event(WRITES + OTHERS)]
        rng.shuffle(events)
        steps.append((events, member))
    return steps


def members_of(kind):
    ours = (base for base in kind.__mro__ if base.__module__.startswith("torchsamp."))
    ours = (base for base in ours if base is not Kernel)
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    names = {name for name in names if not inspect.ismethod(getattr(kind, name))}
    if issubclass(kind, Distribution):
        names |= {"stddev", "kl", "reverse_kl"}
    return sorted(names)


def variant(kind, name, value, number):
    """One of four valid values, of which the first is ``value``."""
    if name in ("correlation", "transition_matrix"):
        return value.lerp(torch.eye(value.shape[-1]).to(value), number / 8)
    if name == "loc" and kind.__name__ == "VonMisesFisher":
        return value.roll(number, -1)
    if name in ("total_count", "probs", "weights"):
        return value + number
    if name == "low":  # downwards, so that earlier draws stay in the support
        return value - number / 16
    return value * (1 + number / 4)


class Holder(nn.Module):
    """A module with an object that was built once, on its parameters and buffers."""

    def __init__(self, case, seed):
        super().__init__()
        self.kind, self.starts = case.sampler, case.tensors()
        for index, (name, value) in enumerate(sorted(case.tensors().items())):
            if (seed >> index) % 2 or name in COMPUTED.get(case.sampler.__name__, ()):
                self.register_buffer(name, value)
            else:
                self.register_parameter(name, nn.Parameter(value))
        self.bound = {name: getattr(self, name) for name in case.parameters}
        self.subject = _find(case.make(dict(self.bound)), case.sampler)
        self.expected = {
            name: self.bound[name] for name in argument_names(self.subject) if name in self.bound
        }

    def after(self, kind, name, number):
        """This holder, or its copy, after one event."""
        tensor, subject = self.bound[name], self.subject
        value = variant(self.kind, name, self.starts[name], number).to(tensor.dtype)
        if kind in WRITES:
            self._write(kind, name, tensor, value)
        elif kind == "assign_inside":
            self._assign_inside(name, value)
        elif kind.startswith("assign") and name in self.expected:
            if kind == "assign_list" and isinstance(subject, FollowsParameters):
                setattr(subject, name, value.tolist())
                self.expected[name] = None  # its dtype is then that of the other arguments
            else:
                value = value.double() if number == 3 else value
                value = nn.Parameter(value) if kind == "assign_parameter" else value
                setattr(subject, name, value)
                self.expected[name] = self.bound[name] = value
        elif kind == "write_to_report" and name in self.expected:
            with torch.no_grad():
                reported = _distinct(getattr(subject, name))
                if reported.shape == value.shape:
                    reported.copy_(value)
        elif kind in ("double", "float"):
            self.to(getattr(torch, kind))
        elif kind == "expand" and hasattr(subject, "expand") and len(subject.batch_shape) < 3:
            self.subject = subject.expand((2, *subject.batch_shape))
        elif kind == "use":
            repr(subject)
        elif kind == "copy":
            self.subject = copy.copy(subject)
        elif kind in ("deepcopy", "pickle", "save"):
            return _copied(self, "deepcopy" if self.kind.__name__ == "ERGM" else kind)
        return self

    def _write(self, kind, name, tensor, value):
        if kind == "in_place":
            with torch.no_grad():
                tensor.copy_(value)
        elif kind == "data":
            tensor.data.copy_(value)
        elif kind == "swap_data":
            tensor.data = value.clone()
        elif kind == "numpy":
            tensor.detach().numpy()[...] = value.numpy()
        elif kind == "load":
            self.load_state_dict({name: value}, strict=False)
        else:
            tensor.grad = tensor.detach() - value
            torch.optim.SGD([tensor], lr=1, fused=kind == "fused_step").step()
            tensor.grad = None

    def _assign_inside(self, name, value):
        for each in argument_names(self.subject):
            part = getattr(self.subject, each)
            is_ours = isinstance(part, (FollowsParameters, Matern))
            if is_ours and name in argument_names(part) and name not in self.expected:
                setattr(part, name, value)
                assert torch.equal(*torch.broadcast_tensors(getattr(part, name), value))
                self.bound[name] = value


def _copied(holder, how):
    if how == "deepcopy":
        return copy.deepcopy(holder)
    if how == "pickle":
        return pickle.loads(pickle.dumps(holder))
    torch.save(holder, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def _find(built, kind):
    """The object itself, where a row wraps it."""
    if isinstance(built, kind):
        return built
    inside = [
        getattr(getattr(each, "func", None), "__self__", each) for each in vars(built).values()
    ]
    return next(each for each in inside if isinstance(each, kind))


def argument_names(subject):
    ignored = {"validate_args", "mean"}
    return sorted(inspect.signature(type(subject)).parameters.keys() - ignored)


def _distinct(tensor):
    """``tensor`` before it was expanded."""
    while tensor.dim() and not tensor.stride(0):
        tensor = tensor[0]
    return tensor[tuple(slice(None if step else 1) for step in tensor.stride())]


def fresh(value, expected=None):
    """A new object from what ``value`` reports, or from ``expected`` where that knows better."""
    if isinstance(value, torch.Tensor):
        return _distinct(value).detach().clone().requires_grad_(value.requires_grad)
    if isinstance(value, tuple):
        return tuple(map(fresh, value))
    if not isinstance(
        value, (Distribution, FollowsParameters, GaussianProcess, WeightedSample, Matern)
    ):
        return value
    names, expected = argument_names(value), expected or {}
    group = getattr(value, "_alternatives", ())
    unused = set(group) - {next((each for each in group if each in expected), (*group, "")[0])}
    given = {name: expected.get(name) for name in names if name not in unused}
    new = type(value)(**{k: fresh(getattr(value, k) if v is None else v) for k, v in given.items()})
    is_expanded = hasattr(new, "expand") and new.batch_shape != value.batch_shape
    return new.expand(value.batch_shape) if is_expanded else new


def outcome(subject, member, other):
    """What a member gives, in plain tensors. ``other`` is an object of its kind that stays put."""
    try:
        if member in ("kl", "reverse_kl"):
            return kl_divergence(*[subject, other][:: 1 if member == "kl" else -1])
        result = getattr(subject, member)
        if inspect.ismethod(result):
            result = result(**_arguments_for(result, other))
        return _plain(result, other)
    except (NotImplementedError, ValueError) as error:
        return type(error).__name__


def _arguments_for(method, other):
    def seeded():
        return torch.Generator().manual_seed(7)

    def draw(name="sample"):
        return getattr(other, name)(**_arguments_for(getattr(other, name), other))

    name = method.__name__
    makers = {
        "generator": seeded,
        "sample_shape": lambda: (2,),  # broadcasts with what `expand` adds
        "batch_shape": lambda: (2, 2, 2, *other.batch_shape),
        "value": lambda: (
            0.3 if "cdf" in name and name != "cdf" else draw("sample" + name[8:] * ("tril" in name))
        ),
        "graph": draw,
        "position": lambda: draw().to_dense()[0],
        "state": lambda: other.init(draw().to_dense()[0]),
        "data": lambda: [[0.5, 1.0]] if hasattr(other, "loc") else [0.5, 1.0],
        "function": lambda: torch.cos,
        "probs": lambda: [0.25, 0.75],
        **dict.fromkeys(["x", "y"], lambda: [0.25, 0.75]),
        **dict.fromkeys(["given", "values"], lambda: 0.25),
        **dict.fromkeys(["indices", "initial_state"], lambda: 0),
        **dict.fromkeys(["num_steps", "num_sweeps", "num_draws", "num_features"], lambda: 2),
    }
    names = inspect.signature(method).parameters
    return {each: makers[each]() for each in names if each in makers}


def _plain(result, other):
    if isinstance(result, constraints.Constraint):
        return result.check(other.sample((2,), generator=torch.Generator().manual_seed(7)))
    if isinstance(result, Graph):
        return result.to_dense()
    if isinstance(result, tuple):
        return [_plain(each, other) for each in result]
    if isinstance(result, GaussianProcess):
        return result.variance([0.5])
    if isinstance(result, Distribution) and type(result).__name__ == "PosteriorBase":
        return result.batch_shape
    if isinstance(result, (Distribution, FollowsParameters, Matern)):
        return {name: _plain(getattr(result, name), other) for name in argument_names(result)}
    if hasattr(result, "position"):
        return result.position
    return result if isinstance(result, (torch.Tensor, int, float, str)) else type(result).__name__
