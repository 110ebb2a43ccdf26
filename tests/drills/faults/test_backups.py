"""Backups of a service that is being written to and re-indexed, each restored and compared with what was written."""

import asyncio
import copy
import json
import random
import signal
from pathlib import Path

import pytest

from cascade.engine import Engine
from cascade.format.record_store import RecordStore
from cascade.settings import Settings
from cascade.storage.opening import open_place, open_store
from cascade.storage.store import is_bucket
from covrage.client import AsyncClient
from tests.drills.harness.run import Run, Stuck
from tests.drills.harness.site import Site, open_site
from tests.drills.harness.traffic import HUNG_SECONDS
from tests.drills.harness.writes import GALLERY, History
from tests.gallery.writer import IDS
from tests.service.puppets import VARIABLE
from tests.support.s3 import s3_server

pytestmark = pytest.mark.drill

_STILL_VIDEOS = 24


async def test_backup(run: Run, monkeypatch: pytest.MonkeyPatch) -> None:
    """Backups to a folder and to S3 meet writes, a re-indexing's switch and `kill -9`, and each is restored."""
    monkeypatch.setenv(VARIABLE, str(run.folder))
    with s3_server() as s3:
        values = {"profile": "lite", "store": {"options": s3.options, "seconds": 30}, "milvus": {"seconds": 30}}
        async with open_site(run, values, clips=4) as site:
            for number in range(_STILL_VIDEOS):
                video = f"still-{number}"
                if not await site.writes.change(video, site.history.files[number % 3]) or not await site.writes.tell(
                    video
                ):
                    raise Stuck(f"the gallery could not be filled: {site.traffic.causes}")
            backups = [Backups(site, place) for place in (str(run.folder / "backup"), f"{s3.bucket()}/backup")]
            for seed, backup in zip(run.seeds, backups, strict=False):
                site.writes.seed(seed)
                await backup.meet_faults(random.Random(seed))
            run.note(f"{sum(it.restores for it in backups)} restores; {site.history.acknowledged} writes")
            await site.check_whole()


class Backups:
    def __init__(self, site: Site, place: str) -> None:
        self._site, self._run, self._place, self.restores = site, site.run, place, 0
        self._source = RecordStore(open_store(site.service.settings))
        self._backup = open_place(place, site.service.settings.store)

    async def meet_faults(self, chance: random.Random) -> None:
        site = self._site
        with site.history.span() as since_the_last_good_one:
            async with site.load(searchers=1, writers=len(IDS)):
                await self._reindex()
                with site.history.span() as across_the_switch:
                    backup = await self._stopped_midway(chance)
                    await self._reindex()
                    backup.send_signal(signal.SIGCONT)
                    await self._finish(backup)
            await self._restore(across_the_switch, "across a switch")

            async with site.load(searchers=1, writers=len(IDS)):
                with site.history.span() as during_writes:
                    copied = await self._finish(await self._start())
            self._run.require(copied <= 2 * len(IDS), f"{copied} videos were copied, and only {len(IDS)} had changed")
            await self._restore(during_writes, "during writes")

            async with site.load(searchers=1, writers=len(IDS)):
                await self._reindex()
                backup = await self._stopped_midway(chance)
                backup.kill()
                await backup.communicate()
        await self._restore(since_the_last_good_one, "after a kill")
        await self._finish(await self._start())
        await self._restore(copy.deepcopy(site.history), "at rest")

    async def _start(self) -> asyncio.subprocess.Process:
        return await self._site.service.command("backup", self._place, "--json")

    async def _stopped_midway(self, chance: random.Random) -> asyncio.subprocess.Process:
        """Starts a backup, and freezes it once it has copied some videos of the gallery's present generation."""
        folder, some = f"{(await self._source.current(GALLERY)).folder}/videos", chance.randint(1, _STILL_VIDEOS // 3)
        backup = await self._start()
        while len(await self._backup.names(folder, "", some)) < some and backup.returncode is None:
            await asyncio.sleep(0.005)
        if backup.returncode is not None:
            raise Stuck(f"the backup ended before it could be stopped: {await backup.communicate()}")
        backup.send_signal(signal.SIGSTOP)
        return backup

    async def _finish(self, backup: asyncio.subprocess.Process) -> int:
        """Waits for the backup, and returns how many of the gallery's videos it copied."""
        output, errors = await backup.communicate()
        if backup.returncode:
            raise Stuck(f"the backup failed: {errors.decode()}")
        return sum(it["copied"] for it in json.loads(output)["galleries"] if it["name"] == GALLERY)

    async def _reindex(self) -> None:
        async with AsyncClient(self._site.service.url, timeout=3 * HUNG_SECONDS) as client:
            report = await client.reindex(GALLERY)
        self._run.require(report.finished, f"the re-indexing failed: {report.problems}")

    async def _restore(self, history: History, when: str) -> None:
        """Repairs the backup where it lies, with a new Milvus, and compares every video with the history."""
        self.restores += 1
        served = self._site.service.settings
        data_dir = self._run.folder / f"restored-{id(self)}-{self.restores}"
        store = served.store.model_copy(update={"url": self._place})
        settings: Settings = served.model_copy(update={"data_dir": data_dir, "store": store})
        async with Engine.open(settings) as engine:
            for gallery in ("fixed", GALLERY):
                report = await engine.repair(gallery)
                # A killed backup may have begun the next generation, and `repair` names a video that only that has.
                problems = [it for it in report.problems if when != "after a kill" or "not in use" not in it.error]
                self._run.require(not problems, f"the backup {when} is not sound: {problems}")
            self._run.require((await engine.gallery("fixed")).videos == 4, f"the backup {when} lacks fixed videos")
            await history.audit(self._run, engine)
            videos = (await engine.videos(gallery=GALLERY)).videos
            for video in videos:
                media = await engine.media(video.id, gallery=GALLERY, playable=False)
                original = b"".join([chunk async for chunk in media.read()])
                is_same = original == Path(str(video.metadata["file"])).read_bytes()
                self._run.require(is_same, f"in the backup {when}, {video.id} has another original")
        self._run.note(f"{'S3' if is_bucket(self._place) else 'a folder'}, {when}: {len(videos)} videos compared")
