import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.laws import assert_pmf, assert_rates
from tests.helpers.orders import assert_sequences, sequence_law
from torchsamp.data import _blocks, _weighted, choice

either_way = pytest.mark.parametrize("replacement", [True, False])
either_form = pytest.mark.parametrize("form", ["weights", "logits"])


def given_as(form, weights):
    return {form: weights if form == "weights" else weights.log() + 7}


@pytest.fixture(params=[1, 2], ids=["single", "blocks"])
def block_size(request, monkeypatch):
    """Takes each route on few enough items to enumerate. The last block is a partial one."""
    monkeypatch.setattr(_weighted, "block_size", lambda *_: request.param)


@either_way
@either_form
@pytest.mark.usefixtures("block_size")
def test_the_law_of_each_row(form, replacement, device):
    rows = [[4, 1, 0, 2, 0.5, 0, 3], [0, 0, 1, 8, 1, 1, 2], [1, 2, 0, 0, 0, 0, 3]]
    # The last row has fewer blocks of positive weight than there are draws.
    for batch in rows[:2], rows[2:]:
        weights = given_as(form, torch.tensor(batch, dtype=torch.float32, device=device))
        draws = choice(**weights, num_draws=3, sample_shape=20_000, replacement=replacement).cpu()
        for row, drawn in zip(batch, draws.unbind(1), strict=True):
            assert_sequences(drawn, sequence_law(row, 3, replacement))


@either_way
@either_form
def test_many_long_rows_in_pieces(form, replacement, monkeypatch):
    monkeypatch.setattr(_blocks, "_PIECE", 1 << 14)
    monkeypatch.setattr(_weighted, "_WORK", 1 << 16)
    weights = torch.zeros(2, 203)
    weights[0, [0, 7, 8, 202]] = torch.tensor([1.0, 2, 3, 4])
    weights[1, [5, 100, 200, 201]] = torch.tensor([5.0, 1, 1, 2])
    rows = given_as(form, weights.half().expand(4000, 2, 203))
    exact = rows[form][0].double()
    exact = exact if form == "weights" else exact.exp()
    draws = choice(**rows, num_draws=2, replacement=replacement)
    for row, drawn in zip(exact.tolist(), draws.unbind(1), strict=True):
        assert_sequences(drawn, sequence_law(row, 2, replacement))


@either_way
@either_form
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_long_light_tail_keeps_its_share(dtype, form, replacement):
    """Each weight is below float32's rounding of the total, and the last ids are beyond 2^24."""
    size, is_log = 2**24 + 2**22, form == "logits"
    values = torch.full((size,), -17.0 if is_log else 2.0**-25, dtype=dtype)
    values[0] = 0 if is_log else 1
    tail = (size - 1) * (math.exp(-17) if is_log else 2.0**-25)
    draws = choice(**{form: values}, sample_shape=400, replacement=replacement)[:, 0]
    share = tail / (1 + tail)
    assert_rates(torch.stack([draws > 0, draws >= 2**24], 1), [share, share / 5])
    assert (draws[draws >= 2**24] % 2).any()


@pytest.mark.usefixtures("block_size")
@pytest.mark.parametrize(
    "values",
    [
        {"weights": torch.tensor([1e-40, 3e38, 3e-40, 0, 2e-40])},
        {"weights": [1e-300, 1e300, 3e-300, 0, 2e-300]},
        {"logits": [-5000, 0, math.log(3) - 5000, -math.inf, math.log(2) - 5000]},
    ],
)
def test_tiny_weights_keep_their_ratios_once_the_heavy_one_is_gone(values):
    draws = choice(**values, num_draws=3, sample_shape=5000, replacement=False)
    assert (draws[:, 0] == 1).all()
    assert_sequences(draws[:, 1:], sequence_law([1, 0, 3, 0, 2], 2, False))


