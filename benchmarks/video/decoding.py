"""The CPU time of decoding, against decord and torchcodec: `python -m benchmarks.video.decoding [VIDEO ...]`.

Every side opens the file and gives the same frames, at each stage's size, as JPEG. All have one decoding thread.

The gain on even frames comes from skipping frames that no other frame refers to, which is half of them in our video
with B-frames. For ingestion, decord makes four passes: for the embedder, the probes, the reranker and the verifier. The
baselines are installed into `.tools/` on first use, and torchcodec runs on PyAV's FFmpeg.
"""

import asyncio
import sys
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from statistics import median

import av
import numpy as np

from benchmarks.support.figures import Figures
from benchmarks.support.meters import own_cpu_seconds
from benchmarks.support.patterns import pattern
from benchmarks.support.synthetic import InstantModel
from benchmarks.video.decoding_baselines import Pass, baselines, timed
from cascade.footage import FramePolicy, Images, View
from cascade.settings.video import Decoding
from cascade.video import Decoder, Sample, Scan, packs
from cascade.video.pictures import Painter, capped, draft_side
from cascade.video.reader import Reader
from cascade.video.selection import evenly, probe_count

FRAMES = FramePolicy()
ROUNDS = 3
EVEN_TARGET, INGESTION_TARGET = 1.5, 3.0
# Without B-frames an exact decoder can skip nothing, so all sides do the same work in FFmpeg.
NO_SKIPPING_TARGET = 0.95
# Only our own two videos have floors. Beside each is the range of the recorded runs.
FLOORS = {
    "B-frames: even frames, against decord": 1.35,  # 1.53 to 1.69
    "B-frames: even frames, against torchcodec": 1.3,  # 1.47 to 1.54
    "B-frames: ingestion, against decord": 4.1,  # 4.6 to 5.1
    "no B-frames: even frames, against decord": 0.85,  # 0.99 to 1.13
    "no B-frames: even frames, against torchcodec": 0.79,  # 0.90 to 1.01
    "no B-frames: ingestion, against decord": 3.0,  # 3.4 to 3.7
}


async def ours(decoder: Decoder, path: Path, views: Sequence[View]) -> tuple[float, Scan, Sample]:
    """The CPU time includes the worker process, and the messages to and from it."""
    started = own_cpu_seconds()
    scan = await decoder.scan(path)
    sample = await decoder.sample(scan, 0, scan.duration, views, FRAMES.probe, InstantModel())
    return own_cpu_seconds() - started, scan, sample


def stages(scan: Scan, sample: Sample) -> dict[str, Pass]:
    """Returns the frames that we chose for each stage. A description uses the reranker's, so it has no entry."""
    timeline, shape = scan.track.timeline, (scan.width, scan.height)

    def of(view: View) -> Pass:
        stamps = [timeline.stamp(time) for time in packs.unpack(sample.packs[view.pack]).times]
        return Pass(np.searchsorted(timeline.stamps, stamps).tolist(), capped(shape, view.size), True)

    probes = evenly(timeline.stamps, probe_count(scan.duration, len(timeline.stamps), FRAMES.probe))
    return {
        "embed": of(FRAMES.embed),
        "probe": Pass(probes, capped(shape, FRAMES.probe.size), False),
        "rerank": of(FRAMES.rerank),
        "verify": of(FRAMES.verify),
    }


def unlike_a_plain_decode(scan: Scan, numbers: list[int], pack: bytes) -> int:
    """Counts the frames that differ from a decode of every frame: at full size, or in the pack that was timed."""
    with av.open(str(scan.path)) as container:
        plain = [frame for number, frame in enumerate(container.decode(video=0)) if number in numbers]
    timeline, painter, size = scan.track.timeline, Painter(scan), FRAMES.embed.size
    with closing(Reader(scan, 1, lambda: None)) as reader:
        chosen = [frame for _, frame in reader.frames_at(timeline, timeline.stamps[numbers].tolist())]
        drafts = [painter.draft(frame, reader.pixel_aspect, draft_side(size)) for frame in plain]
    return sum(
        not np.array_equal(frame.to_ndarray(), wanted.to_ndarray())
        or packs.jpeg(painter.picture(draft, size)) not in pack
        for frame, wanted, draft in zip(chosen, plain, drafts, strict=True)
    )


def other_frames(theirs: Images, pack: bytes) -> int:
    """Counts a baseline's frames whose nearest match among ours is another frame. Scalers never agree exactly."""
    mine = packs.unpack(pack).images.astype(np.int16)
    distances = np.array([np.abs(mine - image).mean(axis=(1, 2, 3)) for image in theirs])
    return int((distances.diagonal() > distances.min(axis=1)).sum())


async def compare(figures: Figures, others: Executor, name: str, path: Path) -> None:
    decoder, seconds = Decoder(Decoding(workers=1)), defaultdict(list)
    try:
        _, scan, sample = await ours(decoder, path, FRAMES.views)
        passes, pack = stages(scan, sample), sample.packs[FRAMES.embed.pack]
        differing = unlike_a_plain_decode(scan, passes["embed"].numbers, pack)
        figures.add(f"{name}: frames unlike a plain decode", differing, ceiling=0)
        for library in ("torchcodec", "decord"):
            _, images = others.submit(timed, library, path, passes["embed"]).result()
            figures.add(f"{name}: frames that {library} chose differently", other_frames(images, pack), ceiling=0)
        for _ in range(ROUNDS):
            seconds["even frames, covrage"].append((await ours(decoder, path, [FRAMES.embed]))[0])
            seconds["even frames, torchcodec"].append(
                others.submit(timed, "torchcodec", path, passes["embed"]).result()[0]
            )
            by_stage = {stage: others.submit(timed, "decord", path, one).result()[0] for stage, one in passes.items()}
            seconds["even frames, decord"].append(by_stage["embed"])
            seconds["ingestion, covrage"].append((await ours(decoder, path, FRAMES.views))[0])
            seconds["ingestion, decord"].append(sum(by_stage.values()))
    finally:
        await decoder.close()

    for what, times in seconds.items():
        figures.add(f"{name}: {what}", median(times), "CPU s")
    with av.open(str(path)) as container:
        even_target = EVEN_TARGET if container.streams.video[0].codec_context.has_b_frames else NO_SKIPPING_TARGET
    for task, library, target in (
        ("even frames", "decord", even_target),
        ("even frames", "torchcodec", even_target),
        ("ingestion", "decord", INGESTION_TARGET),
    ):
        ratio = median(seconds[f"{task}, {library}"]) / median(seconds[f"{task}, covrage"])
        figure = f"{name}: {task}, against {library}"
        figures.add(figure, ratio, "x", at_least=target, floor=FLOORS.get(figure))


def main() -> None:
    videos = [(Path(file).name, Path(file)) for file in sys.argv[1:]] or [
        ("B-frames", pattern(1280, 720, 30, 15)),
        ("no B-frames", pattern(1280, 720, 30, 15, b_frames=0)),
    ]
    figures = Figures()
    with baselines() as others:
        for name, path in videos:
            asyncio.run(compare(figures, others, name, path))
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
