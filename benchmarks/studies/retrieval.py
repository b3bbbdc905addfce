"""Recall@10 and NDCG@10 of one two-tower model, trained with each softmax loss.

    python -m benchmarks.studies.retrieval ml-latest-small

The data is MovieLens, by GroupLens Research (Harper and Konstan 2015). Download and unzip
ml-latest-small from https://grouplens.org/datasets/movielens/, and read its licence there.

Every rating counts as an interaction, and each user's latest fifth is held out. For a given seed,
all losses share the initial model, the batches and the optimiser. All items are ranked, apart from
those that the user has in the training part.
"""

import argparse
import csv
import io
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchsamp as ts
from examples.command_line import positive_float, positive_int, run
from examples.decoding import read_text

CUTOFF = 10
HELD_OUT_PART = 5
COLUMNS = ("userId", "movieId", "timestamp")
TITLES = {
    "full": "Full softmax",
    "sampled": "Sampled softmax",
    "corrected": "In-batch, corrected",
    "uncorrected": "In-batch, uncorrected",
    "mixed": "In-batch and sampled, corrected",
}


@dataclass(frozen=True)
class Settings:
    steps: int = 300
    batch_size: int = 1024
    width: int = 32
    num_samples: int = 512
    learning_rate: float = 0.03
    weight_decay: float = 0.5


class Split(NamedTuple):
    train: Tensor  # (n, 2): user, item
    test: Tensor
    num_users: int
    num_items: int


class Quality(NamedTuple):
    recall: float
    ndcg: float


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    settings = Settings(**{field.name: getattr(options, field.name) for field in fields(Settings)})
    split = split_by_time(read_ratings(options.data, options.encoding), options.validate)
    results = {
        loss: [
            evaluate(train(loss, split, settings, seed), split)
            for seed in tqdm(range(options.seeds), desc=TITLES[loss], disable=None)
        ]
        for loss in options.loss
    }
    print(format_report(results, split, settings))


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.studies.retrieval",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("data", type=Path, help="MovieLens's ratings.csv, or the folder that holds it")
    add("--encoding", help="of a file that is not UTF-8 and has no byte-order mark")
    add("--loss", nargs="+", choices=TITLES, default=list(TITLES), help="default: all")
    add("--seeds", type=positive_int, default=5, help="runs per loss (default: 5)")
    add("--validate", action="store_true", help="for tuning: drop the test part and split again")
    for field in fields(Settings):
        kind = positive_int if field.type is int else positive_float
        flag = "--" + field.name.replace("_", "-")
        add(flag, type=kind, default=field.default, help="default: %(default)s")
    return parser.parse_args(arguments)


def read_ratings(path: Path, encoding: str | None = None) -> list[tuple[int, ...]]:
    """The user, item and time of each rating."""
    path = path / "ratings.csv" if path.is_dir() else path
    if not path.exists():
        raise ValueError(
            f"{path} does not exist; get ml-latest-small from "
            "https://grouplens.org/datasets/movielens/"
        )
    text = read_text(path, encoding)
    rows = csv.reader(io.StringIO(text, newline=None), delimiter=max(",;\t|", key=text.count))
    try:
        lines = [(rows.line_num, [cell.strip() for cell in row]) for row in rows]
    except csv.Error as error:
        raise ValueError(f"{path}, line {rows.line_num}: {error}") from None
    filled = (line for line in lines if any(line[1]))
    wanted = [name.lower() for name in COLUMNS]
    headers = ([cell.lower() for cell in cells] for _, cells in filled)
    header = next((names for names in headers if set(wanted) <= set(names)), None)
    if header is None:
        raise ValueError(f"{path} must have a header with the columns {', '.join(COLUMNS)}")
    places = [header.index(name) for name in wanted]
    ratings = []
    for number, cells in filled:
        if any(cells[len(header) :]):
            raise ValueError(f"{path}, line {number} has more cells than the header")
        values = [cells[place] if place < len(cells) else "" for place in places]
        for name, value in zip(COLUMNS, values, strict=True):
            if not value.isdecimal():
                raise ValueError(
                    f"{path}, line {number}: {name} must be a whole number, got {value!r}"
                )
        ratings.append(tuple(map(int, values)))
    return ratings


