"""processes/_gaussian."""

__all__: list[str] = []
