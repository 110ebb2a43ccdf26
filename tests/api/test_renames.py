"""Files that take each other's names, that grow, and that are photos, through every way of syncing a folder."""

import shutil
import time
from contextlib import suppress
from hashlib import sha256
from itertools import count

import numpy as np
import pytest
from PIL import Image

import covrage
from cascade.errors import StorageError
from cascade.sync.indexing import Indexing, Options
from cascade.sync.local import LocalDestination
from covrage.background import Background
from serve.owner import OwnerClient
from serve.server_file import ServerRecord
from tests.support.api import api_host, colour_clip
from tests.support.roles import COLOURS
from tests.support.videos import write_video
from tests.video.looking import CAMERAS

OWNER_KEY = "the-key-of-the-user-who-runs-the-server"
# For each case, the colour under each name after the renaming. Before it, a, b and c are red, green and blue.
CASES = {
    "swap": {"a": "green", "b": "red", "c": "blue"},
    "cycle": {"a": "green", "b": "blue", "c": "red"},
    "make room": {"a": "white", "b": "red", "c": "green", "d": "blue"},
    "close a gap": {"a": "green", "b": "blue"},
}


@pytest.fixture(scope="module")
def colours(tmp_path_factory):
    folder = tmp_path_factory.mktemp("colours")
    return {colour: colour_clip(folder / f"{colour}.mp4", colour) for colour in COLOURS}


@pytest.fixture(scope="module")
def server(host, tmp_path_factory):
    with host.serve(owner_key=OWNER_KEY, api={"fetch_from": [str(tmp_path_factory.getbasetemp())]}) as url:
        yield url


@pytest.fixture(scope="module")
def backends(host, server):
    with covrage.Client(server) as client, covrage.Client(server) as owner:
        owner.close()
        owner._background = Background(OwnerClient(ServerRecord(url=server, key=OWNER_KEY), host.settings()))
        yield {"upload": client, "other": owner}


class Card:
    """A folder, and the gallery that follows it."""

    def __init__(self, folder, gallery, colours, backend, way):
        self.folder, self.gallery, self.colours, self.backend = folder, gallery, colours, backend
        self.imports, self.links = way.endswith("import"), way.startswith("linked")
        self.notes = []
        folder.mkdir()

    def sync(self, metadata=None, **options):
        """Returns the ids that failed."""
        if self.imports:
            source = covrage.ImportSource(url=str(self.folder), metadata=metadata)
            started = self.backend.start_import([source], gallery=self.gallery, link=self.links, **options)
            while not (status := self.backend.import_status(started.id)).finished:
                time.sleep(0.02)
            assert status.state == "done" and status.succeeded + status.failed == status.total
            self.notes = status.notes + [error.detail for error in status.errors]
            return sorted(str(error.id) for error in status.errors)
        report = self.backend.index(
            self.folder, gallery=self.gallery, metadata=metadata, copy=not self.links, **options
        )
        assert report.done == report.total
        self.notes = report.notes
        return [problem.id for problem in report.failed]

    def fill(self):
        names = {"a": "red", "b": "green", "c": "blue"}
        self.arrange(names)
        assert self.sync() == []
        for name, colour in names.items():
            self.backend.update_metadata(f"{name}.mp4", {"shows": colour}, gallery=self.gallery)

    def arrange(self, names):
        """As a renaming does, this keeps each content's time."""
        for file in self.folder.iterdir():
            file.unlink()
        for name, colour in names.items():
            shutil.copy2(self.colours[colour], self.folder / f"{name}.mp4")

    def videos(self):
        return {video.id: video for video in self.backend.videos(gallery=self.gallery).videos}

    def held(self):
        """For each name, the colour of its video and the colour that its metadata names."""
        colour_of = {sha256(file.read_bytes()).hexdigest(): colour for colour, file in self.colours.items()}
        return {
            name.removesuffix(".mp4"): (colour_of[video.sha256], video.metadata.get("shows"))
            for name, video in self.videos().items()
        }

    def expected(self, names):
        """White is new, and a stored copy also stays under its old id."""
        names = names if self.links else {"c": "blue"} | names
        return {name: (colour, None if colour == "white" else colour) for name, colour in names.items()}


@pytest.fixture(params=["linked index", "upload", "linked import", "copied import"])
def card(request, backends, gallery, colours, tmp_path):
    return Card(tmp_path / "card", gallery, colours, backends.get(request.param, backends["other"]), request.param)


