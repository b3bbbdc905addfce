"""graphs/_statistical."""

__all__: list[str] = []
