import pytest

from examples.dirichlet_mixture import SIZES, main


def test_finds_the_clusters_and_saves_a_picture(tmp_path, capsys):
    path = tmp_path / "clusters.png"
    main(["--output", str(path), "--draws", "20", "--thin", "3", "--warmup", "150"])
    assert path.read_bytes().startswith(b"\x89PNG")
    found = [int(size) for size in capsys.readouterr().out.splitlines()[1].split()[2:]]
    assert found[:4] == pytest.approx(SIZES, abs=5)


def test_too_few_draws(capsys):
    with pytest.raises(SystemExit):
        main(["--draws", "3"])
    assert "at least 10" in capsys.readouterr().err