@either_way
@pytest.mark.usefixtures("block_size")
def test_sums_that_overflow_and_logits_far_from_zero(replacement, device):
    lowest = torch.finfo(torch.float32).min
    for name, values, weights in [
        ("weights", [3e38, 3e38, 1.5e38], [2, 2, 1]),
        ("logits", [lowest] * 3, [1, 1, 1]),
        ("logits", [2.0**23, 2.0**23 + 1, 2.0**23], [1, math.e, 1]),
    ]:
        values = {name: torch.tensor(values, device=device)}
        draws = choice(**values, num_draws=2, sample_shape=5000, replacement=replacement)
        assert_sequences(draws.cpu(), sequence_law(weights, 2, replacement))


@pytest.mark.usefixtures("block_size")
def test_items_masked_by_the_lowest_float_come_last_in_random_order(device):
    lowest = torch.finfo(torch.float32).min
    logits = torch.tensor([lowest, 0, lowest, math.log(3), lowest, -math.inf], device=device)
    draws = choice(logits=logits, num_draws=4, sample_shape=5000, replacement=False).cpu()
    assert_sequences(draws, sequence_law([1e-30, 1, 1e-30, 3, 1e-30], 4, False))


@either_way
@pytest.mark.usefixtures("block_size")
def test_the_law_without_float64(replacement, mps):
    row = [4, 1, 0, 2, 0.5, 0, 3]
    for values in {"weights": row}, given_as("logits", torch.tensor(row, device=mps)):
        draws = choice(
            **values, num_draws=2, sample_shape=9000, replacement=replacement, device=mps
        )
        assert_sequences(draws.cpu(), sequence_law(row, 2, replacement))
    assert_pmf(choice(3 * 2**60, 3000, replacement=replacement, device=mps).cpu() % 6, [1 / 6] * 6)


def test_a_list_keeps_its_range_and_its_checks_without_float64(mps):
    draws = choice([1e-200, 1e100, 3e-200, 0], 2, 5000, replacement=False, device=mps)
    assert_sequences(draws.cpu(), {(1, 0): 0.25, (1, 2): 0.75})
    with pytest.raises(ValueError, match="weights must be finite and non-negative"):
        choice([1.0, -1.0], device=mps)


@pytest.mark.parametrize(
    ("size", "num_draws", "replacement"),
    [(3, 3, True), (4, 3, False), (4, 4, False), (9, 3, False), (13, 2, False), (5, 1, False)],
)
def test_equal_items(size, num_draws, replacement, device):
    draws = choice(size, num_draws, 40_000, replacement=replacement, device=device).cpu()
    assert_sequences(draws, sequence_law([1] * size, num_draws, replacement))