def split_by_time(ratings: Sequence[tuple[int, ...]], validate: bool = False) -> Split:
    """Hold out the latest items of each user. An item rated twice counts the first time."""
    item_ids = {item: index for index, item in enumerate(sorted({row[1] for row in ratings}))}
    histories: dict[int, list[int]] = {}
    for user, _, item in sorted((user, time, item) for user, item, time in ratings):
        histories.setdefault(user, []).append(item_ids[item])
    earlier, later = [], []
    for user, history in enumerate(histories.values()):
        pairs = [(user, item) for item in dict.fromkeys(history)]
        if validate:
            pairs = pairs[: len(pairs) - len(pairs) // HELD_OUT_PART]
        cut = len(pairs) - len(pairs) // HELD_OUT_PART
        earlier += pairs[:cut]
        later += pairs[cut:]
    if not later:
        raise ValueError(f"no user has the {HELD_OUT_PART} ratings that holding one out takes")
    return Split(torch.tensor(earlier), torch.tensor(later), len(histories), len(item_ids))


def make_loss(
    name: str, users: nn.Embedding, items: nn.Embedding, num_samples: int
) -> Callable[[Tensor, Tensor], Tensor]:
    """The named loss, as a function of user ids and item ids."""
    num_items, width = items.weight.shape
    num_samples = min(num_samples, num_items)
    head = ts.nn.SampledSoftmaxLoss(width, num_items, num_samples, bias=False)
    head.weight = items.weight  # type: ignore[assignment]
    in_batch = ts.nn.InBatchSoftmaxLoss(num_items, correction=name != "uncorrected")
    uniform = ts.nn.UniformSampler(num_items)

    def full(user: Tensor, item: Tensor) -> Tensor:
        distinct, row = user.unique(return_inverse=True)  # A user's rows share one softmax.
        return -(users(distinct) @ items.weight.T).log_softmax(1)[row, item].mean()

    def sampled(user: Tensor, item: Tensor) -> Tensor:
        return head(users(user), item)

    def batch_only(user: Tensor, item: Tensor) -> Tensor:
        return in_batch(users(user), items(item), item)

    def mixed(user: Tensor, item: Tensor) -> Tensor:
        extra = uniform.sample(num_samples, item)
        return in_batch(
            users(user), items(item), item, negatives=items(extra.ids), candidates=extra
        )

    return {"full": full, "sampled": sampled, "mixed": mixed}.get(name, batch_only)


def batches(pairs: Tensor, size: int, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(seed)  # Not the stream that the losses draw from.
    while True:
        shuffled = pairs[torch.randperm(len(pairs), generator=generator)]
        yield from shuffled.split(size)[: max(1, len(pairs) // size)]


def train(loss_name: str, split: Split, settings: Settings, seed: int) -> Tensor:
    """Fit a vector to each user and item, and return the (users, items) scores."""
    torch.manual_seed(seed)
    users = nn.Embedding(split.num_users, settings.width)
    items = nn.Embedding(split.num_items, settings.width)
    parameters = [nn.init.normal_(tower.weight, std=0.1) for tower in (users, items)]
    optimizer = torch.optim.AdamW(
        parameters, settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, settings.steps)
    loss = make_loss(loss_name, users, items, settings.num_samples)
    stream = batches(split.train, settings.batch_size, seed)
    for _ in range(settings.steps):
        optimizer.zero_grad()
        loss(*next(stream).T).backward()
        optimizer.step()
        schedule.step()
    return (users.weight @ items.weight.T).detach()


def evaluate(scores: Tensor, split: Split) -> Quality:
    """Averages over the users with held-out items. Recall is the share of those in the top 10."""
    relevant = torch.zeros(scores.shape, dtype=torch.bool)
    relevant[split.test.unbind(1)] = True
    unseen = scores.index_put(split.train.unbind(1), torch.tensor(-torch.inf))
    hits = relevant.gather(1, unseen.topk(min(CUTOFF, split.num_items)).indices).float()
    num_relevant = relevant.sum(1)
    hits, num_relevant = hits[num_relevant > 0], num_relevant[num_relevant > 0]
    discount = 1 / torch.arange(2, hits.shape[1] + 2).log2()
    ideal = discount.cumsum(0)[num_relevant.clamp(max=CUTOFF) - 1]
    return Quality(
        (hits.sum(1) / num_relevant).mean().item(), (hits @ discount / ideal).mean().item()
    )


def mean_and_spread(values: Sequence[float], form: str = ".4f") -> str:
    mean = format(statistics.mean(values), form)
    return mean if len(values) == 1 else f"{mean} ± {statistics.stdev(values):{form.lstrip('+')}}"


def format_report(results: dict[str, list[Quality]], split: Split, settings: Settings) -> str:
    popularity = split.train[:, 1].bincount(minlength=split.num_items).float()
    baseline = evaluate(popularity.expand(split.num_users, -1), split)
    lines = [
        f"{split.num_users:,} users, {split.num_items:,} items, {len(split.train):,} ratings to "
        f"train on and {len(split.test):,} held out. {settings.steps} steps of "
        f"{settings.batch_size:,} rows, d = {settings.width}, "
        f"k = {min(settings.num_samples, split.num_items)}. "
        f"Mean ± standard deviation over {len(next(iter(results.values())))} seeds.",
        "",
        f"| Loss | Recall@{CUTOFF} | NDCG@{CUTOFF} | NDCG against full softmax, same seed |",
        "|---|--:|--:|--:|",
    ]
    full = [each.ndcg for each in results.get("full", [])]
    for loss, runs in results.items():
        recall, ndcg = zip(*runs, strict=True)
        gap = "-"
        if loss != "full" and full and all(full):
            gap = mean_and_spread([a / b - 1 for a, b in zip(ndcg, full, strict=True)], "+.1%")
        lines.append(
            f"| {TITLES[loss]} | {mean_and_spread(recall)} | {mean_and_spread(ndcg)} | {gap} |"
        )
    lines.append(f"| Most popular, untrained | {baseline.recall:.4f} | {baseline.ndcg:.4f} | - |")
    return "\n".join(lines)


if __name__ == "__main__":
    run(main)
