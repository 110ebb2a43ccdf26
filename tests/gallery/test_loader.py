import asyncio

import numpy as np
import pytest

from cascade.errors import DamageError, NotFoundError
from cascade.footage import Footage, Frames, View
from cascade.format.frame_loader import StoreLoader
from cascade.format.layout import features_key, pack_key
from cascade.models.lite.looks import recall
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.video.packs import pack
from tests.gallery.helpers import Watched

VIEW = View(selection="even", size=64)
PACK = pack(Frames(np.zeros((2, 64, 64, 3), np.uint8), (0.0, 1.0), 2.0))


async def test_the_loader_reads_once_and_stays_within_its_bytes(tmp_path):
    store = Watched(open_store(Settings(data_dir=tmp_path)))
    for key in "abc":
        await store.put(pack_key(key, VIEW), PACK)
    await store.put(features_key("a"), b"kept")
    loader = StoreLoader(store, cache_bytes=60_000)
    a, b, c, gone = (Footage(key, key, VIEW) for key in ("a", "b", "c", "gone"))

    impatient = asyncio.create_task(loader.frames(a))
    await asyncio.sleep(0)
    impatient.cancel()
    first, second = await asyncio.gather(loader.frames(a), loader.frames(a))
    assert first is second and first.times == (0, 1)
    for footage in (b, a, c, a, b):
        await loader.frames(footage)
    assert (store.calls.count("get"), loader.cache.hits) == (4, 2)

    assert [await loader.features(footage) for footage in (a, b)] == [b"kept", None]
    assert (await loader.frames(Footage("", "inline", VIEW, PACK))).duration == 2
    with pytest.raises(NotFoundError, match="removed or replaced"):
        await loader.frames(gone)


@pytest.mark.parametrize("features", [b"", b"cut short"])
async def test_damaged_features_name_the_clip_and_the_remedy(tmp_path, features):
    store, key = open_store(Settings(data_dir=tmp_path)), "galleries/pets/generation/content/video/revision/0"
    await store.put(features_key(key), features)
    with pytest.raises(DamageError, match=r"^cat\.mp4: .* damaged; run `covrage repair --check --gallery pets`"):
        await recall(StoreLoader(store, 0), Footage("cat.mp4", key, VIEW))
