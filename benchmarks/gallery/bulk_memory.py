"""The peak memory of a server and of a command while they pass on every match, or every vector. Linux only.

python -m benchmarks.gallery.bulk_memory
"""

import asyncio
import os
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.support.command_cost import measure
from benchmarks.support.figures import Figures
from benchmarks.support.filling import fill, record_of
from benchmarks.support.meters import fresh_process, peak_megabytes
from benchmarks.support.released import COVRAGE, TODAY
from benchmarks.support.synthetic import FLAT, InstantModel, add_growth, synthetic
from cascade.engine import Engine
from cascade.queries import Query
from cascade.settings import Settings
from serve.api import create_app
from serve.single.server import listening

_CLIPS, _CLIPS_A_VIDEO, _DIMENSION = 100_000, 100, 256
_EDIT = "1"
# Recorded runs gave 0.97 to 1.15 times the memory for ten times the rows.
_CEILING = 1.4


def main() -> None:
    # Arrow's allocator otherwise keeps 100 to 450 MB, by chance, of what loading a gallery has freed.
    os.environ["MIMALLOC_PURGE_DELAY"] = "0"
    figures, vectors = Figures(), synthetic(0, _CLIPS, _DIMENSION)
    similarities = vectors @ synthetic(int(_EDIT), 1, _DIMENSION)[0]
    with tempfile.TemporaryDirectory() as folder:
        settings, out = Settings(data_dir=Path(folder, "data"), profile="paper"), Path(folder, "out.parquet")
        for gallery, count in (("tenth", _CLIPS // 10), ("whole", _CLIPS)):
            videos = np.split(vectors[:count], count // _CLIPS_A_VIDEO)
            records = [record_of(f"video-{it}", _CLIPS_A_VIDEO, {"note": "n" * 200}) for it in range(len(videos))]
            asyncio.run(fill(settings, gallery, records, videos))
        matches = "search", _EDIT, "--all", "--gallery", "whole", "--min-similarity"
        cases: dict[str, list[tuple[str, ...]]] = {
            "matches": [(*matches, str(np.quantile(similarities, 0.9))), (*matches, "-1")],
            "vectors": [("vectors", "--gallery", gallery) for gallery in ("tenth", "whole")],
        }
        for name, commands in cases.items():
            peaks = []
            for command in commands:
                with fresh_process() as process:
                    peaks.append(process.submit(_peaks, settings, (*command, "--out", str(out))).result())
                figures.add(f"{name}: rows written", pq.read_metadata(out).num_rows)
            for who, (usual, tenfold) in zip(("server", "command"), zip(*peaks, strict=True), strict=True):
                add_growth(figures, f"{name}: peak memory of the {who}", "MB", usual, tenfold, FLAT, _CEILING)
    figures.exit_if_regressed()


def _peaks(settings: Settings, command: tuple[str, ...]) -> tuple[float, float]:
    """Serves one command, and returns the peak megabytes of this process and of the command's."""

    async def serve() -> tuple[float, float]:
        async with (
            Engine.open(settings, InstantModel(_DIMENSION)) as engine,
            listening(create_app(settings, engine), settings, "127.0.0.1", 0) as (url, _),
        ):
            # Milvus Lite holds a gallery in memory once it is used. Loading it has a peak that would hide any other.
            for gallery in ("tenth", "whole"):
                await engine.search(Query(edit=_EDIT), gallery=gallery)
            Path("/proc/self/clear_refs").write_text("5")
            cost = await asyncio.to_thread(measure, TODAY, *COVRAGE, *command, env={"COVRAGE_SERVER": url})
            return peak_megabytes(), cost.peak_bytes / 1e6

    return asyncio.run(serve())


if __name__ == "__main__":
    main()
