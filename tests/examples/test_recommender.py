import json
import random
import re
from datetime import UTC, datetime

import pytest
import torch

from benchmarks.studies import convergence
from examples.recommender.__main__ import main, popularity_baseline
from examples.recommender.data import generate_users, load_users
from examples.recommender.model import PAD
from examples.recommender.training import Metrics, Settings, Trainer, split_windows

DAY = 86_400
# Out of order, with times of nine and ten digits, and days past the twelfth.
EVENTS = [
    ("a", "z", 20),
    ("b", "y", 3),
    ("a", "x", -40),
    ("b", "z", 50),
    ("a", "y", 1),
    ("b", "w", 2),
]
EXPECTED = [[0, 1, 2], [3, 1, 2]]


def table(header="user,item,time", row="{user},{item},{time}", clock=None):
    def time(days):
        seconds = 10**9 + DAY * days
        return seconds if clock is None else datetime.fromtimestamp(seconds, UTC).strftime(clock)

    rows = [row.format(user=user, item=item, time=time(days)) for user, item, days in EVENTS]
    return "\n".join([header, *rows]) + "\n"


def load(tmp_path, text, saved_as="utf-8", **options):
    (tmp_path / "data.csv").write_bytes(text.encode(saved_as))
    return load_users(tmp_path / "data.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table("userId,movieId,rating,timestamp", "{user},{item},4.5,{time}"),
        table(",Date, Product ID ,customer_id", '7,{time},"{item}, jr", {user}', "%Y-%m-%d"),
        table("Export, June\n\nuser;item;time", "{user};{item};{time},5;"),
        table("user_id:token\titem_id:token\ttimestamp:float", "{user}\t{item}\t{time}.0"),
        table("", "{user}::{item}::5::{time}"),
        table("", "{user} {item} {time}"),
        table(row='{user},{item},"{time:,}"'),
        table(clock="%Y-%m-%dT%H:%M:%SZ"),
        table(clock="%d/%m/%Y %H:%M"),
        table(clock="%m/%d/%Y %I:%M:%S %p"),
        table().replace("\n", "\r\n,,\r\n"),
        table().replace("\n", "\r"),
        table() + table(),
        "1 x y z\n2 w y z y\n",
        "1: [7, 8, 9]\n2: [5, 8, 9, 9]\n",
        "user\titems\n1\t7,8,9\n2\t5,8,9,9\n",
        "user,item\n1,7\n2,5\n1,8\n1,9\n2,8\n2,9\n",
        table("user|item|time|genres", "{user}|{item}|{time}|p,q,r,s"),
        table("user,item,time,genres", "{user},{item},{time},p;q;r"),
        table("user\titem\ttime\ttitle", '{user}\t{item}\t{time}\t"Heroes" (live)'),
        table(clock="%Y%m%d"),
        "1,x,y,z,,\n2,w,y,z,y,\n3,q,,,,\n",
    ],
)
@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, text, saved_as):
    assert load(tmp_path, text, saved_as) == EXPECTED


def test_columns_and_time_format_settle_what_is_unclear(tmp_path):
    text = table("when,who,what", "{time},{user},{item}", "%Hh %j of %Y")
    for columns in ["who", "what", "when"], ["2", "3", "1"]:
        assert load(tmp_path, text, columns=columns, time_format="%Hh %j of %Y") == EXPECTED


def test_an_exact_name_and_a_stated_layout_are_obeyed(tmp_path):
    text = table("user_id,product,product_id,time", "{user},?,{item},{time}")
    assert load(tmp_path, text, columns=["user_id", "product_id", "time"]) == EXPECTED
    assert load(tmp_path, "1 x y z\n2 w y z\n", by_line=True) == EXPECTED


