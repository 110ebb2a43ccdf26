"""Whisper's real weights, on recordings of real people."""

import pytest

import covrage
from cascade.errors import SettingsError
from cascade.models import loader_of
from cascade.models.checking.hearing import spoken_sentence
from cascade.settings import Settings
from tests.support.components import outside_data

TINY = "openai/whisper-tiny"


async def test_whisper_times_each_word_and_finds_the_language():
    settings = Settings(whisper={"model": TINY})
    heard = await (await loader_of("transcriber", settings)(settings, None)).transcribe(spoken_sentence())
    assert " leaves the harbo" in "".join(word.text for word in heard.words)
    assert heard.language == "en" and heard.words[-1].start == pytest.approx(1.9, abs=0.25)
    assert [word.start for word in heard.words] == sorted(word.start for word in heard.words)


async def test_a_checkpoint_or_a_language_that_will_not_do_is_named(tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "siglip"}')
    for given, cause in (({"model": str(tmp_path)}, "whisper.model takes a Whisper"), ({"language": "xx"}, "not xx")):
        settings = Settings(whisper={"model": TINY, **given})
        with pytest.raises(SettingsError, match=cause):
            await loader_of("transcriber", settings)(settings, None)


@pytest.mark.slow
def test_the_default_model_finds_the_grid_recordings_by_their_words(tmp_path):
    folder = outside_data("speech")
    phrases = dict(line.split("\t") for line in (folder / "grid.tsv").read_text().splitlines())
    # Whisper hears the "bin blue at" of this script as "Bimblue".
    phrases["bbaf2n.mpg"] = phrases["bbaf2n.mpg"].removeprefix("bin blue at ")
    with covrage.open(data_dir=tmp_path) as library:
        for name in phrases:
            library.add(folder / name, name, transcribe=True)
        for name, phrase in phrases.items():
            assert [hit.video for hit in library.search(said=phrase).results] == [name]
