"""The example and its benchmark, through their command lines."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks.studies import language_model as benchmark
from examples.command_line import run
from examples.language_model.__main__ import main
from tests.helpers.cpu import bfloat16_instructions


def results(output):
    """The last perplexity and the generated text."""
    return re.findall(r"perplexity.*", output)[-1], re.findall(r"Generated text.*", output)


def test_a_run_reports_perplexity_time_text_and_a_plot(small_run, tmp_path, capsys):
    main([*small_run, "--prompt", "W3 w4", "--plot", str(tmp_path / "loss.png")])
    output, progress = capsys.readouterr()
    assert "2,000 tokens, 40 types" in output
    assert re.search(r"perplexity at step 6: \d", output)
    assert re.search(r"ms with --loss sampled \(k = 8\), [\d.,]+ ms with full softmax", output)
    assert re.search(r"Generated text: w3 w4( w\d+){60}\n", output)
    assert "6/6" in progress
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_a_resumed_run_prints_the_same_result(small_run, tmp_path, capsys):
    main(small_run)
    expected = results(capsys.readouterr().out)
    saving = [*small_run, "--checkpoint", str(tmp_path / "run.pt")]
    main([*saving, "--steps", "3"])
    for _ in range(2):  # The second time there is nothing left to train.
        capsys.readouterr()
        main(saving)
        output = capsys.readouterr().out
        assert "Resumed" in output
        assert results(output) == expected
    with pytest.raises(ValueError, match="already at step 6"):
        main([*saving, "--steps", "3"])


def test_two_ranks_under_torchrun_train_as_one_process_does(small_run, tmp_path):
    arguments = [*small_run, "--batch-size", "5", "--checkpoint"]  # unequal shares
    main([*arguments, str(tmp_path / "one.pt")])
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    run = subprocess.run(
        [*torchrun, "-m", "examples.language_model", *arguments, str(tmp_path / "two.pt")],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Generated text") == 1
    one, two = (torch.load(tmp_path / name, weights_only=True) for name in ("one.pt", "two.pt"))
    assert two["losses"] == pytest.approx(one["losses"], rel=1e-5)
    torch.testing.assert_close(two["model"], one["model"], rtol=0, atol=1e-4)


def test_the_shortest_text_trains_with_the_default_sizes(tmp_path, capsys):
    (tmp_path / "text.txt").write_text("你好世界。" * 13, encoding="utf-16")
    main(["--data", str(tmp_path), "--steps", "2"])
    assert "(k = 5)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "empty"), (bytes(9), "binary"), (b"a b", "too short"), (b"a " * 99, "one distinct")],
    ids=["empty", "binary", "short", "constant"],
)
def test_unusable_text_ends_with_its_cause(tmp_path, data, cause):
    (tmp_path / "text").write_bytes(data)
    with pytest.raises(SystemExit, match=f"error: .*{cause}"):
        run(lambda: main(["--data", str(tmp_path / "text")]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--steps 0", "at least 1"),
        ("--seed -1", "at least 0"),
        ("--learning-rate nan", "finite number"),
        ("--device abacus", "cannot compute on 'abacus'"),
        ("--plot loss.txt", "must end in .png"),
        ("--plot absent/loss.png", "no folder"),
        ("--checkpoint absent/run.pt", "no folder"),
        ("--checkpoint .", "is a folder"),
        ("--loss full --target-ess 9", "needs --loss sampled"),
        ("--prompt zebra", "zebra"),
    ],
)
def test_bad_options_stop_before_training(small_run, capsys, arguments, cause):
    with pytest.raises(SystemExit) as stop:
        run(lambda: main([*small_run, *arguments.split()]))
    output, errors = capsys.readouterr()
    assert cause in errors + str(stop.value)
    assert "perplexity" not in output


def test_benchmark_merges_separate_runs(small_run, tmp_path, capsys):
    path, plot = tmp_path / "results.json", tmp_path / "curves.svg"
    arguments = [*small_run, "--results", str(path), "--points", "2"]
    benchmark.main([*arguments, "--loss", "sampled", "nce"])
    benchmark.main([*arguments, "--loss", "full"])
    curves = json.loads(path.read_text())["curves"]
    assert list(curves) == ["sampled", "nce", "full"]
    assert [point["step"] for point in curves["nce"]] == [3, 6]

    capsys.readouterr()
    benchmark.main(["--results", str(path), "--report-only", "--plot", str(plot)])
    assert f"| NCE | {curves['nce'][-1]['perplexity']:.1f} |" in capsys.readouterr().out
    assert "Sampled softmax" in plot.read_text(encoding="utf-8")
    with pytest.raises(ValueError, match=r"seed 0 \(now 1\)"):
        benchmark.main([*arguments, "--seed", "1"])


def test_benchmark_does_not_overwrite_other_files(small_run, text_file):
    with pytest.raises(ValueError, match="not a results file"):
        benchmark.main([*small_run, "--results", str(text_file)])


def test_benchmark_table_compares_with_full_softmax():
    table = benchmark.format_table(
        {
            "nce": [{"step": 1, "seconds": 2.0, "perplexity": 210.0}],
            "full": [{"step": 1, "seconds": 30.0, "perplexity": 200.0}],
        }
    )
    assert table.splitlines()[2:] == [
        "| Full softmax | 200.0 | - | 30.0 s | - |",
        "| NCE | 210.0 | +5.0% | 2.0 s | 15.0x |",
    ]


@pytest.mark.parametrize("loss", ["sampled", "full"])
def test_bfloat16_ends_near_float32(small_run, loss, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"amx_bf16": True}, raising=False)
    ends = []
    for flags in [], ["--bfloat16"]:
        path = tmp_path / f"{len(ends)}.pt"
        with bfloat16_instructions(True):
            main([*small_run, "--loss", loss, "--checkpoint", str(path), *flags])
        ends.append(torch.load(path)["losses"])
    assert ends[0] != ends[1]
    assert ends[0] == pytest.approx(ends[1], rel=0.01)


@pytest.mark.parametrize("is_old_torch", [False, True])
def test_bfloat16_is_refused_on_a_cpu_that_lacks_it(is_old_torch, small_run, monkeypatch, capsys):
    monkeypatch.setattr(torch.cpu, "get_capabilities", dict, raising=False)
    if is_old_torch:
        monkeypatch.delattr(torch.cpu, "get_capabilities")
        for name in "_is_avx512_bf16_supported", "_is_amx_tile_supported":
            monkeypatch.setattr(torch.cpu, name, lambda: False, raising=False)
    with pytest.raises(SystemExit):
        main([*small_run, "--bfloat16"])
    assert "AMX or AVX-512 BF16" in capsys.readouterr().err
