import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from examples.gaussian_process import main


def test_reports_the_maximisers_and_saves_a_picture(tmp_path, capsys):
    path = tmp_path / "paths.png"
    main(["--output", str(path), "--paths", "2000"])
    assert path.read_bytes().startswith(b"\x89PNG")

    times = np.linspace(0, 1, 401)
    oracle = GaussianProcessRegressor(kernels.RBF(0.3), optimizer=None)
    paths = oracle.fit([[0], [0.4], [1]], [-1, 1, 0]).sample_y(times[:, None], 5000)
    median = float(capsys.readouterr().out.splitlines()[4].split()[-2])
    assert abs((times[paths.argmax(0)] <= median).mean() - 0.5) < 0.08  # six standard errors
