"""The oracle is torch's AdamW on dense gradients, with no first moment for the lazy rule."""

import copy
import io
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim import AdamW
from torch.testing import assert_close

from tests.helpers.dispatch import Watch
from torchsamp.nn import SampledSoftmaxLoss
from torchsamp.optim import LazyAdamW

V, D = 12, 3
NO_MOMENTUM = (0.0, 0.999)


def twins(*shape, dtype=torch.float64, device="cpu"):
    start = torch.randn(shape, device=device).to(dtype)
    return nn.Parameter(start.clone()), nn.Parameter(start.clone())


def sparse_gradient(like, ids):
    ids = torch.as_tensor(ids, dtype=torch.int64, device=like.device)
    values = torch.randn(len(ids), *like.shape[1:], device=like.device).to(like.dtype)
    return torch.sparse_coo_tensor(ids[None], values, like.shape, check_invariants=True)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_parameters_equal_fused_adamw_bit_for_bit(dtype, device):
    ours, theirs = zip(
        *(twins(*s, dtype=dtype, device=device) for s in [(5, 7), (), (9,)]), strict=True
    )

    def groups(parameters):
        return [{"params": parameters[:2]}, {"params": parameters[2:], "weight_decay": 0.3}]

    optimizers = LazyAdamW(groups(ours)), AdamW(groups(theirs), fused=True)
    schedules = [torch.optim.lr_scheduler.OneCycleLR(each, 0.1, 12) for each in optimizers]
    for step in range(10):
        for index, (first, second) in enumerate(zip(ours, theirs, strict=True)):
            first.grad = second.grad = None if step % 3 == index else torch.randn_like(first)
        for each in (*optimizers, *schedules):
            each.step()
    assert_close(ours, theirs, rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["complex", "transposed"])
def test_what_the_fused_kernel_cannot_take_follows_adamw_too(kind):
    start = torch.randn(4, 5, dtype=torch.complex64) if kind == "complex" else torch.randn(5, 4).T
    ours, theirs = nn.Parameter(start.clone()), nn.Parameter(start.clone())
    optimizers = LazyAdamW([ours], 0.1), AdamW([theirs], 0.1)
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(4, 5, dtype=start.dtype)
        for each in optimizers:
            each.step()
    assert_close(ours, theirs)


@given(
    steps=st.lists(
        st.tuples(
            st.lists(st.integers(0, V - 1), max_size=6)
            | st.sampled_from(["dense", "none", "catch up"]),
            st.floats(0, 0.5),
            st.floats(0, 2),
            st.sampled_from([0.0, 0.5, 0.999]),
        ),
        max_size=12,
    ),
    shape=st.sampled_from([(V,), (V, D), (V, 2, 2)]),
    max_norm=st.sampled_from([None, 0.1, 1e3]),
)
def test_lazy_rows_end_where_adamw_without_momentum_does(steps, shape, max_norm):
    """Under any history of rows touched, learning rates, weight decays and betas."""
    (ours, theirs), (body, their_body) = twins(*shape), twins(4)
    lazy = LazyAdamW([{"params": [ours]}, {"params": [body]}], max_grad_norm=max_norm)
    dense = AdamW([{"params": [theirs]}, {"params": [their_body]}])
    for rows, lr, weight_decay, beta in [([0], 0.1, 0.1, 0.9), *steps]:
        if rows == "catch up":
            lazy.catch_up()
            continue
        lazy.param_groups[0].update(lr=lr, weight_decay=weight_decay, betas=(0.9, beta))
        dense.param_groups[0].update(lr=lr, weight_decay=weight_decay, betas=(0.0, beta))
        if rows == "none":
            ours.grad = theirs.grad = None
        else:
            ours.grad = torch.randn_like(ours) if rows == "dense" else sparse_gradient(ours, rows)
            theirs.grad = ours.grad.to_dense().clone()
        body.grad = torch.randn_like(body)
        their_body.grad = body.grad.clone()
        norm = max_norm and nn.utils.clip_grad_norm_([theirs, their_body], max_norm)
        lazy.step()
        dense.step()
        assert_close(lazy.grad_norm, norm)
    lazy.catch_up()
    assert_close((ours, body), (theirs, their_body))
    assert_close(lazy.state[ours]["exp_avg_sq"], dense.state[theirs]["exp_avg_sq"])


