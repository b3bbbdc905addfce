import numpy as np

from examples.bayesian_network import main


def test_the_bands_hold_the_truth_at_the_data_and_widen_beyond(tmp_path, capsys):
    path = tmp_path / "bands.png"
    main(["--output", str(path), "--steps", "30"])
    assert path.read_bytes().startswith(b"\x89PNG")
    x, low, _, high = np.loadtxt(capsys.readouterr().out.splitlines()[2:9]).T
    near, far = np.abs(x) == 1, np.abs(x) == 3
    assert ((low < np.sin(2 * x)) & (np.sin(2 * x) < high))[near].all()
    assert (high - low)[far].min() > 2 * (high - low)[near].max()
