"""Special functions that ``torch.special`` lacks, differentiable in every argument."""

from torchsamp.special._bessel import log_bessel_i
from torchsamp.special._cdfs import (
    betainc,
    betaincinv,
    gammainc,
    gammaincinv,
    normal_cdf,
    student_t_cdf,
    student_t_icdf,
)

__all__ = [
    "betainc",
    "betaincinv",
    "gammainc",
    "gammaincinv",
    "log_bessel_i",
    "normal_cdf",
    "student_t_cdf",
    "student_t_icdf",
]
