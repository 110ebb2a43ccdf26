"""Every row that is similar enough to a vector. Each row is compared, since a server's index would miss some."""

import json

import numpy as np

from cascade.milvus.collection import Collection, most_rows
from cascade.milvus.rows import HIT_FIELDS, Row
from cascade.roles import Vector

# This sorts before every key.
_START = "a"


async def similar_rows(
    collection: Collection, vector: Vector, least: float, expression: str, after: str | None
) -> tuple[list[Row], str | None]:
    """Returns those of one page's rows that reach the similarity `least`, and the next page's `after`, if any."""
    size = most_rows(["vector"])
    page = await collection.page(after or _START, size, ["vector"], expression)
    if not page:
        return [], None
    # `@` would wake BLAS's threads, which then spin.
    products = np.vecdot(np.array([row["vector"] for row in page], np.float32), vector).clip(-1, 1)
    passing = {row["key"]: product for row, product in zip(page, products.tolist(), strict=True) if product >= least}
    found = await collection.page(_START, len(passing), HIT_FIELDS, f"key in {json.dumps(list(passing))}")
    revisions = await collection.revisions(sorted({row["video"] for row in found}))
    current = [row for row in found if revisions.get(row["video"]) == row["revision"]]
    next_after = page[-1]["key"] if len(page) == size else None
    return [{**row, "similarity": passing[row["key"]]} for row in current], next_after