def test_rowwise_divides_by_the_rows_mean_square(device):
    ours, expected = twins(V, D, device=device)
    optimizer = LazyAdamW([ours], 0.1, (0.9, 0.8), 1e-3, 0.5, rowwise=True)
    expected, moment = expected.detach(), 0
    for step in range(1, 9):
        ours.grad = sparse_gradient(ours, torch.randint(V, (4,)))
        gradient = ours.grad.to_dense()
        moment = 0.8 * moment + 0.2 * gradient.square().mean(1, keepdim=True)
        expected = 0.95 * expected - 0.1 * gradient / ((moment / (1 - 0.8**step)).sqrt() + 1e-3)
        optimizer.step()
    optimizer.catch_up()
    assert_close(ours, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rowwise", [False, True])
def test_a_step_makes_nothing_of_size_v_and_rowwise_keeps_little(dtype, rowwise):
    table = twins(10_000, 32, dtype=dtype)[0]
    optimizer = LazyAdamW([table], max_grad_norm=0.1, rowwise=rowwise)
    table.grad = sparse_gradient(table, [5, 5, 9_000])
    optimizer.step()
    with Watch() as watch:
        optimizer.step()
    assert 0 < watch.largest <= 3 * 32
    held = sum(each.numel() for each in optimizer.state[table].values() if torch.is_tensor(each))
    assert (held == 3 * 10_000) == rowwise


def test_a_gradient_that_is_sparse_in_both_axes():
    ours, theirs = twins(V, D)
    index = torch.randint(D, (V - 2, 5))
    for table, optimizer in (ours, LazyAdamW([ours])), (theirs, AdamW([theirs], betas=NO_MOMENTUM)):
        table.gather(1, index, sparse_grad=table is ours).square().sum().backward()
        optimizer.step()
    assert_close(ours[:-2], theirs[:-2])


def test_a_tiny_decay_adds_up_in_float32():
    table = nn.Parameter(torch.ones(2, 1))
    optimizer = LazyAdamW([table], lr=1e-6, weight_decay=1e-2)
    table.grad = sparse_gradient(table, [0])
    for _ in range(300):
        optimizer.step()
    optimizer.catch_up()
    assert table[1].item() == pytest.approx(1 - 3e-6, abs=1e-7)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
class TestHalfPrecision:
    @pytest.mark.parametrize("sparse", [False, True])
    def test_is_the_float32_run_rounded(self, half, sparse, device):
        ours = nn.Parameter(torch.ones(V, D, dtype=half, device=device))
        wide = nn.Parameter(ours.detach().float())
        optimizers = [
            LazyAdamW([each], 1e-4, weight_decay=1, max_grad_norm=1e9) for each in (ours, wide)
        ]
        for _ in range(100):  # each update is far below half a unit in the last place
            gradient = sparse_gradient(ours, [0, 0, 1, 4]).abs()
            ours.grad = gradient if sparse else gradient.to_dense()
            wide.grad = ours.grad.float()
            for optimizer in optimizers:
                optimizer.step()
        for optimizer in optimizers:
            optimizer.catch_up()
        assert ours.max() < 0.995
        assert torch.equal(ours, wide.to(half))

    @pytest.mark.parametrize("start", [1.0, -1.0])
    def test_rowwise_is_right_on_average(self, half, start):
        table = nn.Parameter(torch.full((2, 20_000), start, dtype=half))
        optimizer = LazyAdamW([table], 1e-4, weight_decay=0, rowwise=True)
        table.grad = (torch.tensor([[1.0], [0.0]]) * torch.ones(20_000)).to(half).to_sparse(1)
        state = torch.get_rng_state()
        for _ in range(50):
            optimizer.step()
        # A step's variance is at most its size times the spacing. Five deviations: 6e-7.
        error = math.sqrt(50 * 1e-4 * torch.finfo(half).eps / 20_000)
        assert table[0].double().mean().item() == pytest.approx(start - 50e-4, abs=5 * error)
        assert (table[1] == start).all()
        assert torch.equal(state, torch.get_rng_state())

    def test_repeats_of_a_row_are_added_in_float32(self, half):
        table = nn.Embedding(2, 1, sparse=True, dtype=half)
        table(torch.zeros(70_000, dtype=torch.int64)).sum().backward()
        optimizer = LazyAdamW(table.parameters(), max_grad_norm=1)
        optimizer.step()
        assert optimizer.grad_norm == 70_000


class Model(nn.Module):
    def __init__(self, sparse=True):
        super().__init__()
        self.embedding, self.body = nn.Embedding(V, D, sparse=sparse), nn.Linear(D, D)
        self.head = SampledSoftmaxLoss(D, V, 2, sparse=sparse)
        self.head.weight = self.embedding.weight

    def forward(self, seed):
        generator = torch.Generator().manual_seed(seed)
        tokens, target = torch.randint(V, (2, 3), generator=generator)
        return self.head(self.body(self.embedding(tokens)), target, generator=generator)


def train(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        optimizer.param_groups[0]["lr"] = 0.1 / (1 + step)
        optimizer.step(lambda step=step: model(step).backward())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rowwise", [False, True])
@pytest.mark.parametrize("route", ["file", "memory", "deepcopy"])
def test_resuming_is_bit_for_bit(dtype, rowwise, route):
    model = Model().to(dtype)
    optimizer = LazyAdamW(model.parameters(), weight_decay=1, max_grad_norm=0.5, rowwise=rowwise)
    train(model, optimizer, range(5))
    resumed, other = copy.deepcopy((model, optimizer))
    if route != "deepcopy":
        other, state = LazyAdamW(resumed.parameters()), optimizer.state_dict()
        other.load_state_dict(through_a_file(state) if route == "file" else state)
    for pair in (model, optimizer), (resumed, other):
        train(*pair, range(5, 10))
        pair[1].catch_up()
    assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("rowwise", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flat", [False, True])
def test_a_group_marked_sparse_resumes_through_distributed_checkpoint(rowwise, flat, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import (
        StateDictOptions,
        get_state_dict,
        set_state_dict,
    )

    def make():
        model = Model()
        groups = [
            {"params": model.head.parameters(), "sparse": True},
            {"params": model.body.parameters()},
        ]
        return model, LazyAdamW(groups, weight_decay=1, rowwise=rowwise)

    first, second = make(), make()
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    train(*first, range(4))
    dcp.save(dict(enumerate(get_state_dict(*first, options=options))), checkpoint_id=tmp_path)
    state = dict(zip("01", get_state_dict(*second, options=options), strict=True))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        *second, model_state_dict=state["0"], optim_state_dict=state["1"], options=options
    )
    for pair in first, second:
        train(*pair, range(4, 8))
    assert_close(second[0].state_dict(), first[0].state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("rowwise", [False, True])
def test_it_takes_over_from_adamw_when_gradients_turn_sparse(rowwise):
    ours, theirs = twins(V, 1)
    dense, before = AdamW([theirs], 0.1, NO_MOMENTUM), AdamW([ours], 0.1, NO_MOMENTUM)
    ours.grad = theirs.grad = torch.randn_like(ours)
    dense.step()
    before.step()
    lazy = LazyAdamW([ours], max_grad_norm=math.inf, rowwise=rowwise)
    lazy.load_state_dict(before.state_dict())
    ours.grad = sparse_gradient(ours, [1, 2])
    theirs.grad = ours.grad.to_dense()
    dense.step()
    lazy.step()
    lazy.catch_up()
    assert_close(ours, theirs)
    assert lazy.grad_norm is not None


def test_accumulation_under_a_grad_scaler_equals_dense_training():
    sparse = Model().double()
    dense = copy.deepcopy(sparse)
    dense.head.sparse = dense.embedding.sparse = False
    lazy = LazyAdamW(sparse.parameters(), 0.1, NO_MOMENTUM, weight_decay=0, max_grad_norm=0.5)
    plain, scaler = (
        AdamW(dense.parameters(), 0.1, NO_MOMENTUM, weight_decay=0),
        torch.amp.GradScaler("cpu"),
    )
    for step in range(5):
        overflows = step == 2
        for part in range(3):
            scaler.scale(sparse(3 * step + part) * (math.inf if overflows else 1)).backward()
            dense(3 * step + part).backward()
        scaler.step(lazy)
        scaler.update()
        if not overflows:
            nn.utils.clip_grad_norm_(dense.parameters(), 0.5)
            plain.step()
        lazy.zero_grad()
        plain.zero_grad()
    assert scaler.get_scale() == 2**15
    assert_close(sparse.state_dict(), dense.state_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr must be"),
        ({"eps": math.nan}, "eps must be"),
        ({"weight_decay": "0.1"}, "weight_decay must be"),
        ({"betas": 0.9}, "betas must be a pair"),
        ({"betas": (0.9, 1.0)}, "betas must be at least 0 and below 1"),
        ({"max_grad_norm": 0}, "max_grad_norm must be positive"),
        ({"max_lag": -0.01}, "max_lag must be"),
        ({"max_lag": "1%"}, "max_lag must be"),
        ({"rowwise": "yes"}, "rowwise must be"),
    ],
)
def test_bad_options(options, message):
    for make in lambda p: LazyAdamW(p, **options), lambda p: LazyAdamW([{"params": p, **options}]):
        with pytest.raises((TypeError, ValueError), match=message):
            make(twins(2))


def test_a_refused_step_or_state_changes_nothing():
    body, table = twins(V, D)
    optimizer, before = LazyAdamW([body, table], lr=2, weight_decay=1), body.detach().clone()
    body.grad, table.grad = torch.ones_like(body), sparse_gradient(table, [0])
    with pytest.raises(ValueError, match=r"lr \* weight_decay must be at most 1"):
        optimizer.step()
    for other, shape, message in [
        (AdamW, (V, 2), r"shape \(12, 3\), got \(12, 2\)"),
        (torch.optim.Adagrad, (V, D), "must hold Adam's state"),
        (lambda p: AdamW(p, maximize=True), (V, D), "maximize must be False"),
    ]:
        foreign = other(parameters := twins(*shape))
        parameters[0].grad = torch.ones_like(parameters[0])
        foreign.step()
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(foreign.state_dict())
    assert torch.equal(body, before)
    assert optimizer.param_groups[0]["lr"] == 2
    assert not any(optimizer.state.values())


@pytest.mark.parametrize("rowwise", [False, True])
@pytest.mark.parametrize(
    "dtypes", [(torch.bfloat16, torch.float32), (torch.float32, torch.bfloat16)]
)
def test_a_run_resumes_in_another_dtype(rowwise, dtypes):
    model = Model().to(dtypes[0])
    optimizer = LazyAdamW(model.parameters(), rowwise=rowwise)
    train(model, optimizer, range(20, 25))
    resumed = copy.deepcopy(model).to(dtypes[1])
    other = LazyAdamW(resumed.parameters())
    other.load_state_dict(optimizer.state_dict())
    for pair in (model, optimizer), (resumed, other):
        train(*pair, range(25, 28))
        pair[1].catch_up()
    assert_close(resumed.float().state_dict(), model.float().state_dict(), rtol=0.03, atol=0.01)
    assert ("remainder" in other.state[resumed.head.bias]) == (dtypes[1] == torch.bfloat16)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rowwise", [False, True])
def test_an_infinite_weight_stays_so(dtype, rowwise):
    table = nn.Parameter(torch.full((2, 2), -math.inf, dtype=dtype))
    optimizer = LazyAdamW([table], rowwise=rowwise)
    table.grad = sparse_gradient(table, [0])
    for _ in range(2):
        optimizer.step()
        optimizer.catch_up()
    assert (table == -math.inf).all()


@pytest.mark.parametrize("sparse", [False, True])
def test_added_rows_go_on_as_if_they_had_had_no_gradient(sparse):
    ours, theirs = twins(V, D)
    ours.data = ours.data[:5].clone()
    lazy, dense = LazyAdamW([ours], 0.1, NO_MOMENTUM), AdamW([theirs], 0.1, NO_MOMENTUM)
    for step in range(6):
        if step == 3:
            ours.data = torch.cat([ours.data, theirs.data[5:]])
        gradient = sparse_gradient(ours, torch.randint(len(ours), (4,)))
        ours.grad = gradient if sparse else gradient.to_dense()
        theirs.grad = nn.functional.pad(gradient.to_dense(), (0, 0, 0, V - len(ours)))
        lazy.step()
        dense.step()
    lazy.catch_up()
    assert_close(ours, theirs)
    ours.data = ours.data[:5]
    with pytest.raises(ValueError, match="had 12 rows and now has 5"):
        lazy.catch_up() if sparse else lazy.state_dict()


@pytest.mark.parametrize("count", [8_191, 8_192, 20_000, 40_000])
def test_many_entries_add_up_on_either_side_of_the_padded_sort(count):
    ours, theirs = twins(V, D)
    ours.grad = sparse_gradient(ours, torch.randint(V, (count,)))
    theirs.grad = ours.grad.to_dense()
    lazy, dense = LazyAdamW([ours]), AdamW([theirs], betas=NO_MOMENTUM)
    lazy.step()
    dense.step()
    assert_close(ours, theirs)
    assert_close(lazy.state[ours]["exp_avg_sq"], dense.state[theirs]["exp_avg_sq"])
