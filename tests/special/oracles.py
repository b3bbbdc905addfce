"""Reference values from mpmath, at 40 digits."""

import mpmath

mp = mpmath.mp.clone()
mp.dps = 40


def gamma_cdf(a, x):
    a, x = mp.mpf(a), mp.mpf(x)
    return mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)) * mp.hyp1f1(1, a + 1, x, maxterms=10**6)


def beta_cdf(a, b, x):
    a, b, x = mp.mpf(a), mp.mpf(b), mp.mpf(x)
    # The series has positive terms, and is short for x < 1/2 unless x is far above the mean.
    if x > 0.5:
        return 1 - beta_cdf(b, a, 1 - x)
    front = x**a * (1 - x) ** b / (a * mp.beta(a, b))
    return front * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6)


def student_t_cdf(df, x):
    df, x = mp.mpf(df), mp.mpf(x)
    if mp.isinf(df):
        return mp.ncdf(x)
    tail = beta_cdf(df / 2, 0.5, df / (df + x * x)) / 2
    return tail if x < 0 else 1 - tail


def log_bessel_i(order, x):
    return mp.log(mp.besseli(order, x, maxterms=10**6))


def partial(function, arguments, index):
    """The derivative in one argument, by a central difference far finer than float64."""
    value, step = mp.mpf(arguments[index]), mp.mpf("1e-12")
    above, below = (
        function(*arguments[:index], value * scale, *arguments[index + 1 :])
        for scale in (1 + step, 1 - step)
    )
    return (above - below) / (2 * step * value)
