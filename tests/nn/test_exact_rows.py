"""The oracles are the full loss written out, and the same sampled loss without exact rows."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.helpers.dispatch import Watch
from tests.helpers.losses import all_options, chosen_options, full_logits, full_loss
from tests.helpers.ranks import run_ranks
from torchsamp.nn import Candidates, SampledSoftmaxLoss, TowerSoftmaxLoss, UniformSampler

D, V, K, N = 4, 30, 8, 12


def make_head(exact_rows, **options):
    options = {"sampler": UniformSampler(V), "dtype": torch.float64} | options
    return SampledSoftmaxLoss(D, V, K, exact_rows=exact_rows, **options)


def padded_batch(dtype=torch.float64):
    target = torch.randint(V, (N,))
    target[[0, 5, 6]] = -100
    return torch.randn(N, D, dtype=dtype), target


def gradients(loss, head, *others, upstream=None):
    return torch.autograd.grad(loss, [*head.parameters(), *others], upstream)


@given(
    names=st.sets(st.sampled_from(sorted(all_options(1)))),
    reduction=st.sampled_from(["mean", "sum", "none"]),
    bias=st.booleans(),
    replacement=st.booleans(),
)
def test_with_every_row_each_class_gets_what_the_definition_says(
    names, reduction, bias, replacement
):
    options = chosen_options(sorted(names), V)
    head = make_head(N, bias=bias, reduction=reduction, **options)
    hidden, target = padded_batch()
    drawn = head.sampler.sample(K, target, replacement=replacement)
    table = [each for each in (head.weight, head.bias) if each is not None]
    others = [hidden.requires_grad_(), *(options[n] for n in names & {"temperature"})]
    ours, head.exact_rows = head(hidden, target, candidates=drawn), 0
    plain, upstream = head(hidden, target, candidates=drawn), torch.randn_like(ours)
    assert_close(ours, plain)

    def of(loss, leaves):
        return torch.autograd.grad(loss, leaves, upstream, retain_graph=True)

    assert_close(of(ours, others), of(plain, others))

    is_target = torch.isin(drawn.ids, target)
    sampled = of(plain, table)
    logits = full_logits(hidden, head.weight, head.bias, options, target)
    logits = logits.detach().where(torch.arange(V) == target[:, None], logits)
    as_negative = of(full_loss(logits, target, options, reduction), table)
    copies = torch.bincount(drawn.ids, minlength=V)
    for got, usual, exact in zip(of(ours, table), sampled, as_negative, strict=True):
        assert_close(got[copies == 0], (usual + exact)[copies == 0])
        for id_, log_count in zip(drawn.ids[~is_target], drawn.log_count[~is_target], strict=True):
            assert_close(got[id_], usual[id_] * log_count.double().exp() / copies[id_])


@pytest.mark.parametrize("names", [(), tuple(all_options(1))])
def test_with_every_class_drawn_the_gradient_is_exact(names):
    options = chosen_options(names, V)
    head, (hidden, target) = make_head(3, **options), padded_batch()
    head.num_samples = V
    full = full_loss(full_logits(hidden, head.weight, head.bias, options, target), target, options)
    assert_close(gradients(head(hidden, target), head), gradients(full, head))


@pytest.mark.parametrize("exact_rows", [2, 7])
def test_the_expectation_is_the_exact_gradient(exact_rows):
    # Each class has four twins and one of the five is drawn, so the sampled normaliser is exact.
    groups, draws = V // 5, 250
    head = make_head(exact_rows, reduction="none")
    for parameter in head.parameters():
        parameter.data = parameter.data[:groups].repeat_interleave(5, 0) * 3
    hidden, target = padded_batch()
    target[target >= 0] = 0  # whose twins are always drawn
    upstream = torch.rand(N, dtype=torch.float64)
    log_count = torch.tensor([1.0] * 5 + [0.2] * (groups - 1), dtype=torch.float64).log()

    def estimate():
        ids = torch.cat([torch.arange(5), torch.arange(5, V, 5) + torch.randint(5, (groups - 1,))])
        loss = head(hidden, target, candidates=Candidates(ids, log_count, torch.zeros(N)))
        return torch.column_stack(gradients(loss, head, upstream=upstream))

    estimates = torch.stack([estimate() for _ in range(draws)])
    full = full_loss(head.logits(hidden), target, {}, "none")
    error = estimates.mean(0) - torch.column_stack(gradients(full, head, upstream=upstream))
    assert (estimates != 0).all()
    assert (error.abs() <= 6.5 * estimates.std(0) / draws**0.5 + 1e-12).all()  # false alarm: 1e-6


def test_several_targets_are_all_left_out_of_their_row():
    head, hidden = make_head(N), torch.randn(N, D, dtype=torch.float64)
    target = torch.randint(10, (N, 3))
    target[::2, 2], target[1] = -100, -100
    drawn = Candidates(torch.arange(10, 14), torch.zeros(4), torch.zeros(N, 3))
    ours, head.exact_rows = gradients(head(hidden, target, candidates=drawn), head), 0
    usual, logits = gradients(head(hidden, target, candidates=drawn), head), head.logits(hidden)
    own = (target[..., None] == torch.arange(V)).any(1)
    exact = gradients(logits.detach().where(own, logits).logsumexp(1)[own.any(1)].mean(), head)
    assert_close(ours[0][:10], (usual[0] + exact[0])[:10])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"normalize": True, "softcap": 3.0}])
def test_a_device_and_half_precision_agree_with_float64(dtype, options, device):
    wide = make_head(N, **options).to(dtype).double()
    head, (hidden, target) = copy.deepcopy(wide).to(dtype).to(device), padded_batch(dtype)
    drawn = wide.sampler.sample(K, target)
    moved = Candidates(*(each.to(device) for each in drawn))
    ours = gradients(head(hidden.to(device), target.to(device), candidates=moved), head)
    expected = gradients(wide(hidden.double(), target, candidates=drawn), wide)
    assert {each.dtype for each in ours} == {dtype}
    tolerance = 1e-5 if dtype == torch.float32 else 0.01
    assert_close([each.cpu().double() for each in ours], expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("rows", [0, 3])
def test_a_batch_without_targets_gives_zeros(rows):
    head = make_head(2)
    loss = head(torch.randn(rows, D, dtype=torch.float64), torch.full((rows,), -100))
    assert not any(each.any() for each in gradients(loss, head))


@pytest.mark.parametrize("frozen", ["weight", "bias"])
def test_a_frozen_parameter_leaves_the_others_gradient_alone(frozen):
    head, batch = make_head(3), padded_batch()
    head(*batch, generator=torch.Generator().manual_seed(0)).backward()
    getattr(head, frozen).requires_grad_(False)
    other = head.bias if frozen == "weight" else head.weight
    loss = head(*batch, generator=torch.Generator().manual_seed(0))
    assert_close(torch.autograd.grad(loss, other)[0], other.grad)


def test_memory_is_bounded_however_many_rows_are_exact(monkeypatch):
    monkeypatch.setattr("torchsamp.nn._all_classes._exact._HELD_SCORES", 1)
    head = SampledSoftmaxLoss(D, 2000, K, exact_rows=64, sampler=UniformSampler(2000))
    with Watch() as watch:
        head(torch.randn(64, D), torch.randint(2000, (64,))).backward()
    assert watch.largest <= head.weight.numel()


class Model(nn.Module):
    def __init__(self, exact_rows=3, tied=True, **options):
        super().__init__()
        self.embedding, self.body = nn.Embedding(V, D), nn.Linear(D, D)
        self.head = SampledSoftmaxLoss(D, V, K, exact_rows=exact_rows, reduction="sum", **options)
        if tied:
            self.head.weight = self.embedding.weight

    def forward(self, tokens, target, generator=None):
        return self.head(self.body(self.embedding(tokens)), target, generator=generator)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("own_generator", [False, True])
def test_activation_checkpointing_repeats_the_rows(reentrant, own_generator):
    first, (hidden, target), results = Model().head, padded_batch(torch.float32), []
    for head in copy.deepcopy(first), first:
        torch.manual_seed(1)
        generator = torch.Generator().manual_seed(2) if own_generator else None

        def step(rows, head=head, generator=generator):
            return head(rows, target, generator=generator) * torch.rand(())

        rows = hidden.clone().requires_grad_()
        loss = checkpoint(step, rows, use_reentrant=reentrant) if head is first else step(rows)
        loss.backward()
        results.append([head.weight.grad, rows.grad, torch.rand(3, generator=generator)])
    assert_close(*results)


def test_accumulated_parts_add_up_to_the_whole_batch():
    head, (hidden, target) = make_head(N, reduction="sum"), padded_batch()
    ids, log_count, own = head.sampler.sample(K, target)
    whole = gradients(head(hidden, target, candidates=Candidates(ids, log_count, own)), head)
    for part in slice(5), slice(5, N):
        drawn = Candidates(ids, log_count, own[part])
        head(hidden[part], target[part], candidates=drawn).backward()
    assert_close([each.grad for each in head.parameters()], whole)


def test_a_resumed_run_equals_the_unbroken_one_and_a_generator_is_the_only_stream():
    def train(model, steps):
        for step in steps:
            generator = torch.Generator().manual_seed(step)
            model(*torch.randint(V, (2, N), generator=generator), generator).backward()
            torch.optim.SGD(model.parameters(), 0.1).step()
            model.zero_grad()

    model, resumed, state = Model(), Model(), torch.get_rng_state()
    train(model, range(3))
    resumed.load_state_dict(model.state_dict())
    for each in model, resumed:
        train(each, range(3, 6))
    assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler reads it at a break
def test_a_compiled_model_has_the_same_gradients_and_stops_compiling():
    torch.compiler.reset()
    model, graphs = Model(sampler=UniformSampler(V)), []
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    for step in range(5):
        batch, results, before = torch.randint(V, (2, N)), [], len(graphs)
        for each in compiled, model:
            torch.manual_seed(step)
            results.append(gradients(each(*batch), model))
        assert_close(*results)
        assert step < 2 or len(graphs) == before > 0


def compare_with_one_process(rank):
    from torch.distributed.fsdp import fully_shard

    for wrap, tied in (DistributedDataParallel, True), (fully_shard, True), (fully_shard, False):
        alone = copy.deepcopy(model := Model(N, tied))
        if not tied:
            fully_shard(model.head)  # which frees the table between forward and backward
        wrapped = wrap(model)
        for step in range(2):
            tokens, target = torch.randint(V, (2, N))
            target[7 if step else 10 :] = -100  # then rank 1 is all padding
            own = slice(7, N) if rank else slice(7)
            (2 * wrapped(tokens[own], target[own], torch.Generator().manual_seed(step))).backward()
            alone(tokens, target, torch.Generator().manual_seed(step)).backward()
            for ours, expected in zip(model.parameters(), alone.parameters(), strict=True):
                assert_close(getattr(ours.grad, "full_tensor", ours.grad.clone)(), expected.grad)


def test_ddp_and_fsdp_equal_one_process():
    run_ranks(compare_with_one_process)


def test_what_cannot_have_exact_rows_says_so():
    head, (hidden, target) = make_head(2), padded_batch()
    for value, error in (-1, ValueError), (True, TypeError), (2.5, TypeError):
        with pytest.raises(error, match="exact_rows must be"):
            head.exact_rows = value
    with pytest.raises(ValueError, match=r"exact_rows .* sparse"):
        make_head(2, sparse=True)
    each_row = head.sampler.sample(K, target, sample_shape=(N,))
    with pytest.raises(ValueError, match="negatives that all rows share"):
        head(hidden, target, candidates=each_row)
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(lambda rows: head(rows, target))(hidden)
    (gradient,) = torch.autograd.grad(head(hidden, target), head.weight, create_graph=True)
    with pytest.raises(NotImplementedError, match="exact_rows has no second derivative"):
        gradient.square().sum().backward()
    head.sparse = True
    with pytest.raises(ValueError, match=r"exact_rows .* sparse"):
        head(hidden, target)
    with pytest.raises(ValueError, match="exact_rows"):
        TowerSoftmaxLoss(nn.Embedding(V, D), D, V, K).exact_rows = 2


def test_weights_and_exclusions_reach_the_classes_that_were_not_drawn():
    head, hidden = make_head(N, label_smoothing=0.1), torch.randn(N, D, dtype=torch.float64)
    target = torch.randint(10, (N, 3))
    known = {"target_weights": torch.rand(N, 3), "exclude": torch.randint(V, (N, 9))}
    drawn = Candidates(torch.arange(5, 14), torch.zeros(9), torch.zeros(N, 3))
    ours = gradients(head(hidden, target, candidates=drawn, **known), head)
    with pytest.raises(ValueError, match="got hard_negatives"):
        head(hidden, target, hard_negatives=target)
    head.exact = True
    for got, exact in zip(ours, gradients(head(hidden, target, **known), head), strict=True):
        assert_close(got[14:], exact[14:])


def test_devices_that_lack_operations_have_them_too(limited):
    head = make_head(3, dtype=torch.bfloat16, device=limited)
    head(*(each.to(limited) for each in padded_batch(torch.bfloat16))).backward()
    assert head.weight.grad.cpu().any(1).all()
