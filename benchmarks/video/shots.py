"""How well and how cheaply shots are found, and how well a text search then finds one.

The reels are joined from the `clips` of TEST_DATA_DIR. Another seed gives other reels. Our detector was developed on
those clips, and the texts that are searched for are model-labelled. The other detector is PySceneDetect's.
"""

import argparse
import asyncio
import hashlib
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import pairwise
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import covrage
from benchmarks.support.figures import Figures
from benchmarks.support.meters import fresh_process, own_cpu_seconds
from benchmarks.video.reels.baseline import adaptive_detector
from benchmarks.video.reels.joining import Reel, Shot
from benchmarks.video.reels.subjects import EDITED, SUBJECTS
from cascade.settings.video import Decoding, Lengths
from cascade.video import Decoder
from tests.support.components import TOOLS, outside_data

SHOTS = 30
TARGETS = {"cuts": 0.95, "gradual changes": 0.8}
CPU_SHARE, OVERLAP = 0.5, 0.6
# The costliest reel took 0.36 to 0.51 of the other detector's time in recorded runs.
CPU_CEILING = 0.66
# With this seed every run gave 0.969, 0.936 and 0.93. Each floor allows one more wrong boundary or hit.
SEED, FLOORS = 1, {"cuts": 0.96, "gradual changes": 0.92, "shots": 0.89}
FRAMES_OFF = 1
# With these lengths every video is searched for shots, and no shot is long enough to be split into windows.
LENGTHS = Lengths(above_seconds=0.1)
OURS, THEIRS = "covrage", "AdaptiveDetector"


def reels(seed: int) -> dict[str, Reel]:
    return {
        "640x360 at 25": Reel(seed, (640, 360), 25),
        "1280x720 at 30": Reel(seed + 1, (1280, 720), 30),
        "480x270 at 24, black bars": Reel(seed + 2, (480, 270), 24, bars=True),
        "640x360 at 50": Reel(seed + 3, (640, 360), 50),
        "640x360 at 30, a key each 2 s": Reel(seed + 4, (640, 360), 30, encoding="keyint=60:scenecut=0"),
        "640x360 at 25, no B-frames": Reel(seed + 5, (640, 360), 25, encoding="bframes=0"),
    }


def written(reel: Reel, shots: Sequence[Shot]) -> Path:
    """Encodes the reel on first use, and keeps it."""
    path: Path = TOOLS / "reels" / f"{hashlib.sha256(repr((reel, shots)).encode()).hexdigest()[:16]}.mp4"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        reel.write(shots, path)
    return path


def tally(times: Sequence[float], shots: Sequence[Shot], rate: int) -> Counter[str]:
    """A boundary is right if it lies in a change, give or take a frame, and is the first to do so."""
    counts, frames = Counter[str](), [round(time * rate) for time in times]
    for shot in shots[1:]:
        kind = "cuts" if shot.join == "cut" else "gradual changes"
        near = [frame for frame in frames if -FRAMES_OFF <= frame - shot.start <= shot.overlap + FRAMES_OFF]
        counts[f"{'found' if near else 'missed'} {kind}"] += 1
        if near:
            frames.remove(near[0])
            counts["exact cuts"] += shot.join == "cut" and near[0] == shot.start
    counts["false"] = len(frames)
    return counts


def f1(counts: Counter[str], kind: str) -> float:
    """Every false boundary counts against both kinds."""
    found = counts[f"found {kind}"]
    return 2 * found / (2 * found + counts[f"missed {kind}"] + counts["false"])


async def both(decoder: Decoder, other: Executor, path: Path) -> dict[str, tuple[list[float], float]]:
    """Returns each detector's boundaries and CPU seconds. Both open the file, and neither counts its imports."""
    started = own_cpu_seconds()
    clips = await decoder.split(await decoder.scan(path), LENGTHS, at_shots=True)
    ours = [start for start, _ in clips[1:]], own_cpu_seconds() - started
    return {OURS: ours, THEIRS: other.submit(adaptive_detector, path).result()}


async def boundaries(figures: Figures, clips: Sequence[Path], seed: int) -> None:
    counts, decoder = {side: Counter[str]() for side in (OURS, THEIRS)}, Decoder(Decoding(workers=1))
    with fresh_process() as other:
        await both(decoder, other, clips[0])
        for name, reel in reels(seed).items():
            shots = reel.plan(clips, SHOTS)
            results = await both(decoder, other, written(reel, shots))
            for side, (times, seconds) in results.items():
                counts[side] += tally(times, shots, reel.rate)
                figures.add(f"{name}: {side}", seconds, "CPU s")
            share = results[OURS][1] / results[THEIRS][1]
            figures.add(f"{name}: our share of that", share, at_most=CPU_SHARE, ceiling=CPU_CEILING)
        singles = [await both(decoder, other, clip) for clip in clips]
    await decoder.close()
    for side, count in counts.items():
        count["false"] += (false := sum(len(results[side][0]) for results in singles))
        figures.add(f"{side}: boundaries in {len(clips)} single shots", false)
        for what, number in sorted(count.items()):
            figures.add(f"{side}: {what}", number)
    for kind, target in TARGETS.items():
        figures.add(f"F1 for {kind}: {THEIRS}", theirs := f1(counts[THEIRS], kind))
        floor = FLOORS[kind] if seed == SEED else None
        figures.add(f"F1 for {kind}: {OURS}", f1(counts[OURS], kind), at_least=max(target, theirs), floor=floor)


def searches(figures: Figures, clips: Sequence[Path], seed: int) -> None:
    reel = Reel(seed, (640, 360), 25)
    shots = reel.plan([clip for clip in clips if clip.stem in SUBJECTS], SHOTS)
    bounds = [*((shot.start + shot.overlap / 2) / reel.rate for shot in shots), reel.seconds(shots)]
    for method, target in (("shots", OVERLAP), ("windows", None)):
        with TemporaryDirectory() as data, covrage.open(data, profile="lite", splitting={"method": method}) as library:
            library.add(written(reel, shots), "reel")
            hits = [library.search(SUBJECTS[shot.clip.stem]).results[0] for shot in shots]
        overlaps = [
            max(0, min(end, hit.end) - max(start, hit.start)) / (max(end, hit.end) - min(start, hit.start))
            for hit, (start, end) in zip(hits, pairwise(bounds), strict=True)
        ]
        name = f"the first hit's mean overlap with the wanted shot: {method}"
        figures.add(name, mean(overlaps), at_least=target, floor=FLOORS.get(method) if seed == SEED else None)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.video.shots", description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--only", choices=["boundaries", "searches"])
    given, figures = parser.parse_args(), Figures()
    clips = [clip for clip in sorted(outside_data("clips").glob("*.mp4")) if clip.stem not in EDITED]
    if given.only != "searches":
        asyncio.run(boundaries(figures, clips, given.seed))
    if given.only != "boundaries":
        searches(figures, clips, given.seed)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