def test_what_is_left_out_or_assumed_is_said(tmp_path, caplog):
    load(tmp_path, table("") + "a,x,5\nc,x,5\n")
    for notice in "no header", "1 entries that repeat", "1 users":
        assert notice in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("user,item,rating"), "no column for the time"),
        (table("p,q,r"), "no columns for user, item and time in line 1"),
        (table("user,item,date,time"), "date and time are two columns"),
        (table("user,item,time,user"), "two columns for 'user'"),
        (table() + "a,,5\n", "line 8 has no item"),
        (table() + "a,q,NaN\n", "line 8 has no time"),
        (table() + "a,q\n", "line 8 has 2 fields"),
        (table() + "a,q,r,5\n", "line 8 has 4 fields"),
        (table() + "a,q,soon\n", "line 8, 'soon', is not written like those above"),
        (table() + "a,9.78E+12,5\n", "a spreadsheet has rounded"),
        (table() + 'a,"q,5\nb,q,6\n', "line 8 opens a quote"),
        ("user,item,time\na,x,01/02/2024\na,y,02/01/2024\n", "can be read as %d/%m/%Y or as"),
        (table("order_id,buyer,sku,day", "{time},{user},{item},{time}"), "no columns for user"),
        (table("", "{time},{user},{item},5,{time}"), "pass --line-per-user"),
        (table("", "{user},{item},4.5"), "holds ratings, not times"),
        (table("user,item,order_date,time"), "date and time are two columns"),
        (table(clock="%d%m%Y"), "can be read as whole numbers or as %d%m%Y"),
        (table(clock="%y/%m/%d"), "can be read as %d/%m/%y or as %y/%m/%d"),
        (table("user,item,time,note", "{user},{item},{time},") + "a,q,7,5,\n", "line 8 has 5"),
        ('{"user": 1, "item": 2}\n', "looks like JSON"),
        ("user,item,time\n", "no rows under the header"),
        ("1 x y z\n2 x y\n3 q r s t u\n1 x w\n", "lines 1 and 4 are both of user '1'"),
        ("1 x y\n2 x\n", "no user has three different items"),
        (" \n", "is empty"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(tmp_path, text)


def test_windows_are_causal_and_hold_out_each_last_item():
    windows, held_out = split_windows([[1, 2, 3], [4, 5], list(range(10, 19))])
    assert windows[0].tolist() == [PAD] * 5 + [1, 2]
    assert windows[:, -1].tolist() == [2, *range(11, 18)]
    assert held_out.tolist() == [[PAD] * 4 + [1, 2, 3], [PAD] * 5 + [4, 5], list(range(12, 19))]


def test_metrics_by_hand():
    assert Metrics.of(torch.tensor([1, 3, 11, 20])) == pytest.approx(
        (1.5 / 4, 0.5, (1 + 1 / 3 + 1 / 11 + 1 / 20) / 4)
    )
    assert popularity_baseline([[0, 1, 2], [0, 3, 1], [0, 1, 3]]).mrr == pytest.approx(2.5 / 3)


def test_auto_ends_where_full_softmax_does_and_too_few_negatives_do_not():
    users, scores = generate_users(1500, 15), {}
    for head in "auto", "full", 1:
        trainer = Trainer(users, Settings(head, steps=200, batch_size=256, learning_rate=0.02))
        for _ in range(200):
            trainer.step()
        scores[head] = trainer.evaluate().ndcg
    assert scores["auto"] == pytest.approx(scores["full"], rel=0.06)
    # Three seeds gave 1.14 to 1.18 times the score of k = 1.
    assert scores["auto"] > 1.1 * max(scores[1], popularity_baseline(users).ndcg)


def test_the_command_and_its_benchmark(tmp_path, capsys):
    data, results, words = tmp_path / "shop.txt", tmp_path / "out.json", tmp_path / "words.txt"
    data.write_text(
        "".join(
            f"{n} {' '.join(map(str, items[n % 3 :]))}\n"
            for n, items in enumerate(generate_users(50, 3))
        )
    )
    words.write_text(" ".join(random.Random(0).choices("abcdef", k=400)))
    main(["--data", str(data), "--steps", "3"])
    assert re.search(r"50 users.*Trained model: +NDCG@10 0\.\d+", capsys.readouterr().out, re.S)
    arguments = [str(results), "--sequences", str(data), "--text", str(words), "--steps", "2"]
    convergence.main(arguments)
    convergence.main([*arguments, "--heads", "auto", "--plot", str(tmp_path / "curves.png")])
    assert len(json.loads(results.read_text())["runs"]) == 4
    # So few classes are all drawn, so the heads agree.
    assert re.search(r"words, Perplexity \| auto \| 6 .* [+-]0\.0% ", capsys.readouterr().out)
    stored = results.read_bytes()
    convergence.main([*arguments, "--step-times"])
    assert re.search(r"words \| 6 \| \d+ ms \| \d+ ms", capsys.readouterr().out)
    assert results.read_bytes() == stored
    with pytest.raises(ValueError, match="different numbers of steps"):
        convergence.main([*arguments[:-1], "3", "--heads", "auto"])
