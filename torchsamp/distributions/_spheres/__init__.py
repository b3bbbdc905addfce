"""Laws on spheres, balls and simplices."""

__all__: list[str] = []
