import math

import pytest
from scipy import stats

from examples.asian_option import main


def estimates(capsys, *arguments):
    main(["--paths", "200000", *arguments])
    rows = [row.split() for row in capsys.readouterr().out.splitlines()]
    return [(float(row[1]), float(row[-1])) for row in rows]


def test_monthly_average(capsys):
    (price, error), _ = estimates(capsys)
    assert 0 < error < 3e-4
    assert price == pytest.approx(0.0454, abs=5 * error)


def test_one_date_gives_black_scholes(capsys):
    (price, price_error), (delta, delta_error) = estimates(capsys, "--dates", "1")
    d1 = (math.log(1 / 1.1) + 0.05 + 0.3**2 / 2) / 0.3
    exact = stats.norm.cdf(d1) - 1.1 * math.exp(-0.05) * stats.norm.cdf(d1 - 0.3)
    assert price == pytest.approx(exact, abs=5 * price_error)
    assert delta == pytest.approx(stats.norm.cdf(d1), abs=5 * delta_error)


@pytest.mark.parametrize("arguments", [["--paths", "1"], ["--rate", "nan"]])
def test_bad_options(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]
