import pytest
from scipy import stats

from examples.copula_tails import main
from tests.helpers.laws import assert_counts


def test_reports_joint_crashes_and_saves_a_picture(tmp_path, capsys):
    path, draws, level = tmp_path / "tails.png", 100_000, 0.02
    main(["--output", str(path), "--draws", str(draws), "--level", str(level)])
    assert path.read_bytes().startswith(b"\x89PNG")

    rows = capsys.readouterr().out.splitlines()[2:5]
    counts = [round(float(row.split()[-3].rstrip("%")) / 100 * draws) for row in rows]
    shape = [[1, 0.5**0.5], [0.5**0.5, 1]]
    expected = [
        stats.multivariate_normal(cov=shape).cdf([stats.norm.ppf(level)] * 2),
        stats.multivariate_t(shape=shape, df=4, seed=0).cdf([stats.t.ppf(level, 4)] * 2),
        (2 / level**2 - 1) ** -0.5,
    ]
    assert_counts(counts, draws, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--tau", "1"], "above 0 and below 1"), (["--output", "tails.txt"], "must end in .png")],
)
def test_bad_options(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err
