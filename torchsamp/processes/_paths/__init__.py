"""processes/_paths."""

__all__: list[str] = []
