"""Each user's items in time order, read from a file or generated."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

from examples.decoding import read_text
from examples.recommender.tables import read_histories

logger = logging.getLogger(__name__)


def load_users(
    path: Path,
    *,
    columns: Sequence[str] | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    by_line: bool = False,
) -> list[list[int]]:
    """Read a table of user, item and time, or a file with a line for each user.

    Raises:
        ValueError: With the line and the remedy, if the file is neither or has a bad entry.
    """
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file, such as {path / 'ratings.csv'}")
    text = read_text(path, encoding)
    try:
        return _numbered(read_histories(text, columns, time_format, by_line))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def generate_users(
    num_users: int = 30_000, num_genres: int = 500, seed: int = 0
) -> list[list[int]]:
    """Users who each take 12 items from two genres of 40, in which some items are favourites."""
    generator, size, length = torch.Generator().manual_seed(seed), 40, 12
    tastes = torch.randint(num_genres, (num_users, 2), generator=generator)
    genres = tastes.gather(1, torch.randint(2, (num_users, length), generator=generator))
    popularity = (1 / torch.arange(1, size + 1)).expand(num_users, size)
    places = torch.multinomial(popularity, length, generator=generator)
    return _numbered((genres * size + places).tolist())


def _numbered(histories: Iterable[Sequence[object]]) -> list[list[int]]:
    """With items numbered from 0. Only new items are recommended, so repeats are dropped."""
    ids: dict[object, int] = {}
    users, repeats, too_short = [], 0, 0
    for history in histories:
        distinct = dict.fromkeys(history)
        repeats += len(history) - len(distinct)
        if len(distinct) < 2:
            too_short += 1
        else:
            users.append([ids.setdefault(item, len(ids)) for item in distinct])
    if not any(len(items) > 2 for items in users):
        raise ValueError("no user has three different items, which training and testing take")
    if repeats:
        logger.warning("Left out %d entries that repeat one of the user's earlier items", repeats)
    if too_short:
        logger.warning("Left out %d users who have fewer than two items", too_short)
    return users
