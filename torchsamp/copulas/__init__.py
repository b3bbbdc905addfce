"""copulas."""

__all__: list[str] = []
