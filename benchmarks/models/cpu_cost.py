"""What the cpu profile costs, with its real weights, beside other ways of running the same model.

python -m benchmarks.models.cpu_cost FOLDER [--siglip]
"""

import argparse
import asyncio
import io
import itertools
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from benchmarks.support.command_cost import measure
from benchmarks.support.figures import Figures
from benchmarks.support.released import COVRAGE, TODAY
from cascade.common.tasks import each
from cascade.engine import Engine
from cascade.footage import Images
from cascade.models.checking.samples import CAPTIONS, pan
from cascade.models.cpu.searches import TEXTS
from cascade.models.cpu.towers import QuantisedTowers, open_session
from cascade.models.siglip.checkpoint import MEASURED_WEIGHTS, locate
from cascade.queries import Query
from cascade.settings import Settings

_ROUNDS = 5
_FRAMES_A_CLIP = 4
_IDLE_SEARCHES, _PAUSE_SECONDS = 40, 0.2
# `covrage index` works on this many videos at once.
_ADDING = 4
# Recorded runs, on processors with VNNI, gave 0.39 to 0.40, 0.21 to 0.24, 0.95 to 1.16, 1.36 to 1.64, and 1.4 to 1.7.
_CEILINGS = {"frame": 0.49, "indexing": 0.3, "search": 1.4, "search from a file": 2.0, "while adding": 2.2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a hundred or more short clips; with few, starting up is most of it")
    parser.add_argument("--siglip", action="store_true", help="measure only a search beside indexing, under siglip")
    given, figures = parser.parse_args(), Figures()
    (_siglip if given.siglip else _cpu)(figures, sorted(given.folder.absolute().iterdir()))
    figures.exit_if_regressed()


def _cpu(figures: Figures, files: list[Path]) -> None:
    transformers_clip = _frames(figures, locate(Settings().siglip.model))
    with tempfile.TemporaryDirectory() as data:
        environment = {"COVRAGE_DATA_DIR": data, "COVRAGE_PROFILE": "cpu"}
        indexing = measure(TODAY, *COVRAGE, "index", files[0].parent, env=environment)
        figures.add("CPU time to index a clip", indexing.cpu / len(files), "s")
        over = indexing.cpu / len(files) / transformers_clip
        figures.add(
            f"that, over transformers' float32 on {_FRAMES_A_CLIP} frames",
            over,
            at_most=0.55,
            ceiling=_CEILINGS["indexing"],
        )
        figures.add("cores in use while indexing", indexing.cpu / indexing.wall)
        figures.add("peak memory of indexing", indexing.peak_bytes / 1e9, "GB")
        _from_the_shell(figures, files[0], environment)
        asyncio.run(_while_adding(figures, files, Settings(data_dir=Path(data), profile="cpu")))


def _siglip(figures: Figures, files: list[Path]) -> None:
    async def measured(settings: Settings) -> None:
        async with Engine.open(settings) as engine:
            await each(lambda file: engine.add(file, file.name), files, _ADDING)
        await _while_adding(figures, files, settings)

    with tempfile.TemporaryDirectory() as data:
        asyncio.run(measured(Settings(data_dir=Path(data), profile="siglip")))


def _frames(figures: Figures, folder: Path) -> float:
    """Compares a frame's cost in three runtimes, each on one thread. Returns transformers' cost for a clip."""
    import torch
    import transformers

    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    tower = transformers.AutoModel.from_pretrained(folder, dtype=torch.float32).vision_model.requires_grad_(False)
    processor = transformers.AutoImageProcessor.from_pretrained(folder, backend="pil")
    clips = [pan(name, 384, _FRAMES_A_CLIP).images for name in CAPTIONS]

    def pixels(images: Images) -> Any:
        return processor(images=[Image.fromarray(image) for image in images], return_tensors="pt")["pixel_values"]

    with io.BytesIO() as exported, warnings.catch_warnings(action="ignore"):
        torch.onnx.export(tower, (pixels(clips[0][:1]),), exported, input_names=["pixels"], dynamo=False)
        session = open_session(exported.getvalue())
    ours = QuantisedTowers(folder, MEASURED_WEIGHTS)
    runtimes: dict[str, Callable[[Images], object]] = {
        "transformers' float32": lambda clip: tower(pixels(clip)),
        "ONNX Runtime's float32": lambda clip: [session.run(None, {"pixels": it[None].numpy()}) for it in pixels(clip)],
        "the cpu profile": lambda clip: [ours.encode_image(image) for image in clip],
    }
    rounds = [[_cpu_seconds(run, clip) for run in runtimes.values()] for clip in clips * _ROUNDS]
    costs: list[float] = [statistics.median(column) for column in zip(*rounds, strict=True)]
    for name, cost in zip(runtimes, costs, strict=True):
        figures.add(f"CPU time a frame, {name}", cost / _FRAMES_A_CLIP, "s")
    figures.add("that, over ONNX Runtime's float32", costs[2] / costs[1], at_most=1, ceiling=_CEILINGS["frame"])
    return costs[0]


def _cpu_seconds(run: Callable[[Images], object], clip: Images) -> float:
    started = time.process_time()
    run(clip)
    return time.process_time() - started


def _from_the_shell(figures: Figures, source: Path, environment: dict[str, str]) -> None:
    edit = "--edit", "the same, but in snow"
    commands: dict[str, Sequence[object]] = {
        "`import torch`": ("-c", "import torch"),
        "a search by text": (*COVRAGE, "search", "a dog in the snow"),
        "a search by id": (*COVRAGE, "search", "--id", source.name, *edit),
        "a search from a file": (*COVRAGE, "search", "--video", source, *edit),
    }
    rounds = [[measure(TODAY, *it, env=environment).cpu for it in commands.values()] for _ in range(_ROUNDS)]
    torch, *searches = (statistics.median(column) for column in zip(*rounds, strict=True))
    figures.add("CPU time of `import torch`", torch, "s")
    for name, cost in zip(list(commands)[1:], searches, strict=True):
        ceiling = _CEILINGS["search from a file" if source in commands[name] else "search"]
        figures.add(f"{name} from the shell, over that", cost / torch, at_most=1.5, ceiling=ceiling)


async def _while_adding(figures: Figures, files: list[Path], settings: Settings) -> None:
    """Each text is new, so that none is answered from a cache. The videos go into the gallery that is searched."""
    texts = itertools.cycle(TEXTS.read_text("utf-8").splitlines())
    async with Engine.open(settings) as engine:
        idle = [await _search(engine, texts) for _ in range(_IDLE_SEARCHES)]
        again = files[::2]
        await each(lambda file: engine.remove(file.name), again)
        adding, busy = asyncio.create_task(each(lambda file: engine.add(file, file.name), again, _ADDING)), []
        while not adding.done():
            busy.append(await _search(engine, texts))
        await adding
    figures.add("a warm text search, median", statistics.median(idle), "s")
    figures.add("searches while videos were added", len(busy))
    slower = statistics.median(busy) / statistics.median(idle)
    figures.add("while videos are added, over that", slower, at_most=2, ceiling=_CEILINGS["while adding"])


async def _search(engine: Engine, texts: Iterator[str]) -> float:
    await asyncio.sleep(_PAUSE_SECONDS)
    started = time.perf_counter()
    await engine.search(Query(edit=next(texts)))
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
