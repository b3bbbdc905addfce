"""Statistics of samples."""

from torchsamp.stats._correlation import kendall, pearson, spearman

__all__ = ["kendall", "pearson", "spearman"]