def test_metadata_follows_the_content(card, tmp_path):
    card.fill()
    before = {"a": "red", "b": "green", "c": "blue"}
    for names, options in [(CASES["swap"], {}), (before, {"replace": True}), (CASES["cycle"], {"prune": True})]:
        card.arrange(names)
        assert (card.sync(**options), card.held()) == ([], card.expected(names))

    names = {"a": "white", "b": "green", "c": "blue", "d": "red"}
    card.arrange(names)
    assert (card.sync(), card.held()) == ([], card.expected(names))
    for name, colour in names.items():
        card.backend.download(f"{name}.mp4", tmp_path / "saved", gallery=card.gallery)
        assert (tmp_path / "saved").read_bytes() == card.colours[colour].read_bytes()


@pytest.mark.parametrize("flag", ["prune", "replace"])
def test_a_deleted_files_video_is_overwritten_only_on_request(card, flag):
    card.fill()
    before = card.held()
    card.arrange(CASES["close a gap"])
    assert (card.sync(), card.held()) == (["a.mp4", "b.mp4"], before)
    if flag == "prune" and not card.links:
        assert (card.sync(prune=True), card.held()) == (["a.mp4", "b.mp4"], before)
    else:
        assert (card.sync(**{flag: True}), card.held()) == ([], card.expected(CASES["close a gap"]))
        # A new file under the last name is no edit of the file that has left it.
        card.arrange(names := CASES["close a gap"] | {"c": "white"})
        assert (card.sync(), card.held()) == ([], card.expected(names))


def test_metadata_from_a_table_follows_files_that_move_up(backends, gallery, tmp_path):
    backend, folder = backends["other"], shutil.copytree(CAMERAS / "renamed", tmp_path / "renamed")
    assert backend.index(folder, gallery=gallery, metadata=CAMERAS / "renamed.csv").failed == []
    (folder / "clip2.mp4").replace(folder / "clip1.mp4")
    (folder / "clip3.mp4").replace(folder / "clip2.mp4")
    assert backend.index(folder, gallery=gallery, prune=True).failed == []
    held = {video.id: video.metadata for video in backend.videos(gallery=gallery).videos}
    assert held == {"clip1.mp4": {"shows": "chelsea"}, "clip2.mp4": {"shows": "coffee"}}


def test_a_file_that_moves_back_brings_its_latest_metadata(card):
    for name, shows in [("a", "old"), ("b", "red"), ("a", None)]:
        card.arrange({name: "red"})
        assert card.sync() == []
        if shows:
            card.backend.update_metadata(f"{name}.mp4", {"shows": shows}, gallery=card.gallery)
    assert card.held()["a"] == ("red", "red")


@pytest.mark.parametrize(("case", "way"), [*((case, "linked index") for case in CASES), ("make room", "copied index")])
def test_an_interruption_at_any_write_loses_no_metadata(host, backends, gallery, colours, tmp_path, case, way):
    """Each run is stopped after its first write, so every state in between is both reached and resumed from."""
    card = Card(tmp_path / "card", gallery, colours, backends["other"], way)
    card.fill()
    card.arrange(CASES[case])
    kept = {(colour, colour) for colour in CASES[case].values() if colour != "white"}
    for runs in count(1):
        with suppress(StorageError):
            report = index_until(host, card, 1, replace=case == "close a gap", prune=True)
            break
        assert kept <= set(card.held().values()) and runs < 12
    assert (report.failed, card.held()) == ([], card.expected(CASES[case])) and runs > 1


def index_until(host, card, writes, **options):
    deps = host.call(host.engine.dependencies, card.gallery)
    destination = LocalDestination.of(deps, card.gallery, copies=not card.links)
    destination.writer = Interrupted(destination.writer, writes)
    indexing = Indexing(destination, host.settings(), Options(concurrency=1, **options), lambda report: None)
    return host.call(indexing.run, [str(card.folder)])


class Interrupted:
    """A gallery that fails after this many writes."""

    def __init__(self, writer, writes):
        self._writer, self._left, self.known = writer, writes, writer.known

    async def add(self, request):
        self._check()
        added = await self._writer.add(request)
        self._left -= added.outcome != "unchanged"
        return added

    async def remove(self, gallery, video_id):
        self._check()
        await self._writer.remove(gallery, video_id)
        self._left -= 1

    def _check(self):
        if not self._left:
            raise StorageError("interrupted")


