"""Train a next-item recommender, and rank each user's last item among all that are new to them."""

import argparse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import torch
from tqdm import trange

from examples.command_line import (
    available_device,
    non_negative_int,
    positive_float,
    positive_int,
    run,
    word_or_positive_int,
)
from examples.recommender.data import generate_users, load_users
from examples.recommender.training import Metrics, Settings, Trainer


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    if options.data is None:
        users = generate_users()
    else:
        users = load_users(
            options.data,
            columns=options.columns,
            time_format=options.time_format,
            encoding=options.encoding,
            by_line=options.line_per_user,
        )
    settings = Settings(
        options.head, options.steps, options.batch_size, options.learning_rate, options.seed
    )
    trainer = Trainer(users, settings, options.device)
    head = trainer.model.head
    print(
        f"{options.data or 'Generated data'}: {len(users):,} users, {head.num_classes:,} items, "
        f"{len(trainer.windows):,} training examples"
    )
    print(f"Most popular first: {popularity_baseline(users)}")

    bar = trange(settings.steps, unit="step", mininterval=0.5)
    for _ in bar:
        loss = trainer.step()
        bar.set_postfix_str(
            f"loss {loss:.3f}, k {'all' if head.exact else head.num_samples}", False
        )
    print(f"Trained model:      {trainer.evaluate()}")
    print(f"Training took {sum(trainer.step_seconds):,.1f} s")
    if not head.exact:
        print(f"Sampling error at k = {head.num_samples:,}: {trainer.sampling_error():.3f}")


def popularity_baseline(users: list[list[int]]) -> Metrics:
    """What recommending the same items to everyone scores, less those that a user has had."""
    counts = Counter(item for items in users for item in items[:-1])
    order = sorted(range(max(map(max, users)) + 1), key=lambda item: -counts[item])
    place = {item: index for index, item in enumerate(order, 1)}
    ranks = [
        place[items[-1]] - sum(place[item] < place[items[-1]] for item in items) for items in users
    ]
    return Metrics.of(torch.tensor(ranks))


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m examples.recommender", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="a table of user, item and time, or a line for each user")
    add("--columns", nargs=3, metavar=("USER", "ITEM", "TIME"), help="names, or numbers from 1")
    add("--line-per-user", action="store_true", help="needed if all lines are equally long")
    add("--time-format", help="as for strptime, such as '%%d/%%m/%%Y %%H:%%M'")
    add("--encoding", help="of a file that is not UTF-8 and has no byte-order mark")
    for flag, kind, default, meaning in [
        ("--head", word_or_positive_int("auto", "full"), "auto", "auto, full, or k negatives"),
        ("--steps", positive_int, Settings.steps, "training steps"),
        ("--batch-size", positive_int, Settings.batch_size, "examples per step"),
        ("--learning-rate", positive_float, Settings.learning_rate, "it falls linearly to 0"),
        ("--seed", non_negative_int, Settings.seed, "of weights, batches and negatives"),
        ("--device", available_device, "cpu", "where to train"),
    ]:
        add(flag, type=kind, default=default, help=f"{meaning} (default: {default})")
    return parser.parse_args(arguments)


if __name__ == "__main__":
    run(main)
