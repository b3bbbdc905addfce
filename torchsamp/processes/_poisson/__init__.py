"""processes/_poisson."""

__all__: list[str] = []
