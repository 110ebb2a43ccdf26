"""What `covrage index` costs with the lite profile beside the release, and how far its vectors are from the release's.

python -m benchmarks.models.lite_index FOLDER [--threads N] [--keep DATA_DIR]
"""

import argparse
import asyncio
import tempfile
from pathlib import Path

from benchmarks.support.command_cost import measure
from benchmarks.support.figures import Figures
from benchmarks.support.released import COVRAGE, TODAY, released
from cascade.engine import Engine
from cascade.roles import Vector
from cascade.settings import Settings

_DOWNLOAD = "from cascade.models.lite.vocabulary import vocabulary; vocabulary()"


async def vectors(data: Path) -> dict[str, Vector]:
    async with Engine.open(Settings(data_dir=data)) as engine:
        clips, rows = await engine.clips()
    return {clip.id: row for clip, row in zip(clips, rows, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a hundred or more short clips; with few, starting up is most of it")
    parser.add_argument("--threads", type=int, default=1, help="of the image model")
    parser.add_argument("--keep", type=Path, metavar="DATA_DIR", help="a new folder to index into, and keep")
    given = parser.parse_args()
    index = *COVRAGE, "index", given.folder.absolute(), "--profile", "lite"
    TODAY.run("-c", _DOWNLOAD)
    with tempfile.TemporaryDirectory() as scratch, released() as release:
        folders = Path(scratch, "before"), (given.keep or Path(scratch, "now")).absolute()
        before, now = (
            measure(code, *index, env={"OMP_NUM_THREADS": given.threads, "COVRAGE_DATA_DIR": folder})
            for code, folder in zip((release, TODAY), folders, strict=True)
        )
        old, new = (asyncio.run(vectors(folder)) for folder in folders)
    # Only clips that both have are compared, since a long video may be split at other places.
    cosines = [float(old[clip] @ new[clip]) for clip in old.keys() & new.keys()]
    figures = Figures()
    figures.add("CPU time a clip with the release", before.cpu / len(old), "s")
    figures.add("CPU time a clip", now.cpu / len(new), "s")
    # One recorded run, on a processor with bfloat16 instructions, gave 0.45.
    figures.add("CPU time, over the release's", now.cpu / before.cpu, at_most=0.6, ceiling=0.57)
    figures.add("wall time, over the release's", now.wall / before.wall)
    figures.add(f"1 - cosine to the release's vector, the most of {len(cosines)} clips", 1 - min(cosines))
    figures.add("clips whose cosine is under 0.999", sum(not cosine >= 0.999 for cosine in cosines), ceiling=0)
    figures.add("peak memory", now.peak_bytes / 1e9, "GB", at_most=3)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
