"""Decoding can always be ended, and leaves nothing behind."""

import asyncio
import os
import signal
import subprocess
import sys

import psutil
import pytest

from cascade.errors import UnavailableError, VideoError
from cascade.footage import FramePolicy
from cascade.settings.video import Decoding
from cascade.video import Decoder, packs
from tests.support.videos import CONFORMANCE, numbered, repeat_video, write_video
from tests.support.waiting import ended, eventually, until
from tests.video.looking import PixelProber, assert_true_times, look

PLAIN = CONFORMANCE / "plain.mp4"
# No `if __name__ == "__main__"`: a user's script need not have one.
SCRIPT = """
import asyncio, sys
from cascade.settings.video import Decoding
from cascade.video import Decoder, packs
from cascade.footage import FramePolicy

async def main():
    decoder = Decoder(Decoding())
    await decoder.scan(sys.argv[1])
    print("av" in sys.modules, flush=True)
    await decoder.playable(sys.argv[1], sys.argv[2])

try:
    asyncio.run(main())
except KeyboardInterrupt:
    pass
"""


@pytest.fixture(scope="module")
def long_video(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    return repeat_video(write_video(folder / "a.mp4", 250), folder / "long.mp4", 100)


@pytest.fixture
async def own():
    """Makes a decoder with one worker, and gives that worker's process too."""
    made = []

    async def make(**settings):
        before = set(psutil.Process().children())
        made.append(Decoder(Decoding(workers=1, **settings)))
        await made[-1].scan(PLAIN)
        (worker,) = set(psutil.Process().children()) - before
        return made[-1], worker

    yield make
    for decoder in made:
        await decoder.close()


class StoppedClock(asyncio.SelectorEventLoop):
    """Time passes only when a test says so, however busy the machine is."""

    now, deadline = 0, None

    def time(self):
        return self.now

    def call_at(self, when, *arguments, **options):
        self.deadline = when
        return super().call_at(when, *arguments, **options)

    async def deadline_set(self, seconds):
        await asyncio.to_thread(until, lambda: self.deadline == self.now + seconds)


def test_only_a_hung_decode_is_ended_at_its_deadline(own, long_video, tmp_path):
    """Steady work and waiting for the model may both outlast the deadline."""
    probing, released = asyncio.Event(), asyncio.Event()

    class Slow(PixelProber):
        async def probe(self, images):
            probing.set()
            await released.wait()
            return await super().probe(images)

    async def run(clock):
        (hung, worker), (steady, _), (waiting, _) = [await own(timeout_seconds=3) for _ in range(3)]
        policy, scan = FramePolicy(), await waiting.scan(PLAIN)
        sample = asyncio.create_task(waiting.sample(scan, 0, 4, policy.views, policy.probe, Slow()))
        await probing.wait()
        copy = asyncio.create_task(steady.playable(long_video, tmp_path / "out.mp4"))
        await asyncio.to_thread(until, (tmp_path / "out.mp4").exists)
        for _ in range(3):
            clock.now += 2
            await clock.deadline_set(3)
        assert copy.cancel()
        await asyncio.wait([copy])

        worker.suspend()
        clock.now += 1
        stuck = asyncio.create_task(hung.scan(PLAIN))
        await clock.deadline_set(3)
        assert not stuck.done()
        clock.now += 3
        with pytest.raises(VideoError, match="hung"):
            await stuck
        assert not worker.is_running()
        released.set()
        assert_true_times(packs.unpack((await sample).packs[policy.rerank.pack]))
        assert_true_times(await look(hung, PLAIN))

    with asyncio.Runner(loop_factory=StoppedClock) as runner:
        runner.run(run(runner.get_loop()))


async def test_memory_does_not_grow_with_length(own, tmp_path):
    short = write_video(tmp_path / "a.mp4", [numbered(number, (512, 288)) for number in range(5)], rate=1)
    decoder, worker = await own()
    policy, peaks = FramePolicy(), []

    class Watching(PixelProber):
        async def probe(self, images):
            peaks[-1] = max(peaks[-1], worker.memory_info().rss)
            return await super().probe(images)

    for times in (50, 200):
        peaks.append(0)
        scan = await decoder.scan(repeat_video(short, tmp_path / f"{times}.mp4", times, rate=1))
        await decoder.sample(scan, 0, scan.duration, policy.views, policy.probe, Watching())
    # The 750 further probes alone would be 83 MB.
    assert peaks[1] - peaks[0] < 30e6


async def test_cancelling_ends_the_work_and_frees_its_place(own, long_video, tmp_path):
    decoder, worker = await own()
    work = asyncio.create_task(decoder.playable(long_video, tmp_path / "out.mp4"))
    await eventually((tmp_path / "out.mp4").exists)
    waiting = asyncio.create_task(look(decoder, PLAIN))
    work.cancel()
    assert_true_times(await waiting)
    assert work.cancelled() and not worker.is_running()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("fate", "error", "cause"), [(signal.SIGSEGV, VideoError, "crashed"), (signal.SIGKILL, UnavailableError, "killed")]
)
async def test_a_worker_that_dies_fails_only_its_job(own, long_video, tmp_path, fate, error, cause):
    decoder, worker = await own()
    work = asyncio.create_task(decoder.playable(long_video, tmp_path / "out.mp4"))
    await eventually((tmp_path / "out.mp4").exists)
    worker.send_signal(fate)
    with pytest.raises(error, match=cause):
        await work
    assert (await decoder.scan(PLAIN)).duration == 4


