"""The page gives galleries the cpu profile where the server can run it, and says so where it cannot."""

import asyncio
import hashlib
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from huggingface_hub import constants
from playwright.sync_api import expect

from cascade.errors import ModelError
from cascade.format.frame_loader import frame_loader
from cascade.models.checkpoints import download_resumably
from cascade.settings import Settings
from covrage.blocking import Client
from serve.single.engine import ServedEngine
from tests.support.api import api_host
from tests.support.roles import ColourModels
from tests.web.faults import faults

WEIGHTS = bytes(4 << 20)
PHONE = {"width": 390, "height": 664}


class DownloadedModels(ColourModels):
    """Stands in for the cpu profile's models. With `download`, loading them first runs that."""

    download = None

    async def embedder(self):
        if self.download:
            await asyncio.to_thread(self.download)
        return self.model


@pytest.fixture(scope="module")
def own_host(tmp_path_factory):
    with api_host(tmp_path_factory.mktemp("profiles"), profile="lite") as host:
        yield host


@pytest.fixture
def serve(own_host):
    """Gives the URL of a one-process server with these settings, and its cpu models. They start with no gallery."""
    deps = own_host.engine._deps

    @contextmanager
    def serving(**values):
        settings = Settings(data_dir=deps.settings.data_dir, **values)
        models = {name: DownloadedModels(frame_loader(settings), name) for name in ("lite", "cpu")}
        engine = ServedEngine(
            settings,
            models=models[settings.profile],
            models_for=lambda settings: models[settings.profile],
            **{name: getattr(deps, name) for name in ("gallery_service", "store", "decoder")},
        )
        with own_host.serve(engine, **values) as url, Client(url) as client:
            yield url, client, models["cpu"]

    yield serving
    for gallery in own_host.call(own_host.engine.galleries):
        own_host.call(own_host.engine.drop, gallery.name)


