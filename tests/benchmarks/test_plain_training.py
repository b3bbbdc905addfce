import math
import random
import re

import pytest

from benchmarks.studies.plain_training import best_rate, main


@pytest.mark.parametrize("start", [1 / 64, 0.25, 8])
def test_the_best_rate_is_found_from_either_side(start):
    assert best_rate(lambda rate: abs(math.log(rate / 0.25)), start) == 0.25


def test_both_trainings_learn_a_text(tmp_path, capsys):
    words = tmp_path / "words.txt"
    words.write_text(" ".join(random.Random(0).choices(["a b", "c d"], k=400)))
    sizes = ["--width", "8", "--context", "8", "--steps", "15", "--seeds", "1"]
    main(["--data", str(words), "--learning-rate", "0.1", *sizes])
    means = re.findall(r"AdamW` .* ([\d.]+) \|$", capsys.readouterr().out, re.M)
    assert len(means) == 2
    assert all(float(mean) < 2.5 for mean in means)  # untrained: 4; the best: about 1.4
