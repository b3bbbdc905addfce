"""The optimiser itself: its options, clipping and stored state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsamp._core.arguments.checks import check_flag, check_real
from torchsamp._core.arguments.precision import working_dtype
from torchsamp._core.numerics.sparse_rows import RowSums, Touched
from torchsamp._core.quirks.eager import eager
from torchsamp._core.ranks.clipping import clipping_factor, joint_norm, scale_
from torchsamp.optim import _clocks, _dense, _lazy
from torchsamp.optim._growth import fit_rows

Group = dict[str, Any]

_OPTIONS = "lr", "betas", "eps", "weight_decay", "max_grad_norm", "rowwise", "sparse", "max_lag"
# A group holds "max_lag" only if it differs from this, because torch.distributed.checkpoint refuses
# a checkpoint that lacks any of a group's keys, and stored ones lack this one.
_MAX_LAG = 0.01


class _Work(NamedTuple):
    """A group's parameters that have a gradient, each with its dense values."""

    dense: list[_dense.Member]
    # Parameter, gradient values, rows touched (None for all), and index among all parameters.
    lazy: list[tuple[Tensor, Tensor, Touched | None, int]]


class LazyAdamW(torch.optim.Optimizer):
    r"""AdamW that also takes sparse gradients, at a cost in proportion to the rows they touch.

    A parameter with dense gradients follows ``torch.optim.AdamW``, from
    `Loshchilov and Hutter (2019) <https://arxiv.org/abs/1711.05101>`__. One that has had a sparse
    gradient follows it with ``betas[0] = 0``. At step t, with gradient g, learning rate
    :math:`\gamma` and weight decay :math:`\lambda`:

    .. math::

        v_t &= \beta_2 v_{t-1} + (1 - \beta_2) \, g_t^2 \\
        \theta_t &= (1 - \gamma \lambda) \, \theta_{t-1}
            - \frac{\gamma \, g_t}{\sqrt{v_t / (1 - \beta_2^t)} + \epsilon}

    A row without a gradient only decays, and that is done lazily. It gets both decays for the steps
    that it missed when it is next touched. Now and then a step decays the weights of all rows, so
    that none is more than ``max_lag`` behind.

    Half-precision parameters have float32 state, and do not lose updates below their precision.

    Args:
        params: Parameters, or groups of them. A group may set any option below. It may also set
            ``"sparse": True`` to get the lazy rule whatever its first gradient, which
            ``torch.distributed.checkpoint`` needs to resume into a new optimiser.
        lr: The learning rate.
        betas: The decay rates of the first and the second moment.
        eps: Added to the root of the second moment.
        weight_decay: Each step multiplies the weights by ``1 - lr * weight_decay``.
        max_grad_norm: Clip the joint norm of all groups' gradients to this. The norm includes all
            ranks' slices of a `ShardedSampledSoftmaxLoss`, which makes `step` a collective.
        rowwise: Whether a lazy parameter keeps one second moment for each row, not each element.
        max_lag: The share by which an idle row's weights may be too large after a step, or ``None``
            for no bound. It costs a pass over each table every ``max_lag / (lr * weight_decay)``
            steps.

    Attributes:
        grad_norm: The last step's joint norm before clipping, or ``None`` without a limit.

    Example:
        >>> head = ts.nn.SampledSoftmaxLoss(16, 50_000, num_samples=64, sparse=True)
        >>> model = torch.nn.ModuleList([body := torch.nn.Linear(8, 16), head])
        >>> optimizer = ts.optim.LazyAdamW(model.parameters(), max_grad_norm=1.0)
        >>> head(body(torch.randn(32, 8)), torch.randint(50_000, (32,))).backward()
        >>> optimizer.step()
    """

    grad_norm: Tensor | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        max_grad_norm: float | None = None,
        rowwise: bool = False,
        max_lag: float | None = _MAX_LAG,
    ) -> None:
        defaults: Group = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        defaults |= {"max_grad_norm": max_grad_norm, "rowwise": rowwise, "sparse": False}
        if max_lag != _MAX_LAG:
            defaults["max_lag"] = max_lag
        _check_options(defaults)
        super().__init__(params, defaults)
        self._kept_lags: dict[Tensor, float | None] = {}  # the bound of each parameter's last step

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # which `load_state_dict` calls too
        self._kept_lags = {}

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters, with any options that differ from the constructor's."""
        if isinstance(param_group, dict):  # torch refuses anything else
            _check_options(self.defaults | param_group)
        super().add_param_group(param_group)

    @eager
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Clip and apply the gradients, and return what ``closure`` returns, if there is one.

        Clipping scales dense gradients in place, and leaves sparse ones as they are.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        work = self._read_gradients()
        self._clip(work)
        for group, (dense, lazy) in zip(self.param_groups, work, strict=True):
            _dense.step(dense, group)
            for parameter, values, ids, index in lazy:
                state, max_lag = self.state[parameter], group.get("max_lag", _MAX_LAG)
                rows, since = _lazy.Rows(parameter, state, index), state.get("weight_clock", 0.0)
                if since and max_lag is not None and max_lag != self._kept_lags.get(parameter):
                    since = _clocks.oldest(state)  # earlier steps may have had a looser bound
                rows.step(ids, values, group)
                if max_lag is not None:
                    rows.limit_lag(float(max_lag), since)
                self._kept_lags[parameter] = max_lag
        return loss

    @torch.inference_mode(False)  # state made in an evaluation loop must stay writable
    @torch.no_grad()
    def catch_up(self) -> None:
        """Give every row the decay of the steps it has missed, in one pass over each table.

        That removes what ``max_lag`` allows. A checkpoint that includes this optimiser's
        ``state_dict`` resumes without it.
        """
        for index, parameter in enumerate(self._parameters()):
            if _lazy.is_lazy(self.state.get(parameter, {})):
                _lazy.Rows(parameter, self.state[parameter], index).catch_up()

    def state_dict(self) -> dict[str, Any]:
        """The state, in the layout of torch's optimisers."""
        for parameter, state in self.state.items():
            if state:
                fit_rows(state, parameter)
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load this optimiser's state, or that of torch's ``AdamW``, ``Adam`` or ``SparseAdam``."""
        loaded: dict[Tensor, Any] = {}

        def complete(_: Any, stored: dict[str, Any]) -> dict[str, Any]:
            if len(stored["param_groups"]) != len(self.param_groups):
                return stored  # for torch to refuse
            pairs = zip(self.param_groups, stored["param_groups"], strict=True)
            groups = [
                {name: own[name] for name in _OPTIONS if name in own} | group
                for own, group in pairs
            ]
            for group in groups:
                _check_options(group)
            ids = [id_ for group in groups for id_ in group["params"]]
            for id_, parameter in zip(ids, self._parameters(), strict=False):
                if stored["state"].get(id_):
                    loaded[parameter] = _restored(stored["state"][id_], parameter)
            return stored | {"param_groups": groups, "state": {}}

        # torch would cast the state to each parameter's dtype, so a hook loads it separately.
        with (
            self.register_load_state_dict_pre_hook(complete),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(loaded), True),
        ):
            super().load_state_dict(state_dict)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _read_gradients(self) -> list[_Work]:
        work, sum_rows, index = [], RowSums(), -1
        for group in self.param_groups:
            work.append(found := _Work([], []))
            for parameter in group["params"]:
                gradient, index = parameter.grad, index + 1
                if gradient is None:
                    continue
                state = self.state[parameter]
                if gradient.layout is torch.strided and not (
                    group["sparse"] or _lazy.is_lazy(state)
                ):
                    found.dense.append((parameter, gradient, state))
                    continue
                _lazy.check(parameter, group)  # here, so that a refused step changes nothing
                ids, values = sum_rows(gradient) if gradient.is_sparse else (None, gradient)
                found.lazy.append((parameter, values, ids, index))
        return work

    def _clip(self, work: list[_Work]) -> None:
        limits = [group["max_grad_norm"] for group in self.param_groups]
        self.grad_norm = None
        if all(limit is None for limit in limits):
            return
        by_group = [
            [each[:2] for each in dense] + [each[:2] for each in lazy] for dense, lazy in work
        ]
        gradients = dict(pair for pairs in by_group for pair in pairs)
        norm = self.grad_norm = joint_norm(self._parameters(), gradients)
        for limit, pairs in zip(limits, by_group, strict=True):
            # Skip needless scaling only on the CPU, where reading the norm needs no sync.
            if limit is not None and not (norm.is_cpu and norm.item() + 1e-6 <= limit):
                scale_([values for _, values in pairs], clipping_factor(norm, limit))


def _restored(stored: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
    """A copy of one parameter's state, on its device and in the dtypes to compute in."""
    moment = stored.get("exp_avg_sq")
    if moment is None or moment.shape not in (parameter.shape, _lazy.row_shape(parameter)):
        found = sorted(stored) if moment is None else tuple(moment.shape)
        raise ValueError(
            f"state_dict must hold Adam's state for a parameter of shape "
            f"{tuple(parameter.shape)}, got {found}"
        )
    state = dict(stored)
    for name, value in stored.items():
        if name == "row_clocks":
            state[name] = _clocks.restored(value, parameter.device)
        elif isinstance(value, Tensor) and name != "step":
            state[name] = value.to(parameter.device, working_dtype(parameter.dtype), copy=True)
    step = int(stored["step"])
    state["step"] = step if _lazy.is_lazy(state) else _dense.step_count(step, parameter)
    return state


def _check_options(group: Group) -> None:
    for name in "lr", "eps", "weight_decay":
        check_real(name, group[name], 0)
    betas = group["betas"]
    if not isinstance(betas, (tuple, list)) or len(betas) != 2:
        raise TypeError(f"betas must be a pair of numbers, got {betas!r}")
    if any(check_real("betas", beta, 0) >= 1 for beta in betas):
        raise ValueError(f"betas must be at least 0 and below 1, got {betas}")
    limit = group["max_grad_norm"]
    if limit is not None and limit != math.inf and check_real("max_grad_norm", limit) <= 0:
        raise ValueError(f"max_grad_norm must be positive, or None for no clipping, got {limit}")
    if group.get("max_lag") not in (None, math.inf):
        check_real("max_lag", group["max_lag"], 0)
    for name in "rowwise", "sparse":
        check_flag(name, group[name])
    for name in "amsgrad", "maximize":
        if group.get(name):
            raise ValueError(f"{name} must be False, since LazyAdamW lacks it, got {group[name]}")