@either_way
@pytest.mark.parametrize("size", [3 * 2**29, 3 * 2**60, 2**62])
def test_a_huge_range_is_even_in_its_top_and_bottom_digits(size, replacement, device):
    draws = choice(size, 100, 200, replacement=replacement, device=device).cpu()
    assert_pmf(draws // -(-size // 6), [1 / 6] * 6)
    assert_pmf(draws % 6, [1 / 6] * 6)


@given(st.integers(0, 400), st.sampled_from([0, 1, 50, 1000, 10**5, 2**61]), st.integers(0, 30))
def test_distinct_items_are_distinct_and_in_range(num_draws, spare, count):
    draws = choice(num_draws + spare, num_draws, count, replacement=False)
    assert draws.shape == (count, num_draws)
    assert draws.is_contiguous()
    assert (draws.sort().values.diff() > 0).all()
    assert ((draws >= 0) & (draws < num_draws + spare)).all()


@either_form
@given(st.integers(1, 3000), st.floats(0, 1), st.floats(0, 30), st.integers(0, 12), st.booleans())
def test_no_zero_is_drawn_and_too_few_is_an_error(form, size, share, skew, num_draws, replacement):
    source = torch.Generator().manual_seed(size)
    noise = torch.rand(2, 3, size, generator=source)
    weights = (-skew * noise[0]).exp() * (noise[1] < share)
    weights[:, -1] = 1e-30

    def draw():
        values = given_as(form, weights)
        return choice(**values, num_draws=num_draws, sample_shape=2, replacement=replacement)

    if not replacement and num_draws > (fewest := weights.count_nonzero(1).min()):
        with pytest.raises(ValueError, match=f"positive weights .* a row with {fewest}$"):
            draw()
        return
    draws = draw()
    assert draws.is_contiguous()
    assert (weights.expand(2, 3, size).gather(2, draws) > 0).all()
    assert replacement or (draws.sort().values.diff() > 0).all()


@either_way
@pytest.mark.parametrize(
    "convert",
    [
        *(torch.Tensor.int, torch.Tensor.bool, torch.Tensor.numpy, torch.Tensor.tolist),
        lambda x: x.to(torch.uint16),
        lambda x: x.to(torch.float8_e4m3fn),
        lambda x: x.clone().requires_grad_(),
        lambda x: x.T.contiguous().T,
        lambda x: np.broadcast_to(x.numpy(), x.shape),  # read-only
        lambda x: x.flip(1).numpy()[:, ::-1],
        list,
    ],
)
def test_any_dtype_and_layout(convert, replacement):
    weights = (torch.rand(3, 500) < 0.5).float()
    before = weights.clone()
    expected, found = (
        choice(each, 4, replacement=replacement, generator=torch.Generator().manual_seed(0))
        for each in (weights, convert(weights))
    )
    assert torch.equal(found, expected)
    assert torch.equal(weights, before)


@either_way
def test_empty_requests_and_numbers_in_any_container(replacement):
    assert choice(torch.ones(0, 5), 2, 3, replacement=replacement).shape == (3, 0, 2)
    assert choice(torch.ones(2, 500), 0, replacement=replacement).shape == (2, 0)
    assert choice(0, 0, 3, replacement=replacement).shape == (3, 0)
    for one in np.int32(1), np.array(1), torch.tensor(1):
        assert choice(one, replacement=replacement).tolist() == [0]


def test_it_runs_inside_a_compiled_function():
    def draw(logits):
        return choice(logits=2 * logits, num_draws=2, replacement=False) + 1

    assert torch.compile(draw, backend="eager")(torch.tensor([0.0, 50, -50])).tolist() == [2, 1]


@either_way
@pytest.mark.parametrize("size", [3, 3000])
@pytest.mark.parametrize(
    ("name", "fill", "last", "message"),
    [
        ("weights", 1.0, -0.5, "weights must be finite and non-negative, got -0.5"),
        ("weights", 1.0, math.nan, "weights must be finite and non-negative, got nan"),
        ("weights", 1.0, math.inf, "weights must be finite and non-negative, got inf"),
        ("weights", 0.0, 0.0, "the largest of weights must be positive"),
        ("logits", 0.0, math.nan, "logits must be finite or -inf, got nan"),
        ("logits", 0.0, math.inf, "logits must be finite or -inf, got inf"),
        ("logits", -math.inf, -math.inf, "logits must have a finite entry in each row"),
    ],
)
def test_bad_values(name, fill, last, message, size, replacement):
    values = torch.tensor([[1.0] * size, [fill] * (size - 1) + [last]])
    with pytest.raises(ValueError, match=message):
        choice(**{name: values}, replacement=replacement)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "exactly one of weights, logits"),
        ({"weights": 3, "logits": [0.0]}, ValueError, "exactly one of weights, logits"),
        ({"weights": [1.0], "logits": True}, ValueError, "exactly one of weights, logits"),
        ({"logits": 3}, ValueError, "logits must have shape"),
        ({"weights": []}, ValueError, "weights must have shape"),
        ({"weights": 3.0}, TypeError, "number of items, must be an integer"),
        ({"weights": 0}, ValueError, "number of items, must be from 1"),
        ({"weights": 2**62 + 1}, ValueError, "number of items, must be from 1"),
        ({"weights": ["a"]}, TypeError, "weights must be real numbers"),
        ({"weights": 3, "num_draws": -1}, ValueError, "num_draws"),
        ({"weights": 3, "num_draws": 4, "replacement": False}, ValueError, "at most the number"),
        ({"weights": 3, "replacement": None}, TypeError, "replacement"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        choice(**arguments)
