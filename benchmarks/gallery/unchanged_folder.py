"""`covrage index` on a large folder in which nothing has changed, on Milvus Lite.

python -m benchmarks.gallery.unchanged_folder [--files N]
"""

import argparse
import asyncio
import json
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.support.command_cost import cpu_of_children
from benchmarks.support.figures import Figures
from benchmarks.support.filling import record_of
from benchmarks.support.released import COVRAGE, TODAY
from benchmarks.support.synthetic import synthetic
from cascade.files.links import file_link
from cascade.format.settings_fit import recipe_of
from cascade.gallery.service.gallery_service import GalleryService
from cascade.milvus.collection import Collection
from cascade.milvus.connection import Milvus
from cascade.milvus.rows import Row, rows_of
from cascade.roles import Space
from cascade.settings import Settings
from cascade.storage.opening import open_store

DIMENSION = 1165
"""The length of the lite profile's vectors."""
_A_FOLDER = 1000


async def fill(settings: Settings, videos: Path, count: int) -> None:
    """Writes Milvus rows without records, and files that are not videos, so a run that read either would fail."""
    gallery_service = GalleryService(settings, open_store(settings))
    generation = await gallery_service.create("default", recipe_of(settings, Space(DIMENSION, {})))
    await gallery_service.counts(generation)
    await gallery_service.close()
    milvus = Milvus(settings)
    await milvus.take_folder()
    for first in range(0, count, _A_FOLDER):
        (folder := videos / f"day {first // _A_FOLDER}").mkdir(parents=True)
        rows: list[Row] = []
        for number, vector in enumerate(synthetic(first, min(_A_FOLDER, count - first), DIMENSION), first):
            (file := folder / f"{number}.mp4").write_bytes(b"0")
            link = file_link(file, file.stat().st_mtime_ns)
            record = record_of(str(file.relative_to(videos)), 1, {"tenth": number % 10})
            rows += rows_of(record.model_copy(update={"link": link}), vector[None])
        await Collection.of(milvus, generation.id).put(rows)
    await milvus.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100_000)
    count, figures = parser.parse_args().files, Figures()
    with TemporaryDirectory() as folder:
        settings = Settings(data_dir=Path(folder, "data"))
        asyncio.run(fill(settings, Path(folder, "videos"), count))
        started = time.perf_counter()
        report = TODAY.run(*COVRAGE, "index", f"{folder}/videos", "--json", env={"COVRAGE_DATA_DIR": settings.data_dir})
        seconds = time.perf_counter() - started
    figures.add("files found unchanged", json.loads(report)["unchanged"], floor=count)
    figures.add("CPU time of the command", cpu_of_children(), "s")
    figures.add("its time", seconds, "s", at_most=60)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