@pytest.mark.parametrize(("way", "writes"), [("linked import", 4), ("copied import", 1)])
def test_an_import_finishes_an_interrupted_swap(host, backends, gallery, colours, tmp_path, way, writes):
    card = Card(tmp_path / "card", gallery, colours, backends["other"], way)
    card.fill()
    card.arrange(CASES["swap"])
    with pytest.raises(StorageError):
        index_until(host, card, writes)
    assert any(name.startswith(".moving/") for name in card.held())
    assert (card.sync(), card.held()) == ([], card.expected(CASES["swap"]))


def test_an_import_that_is_taken_over_goes_on_with_the_files_that_it_held_back(colours, tmp_path):
    with api_host(tmp_path / "data", api={"fetch_from": [str(tmp_path)]}) as host:
        with host.serve() as url, covrage.Client(url) as client:
            card = Card(tmp_path / "card", "default", colours, client, "linked import")
            card.fill()
        card.arrange(CASES["make room"])
        # Only the new file needs the model, and it comes last. The server stops there.
        with host.holding("embed_clip") as hold, host.serve() as url, covrage.Client(url) as client:
            started = client.start_import([str(card.folder)], link=True)
            while not hold.started:
                time.sleep(0.02)
        with host.serve() as url, covrage.Client(url) as card.backend:
            status = card.backend.wait_for_import(started.id)
            assert (status.succeeded, status.errors, card.held()) == (4, [], card.expected(CASES["make room"]))


def test_a_file_that_was_incomplete_is_taken_again_when_it_has_grown(card, tmp_path):
    frames = np.random.default_rng(0).integers(0, 255, (40, 72, 128, 3), np.uint8)
    # A transport stream does not say how long it is, so half of one looks whole.
    whole = {
        "a.mp4": write_video(
            tmp_path / "a.mp4", list(frames), container_options={"movflags": "faststart"}
        ).read_bytes(),
        "b.ts": write_video(tmp_path / "b.ts", list(frames)).read_bytes(),
    }
    for name, content in whole.items():
        (card.folder / name).write_bytes(content[: len(content) // 2])
    assert card.sync(metadata={"day": 1}) == [] and "incomplete" in card.videos()["a.mp4"].warnings[0]
    for name, content in whole.items():
        (card.folder / name).write_bytes(content)
    assert card.sync() == []
    held = {name: (video.size, video.warnings, video.metadata) for name, video in card.videos().items()}
    assert held == {name: (len(content), [], {"day": 1}) for name, content in whole.items()}

    (card.folder / "a.mp4").write_bytes(whole["b.ts"] * 2)
    assert card.sync() == ["a.mp4"]


def test_a_linked_file_that_was_written_out_of_order_is_taken_again(backends, gallery, colours, tmp_path):
    card = Card(tmp_path / "card", gallery, colours, backends["other"], "linked index")
    frames = np.random.default_rng(0).integers(0, 255, (40, 72, 128, 3), np.uint8)
    content = write_video(tmp_path / "a.mp4", list(frames), container_options={"movflags": "faststart"}).read_bytes()
    (card.folder / "a.mp4").write_bytes(content[: len(content) // 2] + bytes(100))
    assert card.sync(metadata={"day": 1}) == []
    (card.folder / "a.mp4").write_bytes(content)
    assert card.sync() == [] and card.videos()["a.mp4"].metadata == {"day": 1}


def test_photos_are_counted_and_taken_on_request(card):
    for name in ("a.JPG", "b.png", "c.webp"):
        Image.new("RGB", (64, 48), "red").save(card.folder / name)
    if card.imports:
        assert card.sync() == ["None"] and "Photos left out: 3. --photos" in card.notes[0]
    else:
        with pytest.raises(covrage.InputError, match=r"no videos in .*Photos left out: 3\. --photos"):
            card.sync()
    shutil.copy(card.colours["red"], card.folder / "DVD.VRO")
    assert (card.sync(), list(card.videos())) == ([], ["DVD.VRO"]) and "Photos left out: 3. --photos" in card.notes[0]

    everything = ["DVD.VRO", "a.JPG", "b.png", "c.webp"]
    assert (card.sync(photos=True), card.notes, list(card.videos())) == ([], [], everything)
    assert (card.sync(prune=True), list(card.videos())) == ([], everything)
