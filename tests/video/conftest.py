import pytest

from cascade.settings.video import Decoding
from cascade.video import Decoder


@pytest.fixture(scope="session")
async def decoder():
    shared = Decoder(Decoding(workers=2))
    yield shared
    await shared.close()
