"""Statistics of samples, and diagnostics of Markov chains."""

from torchsamp.stats._correlation import kendall, pearson, spearman
from torchsamp.stats._diagnostics import ess_bulk, ess_tail, mcse_mean, rhat

__all__ = ["ess_bulk", "ess_tail", "kendall", "mcse_mean", "pearson", "rhat", "spearman"]