@pytest.fixture
def slow_hub(monkeypatch, tmp_path):
    """A Hugging Face Hub on loopback that sends a quarter of the weights, and the rest once the event is set."""
    rest = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            self.send_header("ETag", f'"{hashlib.sha256(WEIGHTS).hexdigest()}"')
            self.send_header("Content-Length", len(WEIGHTS))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(WEIGHTS[: len(WEIGHTS) // 4])
            rest.wait(120)
            self.wfile.write(WEIGHTS[len(WEIGHTS) // 4 :])

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as hub:
        threading.Thread(target=hub.serve_forever, args=[0.02], daemon=True).start()
        address = f"http://127.0.0.1:{hub.server_port}/{{repo_id}}/{{revision}}/{{filename}}"
        given = {"HUGGINGFACE_CO_URL_TEMPLATE": address, "HF_HUB_CACHE": str(tmp_path), "HF_HUB_OFFLINE": False}
        for name, value in (given | {"DOWNLOAD_CHUNK_SIZE": len(WEIGHTS) // 4}).items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setenv("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")
        yield rest
        rest.set()
        hub.shutdown()


def profiles(client):
    return {gallery.name: gallery.profile for gallery in client.galleries()}


def test_a_first_gallery_is_made_with_cpu_and_a_programs_with_lite(tab, serve, slow_hub, clips):
    with serve() as (url, client, cpu):
        cpu.download = lambda: download_resumably(Settings().siglip.model, "model.safetensors")
        tab.page.goto(url)
        expect(tab.page.get_by_text("There are no videos yet")).to_be_visible()
        expect(tab.page.locator("#banner")).to_be_hidden()
        tab.drag("Add to default", clips["red"], clips["blue"])
        expect(tab.page.locator("#model")).to_contain_text("Downloading the model 1 MiB of 4 MiB")
        assert tab.page.locator("#model progress").evaluate("bar => bar.position") == 0.25
        assert faults(tab) == []
        slow_hub.set()
        expect(tab.videos).to_have_count(2)
        expect(tab.page.locator("#model")).to_be_hidden()
        tab.search("blue")
        assert tab.finished()[0] == "blue.mp4"
        client.add(clips["red"], "red.mp4", gallery="program")
        assert profiles(client) == {"default": "cpu", "program": "lite"}
        tab.page.close()


def test_lite_is_used_only_by_choice_and_its_gallery_offers_the_move(new_tab, serve, clips):
    def offline():
        raise ModelError("the model could not be downloaded")

    tab = new_tab(viewport=PHONE)
    banner = tab.page.locator("#banner")
    with serve() as (url, client, cpu):
        cpu.download = offline
        tab.provokes(503)
        tab.page.goto(url)
        expect(tab.page.get_by_text("There are no videos yet")).to_be_visible()
        tab.drag("Add to default", clips["red"])
        expect(tab.page.locator("#add-notice")).to_contain_text("could not be downloaded")
        assert profiles(client) == {}
        tab.button("Use the smaller lite models").click()
        expect(tab.page.locator("#upload-status")).to_have_text("1 done")
        tab.button("Hide this panel").click()
        expect(banner).to_contain_text("The move re-indexes the videos, after a download of 1.5 GB")
        tab.search("red")
        tab.finished()
        expect(tab.results.first.locator("h3")).to_be_in_viewport(ratio=1)

        tab.button("Move to cpu").click()
        expect(banner).to_contain_text("It was not moved. The model could not be downloaded.")
        assert profiles(client) == {"default": "lite"} and faults(tab) == []
        cpu.download = None
        tab.button("Move to cpu").click()
        expect(tab.page.locator("#jobs")).to_contain_text("Re-indexing finished 1 of 1 video")
        expect(banner).to_be_hidden()
        assert profiles(client) == {"default": "cpu"} and client.search("red").trace.profile == "cpu"
        tab.page.close()


def test_a_server_that_was_given_lite_keeps_it_and_the_page_says_what_to_run(tab, serve, clips):
    banner = tab.page.locator("#banner")
    with serve(profile="lite") as (url, client, _):
        tab.page.goto(url)
        expect(banner).to_contain_text("Start the server with covrage serve --profile cpu")
        tab.drag("Add to default", clips["red"])
        expect(tab.videos).to_have_count(1)
        expect(tab.button("Move to cpu")).to_be_hidden()
        assert profiles(client) == {"default": "lite"}
        tab.search("красный")
        expect(tab.page.locator("#results-notice p").last).to_have_text(re.compile("reads many languages.$"))
        tab.button("Browse the gallery").click()
        tab.button("Dismiss this note").click()
        tab.page.reload()
        expect(tab.videos).to_have_count(1)
        expect(banner).to_be_hidden()
        tab.page.goto("about:blank")
    with serve(profile="cpu") as (url, client, _):
        tab.page.goto(url)
        tab.button("Move to cpu").click()
        expect(tab.page.locator("#jobs")).to_contain_text("Re-indexing finished")
        assert profiles(client) == {"default": "cpu"}
        tab.page.close()


def test_the_banner_says_which_roles_are_on_a_model_server(tab, serve):
    for roles, words in {
        ("generator",): "A small CPU model embeds and reranks. On a model server, big describes and verifies.",
        ("reranker", "generator"): "A small CPU model embeds. On a model server, big reranks, describes and verifies.",
        ("embedder", "reranker"): "",
    }.items():
        # The stand-ins answer, so nothing calls the server.
        remote = {role: {"url": "http://127.0.0.1/v1", "model": "big"} for role in roles}
        with serve(profile="lite", remote=remote) as (url, _, _):
            tab.page.goto(url)
            expect(tab.page.get_by_text("There are no videos yet")).to_be_visible()
            expect(tab.page.locator("#banner-text")).to_have_text(words)
            expect(tab.page.locator("#banner")).to_be_visible(visible=bool(words))
            tab.page.goto("about:blank")
