"""The same tests run on Milvus Lite with a folder, and on a Milvus server with S3."""

import uuid
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import pytest

from cascade.engine import Engine
from cascade.format.frame_loader import StoreLoader
from cascade.gallery.service.gallery_service import GalleryService
from cascade.settings import Settings
from cascade.settings.video import Decoding
from cascade.storage.opening import open_store
from cascade.storage.store import Store
from cascade.video import Decoder
from tests.gallery.helpers import SMALL, Clips
from tests.support.milvus_server import milvus_server
from tests.support.roles import ColourModel, ColourModels
from tests.support.s3 import s3_server


@pytest.fixture(scope="package")
def milvus(tmp_path_factory):
    with milvus_server(tmp_path_factory.mktemp("milvus")) as server:
        yield server


@pytest.fixture(scope="package")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(scope="package")
def clips(tmp_path_factory):
    return Clips(tmp_path_factory.mktemp("clips"))


@pytest.fixture(scope="package")
async def decoder():
    decoder = Decoder(Decoding(workers=2))
    yield decoder
    await decoder.close()


@dataclass
class Site:
    """A store and a Milvus, and engines over them."""

    values: dict
    store: Store
    gallery_service: GalleryService
    decoder: Decoder
    model: ColourModel = None

    def engine(self, model="colours", gallery_service=None, store=None, **changes):
        models = ColourModels(StoreLoader(self.store, 1 << 24), model)
        self.model = models.model
        parts = {
            "gallery_service": gallery_service or self.gallery_service,
            "store": store or self.store,
            "decoder": self.decoder,
        }
        return Engine(Settings(**self.values | changes), models=models, **parts)


@asynccontextmanager
async def open_site(decoder, **values):
    settings = Settings(**SMALL | values)
    store = open_store(settings)
    gallery_service = GalleryService(settings, store)
    try:
        yield Site(SMALL | values, store, gallery_service, decoder)
    finally:
        await gallery_service.close()


@pytest.fixture(scope="package", params=["lite-folder", "server-s3"])
def place(request, tmp_path_factory):
    values = {"data_dir": tmp_path_factory.mktemp("data")}
    if request.param == "server-s3":
        values["milvus"] = {"uri": request.getfixturevalue("milvus").uri, "seconds": 120}
        values["store"] = request.getfixturevalue("s3").store_settings()
    return values


@pytest.fixture(scope="package")
async def site(place, decoder):
    async with open_site(decoder, **place) as site:
        yield site


@pytest.fixture
async def new_site(decoder, tmp_path):
    """Opens sites on this test's own Milvus Lite and folder, or on what the arguments say."""
    async with AsyncExitStack() as closing:
        yield lambda **values: closing.enter_async_context(open_site(decoder, data_dir=tmp_path / "data", **values))


@pytest.fixture
def name():
    return f"g{uuid.uuid4().hex[:8]}"
