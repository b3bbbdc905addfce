import pytest
import torch

from examples.random_matrices import EDGES, main, marchenko_pastur


def test_only_haar_angles_are_uniform_and_a_picture_is_saved(tmp_path, capsys):
    path = tmp_path / "matrices.png"
    main(["--output", str(path), "--size", "20", "--draws", "200"])
    assert path.read_bytes().startswith(b"\x89PNG")
    lines = capsys.readouterr().out.splitlines()[:3]
    raw, haar, inside = (float(line.split()[-1].rstrip("%")) for line in lines)
    assert raw < 20
    assert haar == pytest.approx(25, abs=2)
    assert inside > 97


def test_marchenko_pastur_has_mass_and_mean_one():
    x = torch.linspace(*EDGES, 2000)
    for power in (0, 1):
        assert torch.trapezoid(x**power * marchenko_pastur(x), x) == pytest.approx(1, abs=1e-3)
