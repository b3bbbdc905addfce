"""Forward and backward with ``exact=True``."""

from benchmarks.harness.rows import Memory, Row, Speed
from benchmarks.topics import _heads as heads
from benchmarks.topics._heads import Size, exact

WIDE = Size(rows=1_024, features=256, classes=50_000, samples=50_000)
NARROW = Size(rows=1_024, features=64, classes=80_000, samples=80_000)


def rows_at(size: Size) -> list[Row]:
    name = f"d = {size.features}, V = {size.classes:,}"
    products = {"three matrix products": heads.matrix_products(size)}
    return [
        Speed(f"{name}, against its products", exact(size), products, at_most=1.2, budget=2),
        Speed(
            f"{name}, against torch", exact(size), heads.full_softmax(size), at_least=1, budget=2
        ),
    ]


TITLE = f"Exact training ({WIDE.rows:,} rows)"
ROWS: list[Row] = [
    *rows_at(WIDE),
    *rows_at(NARROW),
    Memory("Memory at d = 256", exact(WIDE), heads.full_softmax(WIDE)),
]
