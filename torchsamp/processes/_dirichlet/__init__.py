"""processes/_dirichlet."""

__all__: list[str] = []
