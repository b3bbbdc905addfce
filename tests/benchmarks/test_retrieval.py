"""The retrieval benchmark, on made-up ratings."""

import random

import pytest
import torch
from sklearn.metrics import ndcg_score

from benchmarks.studies import retrieval

HEADER = "userId,movieId,rating,timestamp\n"
TEXT = HEADER + "7,30,4.0,200\n7,10,2.5,100\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        f"My ratings\n\n{TEXT.upper()},,,\n".encode(),
        b'timestamp, movieId, userId\n200,"30",7\n100, 10 ,7',
    ],
)
def test_reads_ratings_as_people_save_them(tmp_path, data):
    (tmp_path / "ratings.csv").write_bytes(data)
    assert retrieval.read_ratings(tmp_path) == [(7, 30, 200), (7, 10, 100)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "grouplens.org"),
        ("1,2,3,4\n", "must have a header"),
        (TEXT + "7,1,3\n", "line 4: timestamp must be a whole number"),
        (TEXT + "7,1,3,5,100\n", "line 4 has more cells"),
        (TEXT, "no user has the 5 ratings"),
    ],
)
def test_bad_ratings_name_the_cause(tmp_path, text, message):
    if text is not None:
        (tmp_path / "ratings.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        retrieval.main([str(tmp_path)])


def test_the_latest_fifth_is_held_out_and_tuning_never_sees_it():
    ratings = [(5, item, 100 - item) for item in range(10)] + [(5, 9, 500)]
    split = retrieval.split_by_time(ratings)
    assert split.train[:, 1].tolist() == [9, 8, 7, 6, 5, 4, 3, 2]
    assert split.test[:, 1].tolist() == [1, 0]
    tuning = retrieval.split_by_time(ratings, validate=True)
    assert torch.equal(torch.cat([tuning.train, tuning.test]), split.train)


def test_metrics_match_scikit_learn_and_skip_seen_items():
    scores, part = torch.randn(6, 60), torch.randint(4, (6, 60))
    part[0] = 0  # a user with nothing held out
    part[1, 20:] = 2  # and one with fewer than ten
    seen, relevant = part == 0, part == 1
    split = retrieval.Split(seen.nonzero(), relevant.nonzero(), 6, 60)
    quality = retrieval.evaluate(scores + 100 * seen, split)
    unseen, relevant = (scores - 100 * seen)[1:], relevant[1:]
    assert quality.ndcg == pytest.approx(ndcg_score(relevant, unseen, k=10), rel=1e-5)
    found = relevant & (unseen >= unseen.sort().values[:, [-10]])
    assert quality.recall == pytest.approx((found.sum(1) / relevant.sum(1)).mean().item())


def test_every_loss_learns_tastes_that_popularity_misses(tmp_path, capsys):
    draw = random.Random(0).sample
    lines = [
        f"{user},{item + user % 5 * 16},4.0,{time}\n"
        for user in range(50)
        for time, item in enumerate(draw(range(16), 10))
    ]
    (tmp_path / "ratings.csv").write_text(HEADER + "".join(lines))
    options = "--seeds 2 --steps 40 --batch-size 64 --num-samples 16 --width 8 --learning-rate 0.1"
    retrieval.main([str(tmp_path), *options.split()])
    *trained, popular = (line.split("|") for line in capsys.readouterr().out.splitlines()[4:])
    assert [row[1].strip() for row in trained] == list(retrieval.TITLES.values())
    assert all(float(row[2].split("±")[0]) > 0.8 for row in trained)
    assert float(popular[2]) < 0.3