async def test_a_worker_outlives_a_bad_file_and_is_replaced_if_it_dies_idle(own):
    decoder, worker = await own()
    with pytest.raises(VideoError):
        await decoder.scan(CONFORMANCE / "error-page.mp4")
    assert not ended(worker)
    worker.kill()
    await eventually(lambda: ended(worker))
    assert (await decoder.scan(PLAIN)).duration == 4


async def test_closing_ends_work_in_progress(own, long_video, tmp_path):
    decoder, worker = await own()
    work = asyncio.create_task(decoder.playable(long_video, tmp_path / "out.mp4"))
    await eventually((tmp_path / "out.mp4").exists)
    await decoder.close()
    assert not worker.is_running()
    for call in (work, decoder.scan(PLAIN)):
        with pytest.raises(UnavailableError, match="closed"):
            await call


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
async def test_workers_end_with_their_parent(long_video, tmp_path, fate):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "temporary").mkdir()
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py", long_video, tmp_path / "out.mp4"],
        env={**os.environ, "TMPDIR": str(tmp_path / "temporary")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as parent:
        await eventually((tmp_path / "out.mp4").exists)
        (worker,) = psutil.Process(parent.pid).children()
        os.killpg(parent.pid, fate)
        assert parent.communicate(timeout=120) == (b"False\n", b"")
    await eventually(lambda: ended(worker))
    assert list((tmp_path / "temporary").iterdir()) == []
    assert fate == signal.SIGKILL or not (tmp_path / "out.mp4").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can signal a process whose parent has gone")
async def test_a_worker_stuck_in_native_code_dies_with_its_parent():
    stuck = "from cascade.video.workers.worker import _die_with_parent as d; d(); print(flush=True); sum(range(10**15))"
    worker = subprocess.Popen([sys.executable, "-c", stuck], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        worker.stdout.readline()
        worker.communicate(timeout=60)
        assert worker.returncode == -signal.SIGIO
    finally:
        worker.kill()


def test_a_worker_imports_nothing_heavy():
    heavy = {"torch", "ray", "pymilvus", "cascade.settings"}
    code = f"import sys, cascade.video.workers.worker; print({heavy} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


async def test_a_worker_does_not_grow_with_the_videos_that_it_has_read(own):
    decoder, worker = await own()

    async def size_after(scans):
        for _ in range(scans):
            await decoder.scan(PLAIN)
        memory = worker.memory_info()
        return memory.rss - memory.shared

    warm = await size_after(5)
    assert await size_after(300) - warm < 1 << 20
