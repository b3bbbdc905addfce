import networkx as nx
import pytest

from examples.small_world import main


def test_paths_shorten_before_clustering_falls(tmp_path, capsys):
    path = tmp_path / "curve.png"
    main(["--output", str(path), "--nodes", "200", "--degree", "6", "--graphs", "4"])
    assert path.read_bytes().startswith(b"\x89PNG")

    lines = capsys.readouterr().out.splitlines()[1:-1]
    rows = {chance: values for chance, *values in (map(float, line.split()) for line in lines)}
    lattice = nx.watts_strogatz_graph(200, 6, 0)
    clustering, length = nx.transitivity(lattice), nx.average_shortest_path_length(lattice)
    assert rows[0] == pytest.approx([clustering, length], abs=1e-3)
    assert rows[0.1][0] > 0.6 * clustering
    assert rows[0.1][1] < 0.4 * length
    assert rows[1][0] < 0.1 * clustering


@pytest.mark.parametrize("degree", ["2", "5", "1000"])
def test_bad_degree(degree, capsys):
    with pytest.raises(SystemExit):
        main(["--degree", degree])
    assert "--degree must be even" in capsys.readouterr().err
