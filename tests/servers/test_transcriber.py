"""The transcriber on a server. The answers have the shapes of OpenAI's reference and of vLLM's source."""

import io
import wave

import pytest
from starlette.responses import JSONResponse

from cascade.doctor import examine
from cascade.errors import ModelError
from cascade.models import loader_of
from cascade.models.checking.hearing import SENTENCE, spoken_sentence
from cascade.settings import Settings
from tests.support.model_server import error, model_server


@pytest.fixture(scope="module")
async def speech_server():
    async with model_server() as server:
        yield server


def settings_for(server, **values):
    role = server.role(url=f"{server.url}/audio/transcriptions", key="a-key")
    return Settings(remote={"transcriber": role}, retries={"first_wait": 0}, **values)


async def hear(server, *answers, **values):
    server.next = [JSONResponse(it) if isinstance(it, dict) else it for it in answers]
    settings = settings_for(server, **values)
    model = await loader_of("transcriber", settings)(settings, None)
    try:
        return await model.transcribe(spoken_sentence())
    finally:
        await model.close()


async def test_openais_words_get_their_punctuation_back_after_a_retry(speech_server):
    words = [{"word": word, "start": at, "end": at + 0.5} for at, word in enumerate(["Well", "it's", "late"])]
    answer = {"language": "english", "text": "Well, it's late.", "words": words}
    heard = await hear(speech_server, error(429, "slow down"), answer)
    assert (heard.words, heard.language) == (((" Well,", 0, 0.5), (" it's", 1, 1.5), (" late.", 2, 2.5)), "en")
    form = speech_server.bodies[-1]
    with wave.open(io.BytesIO(form.pop("file")[0])) as sent:
        assert (sent.getframerate(), sent.readframes(10**6)) == (16_000, spoken_sentence().tobytes())
    granularities = {"timestamp_granularities[]": ["word", "segment"]}
    assert form == {"model": ["colours:1b"], "response_format": ["verbose_json"], **granularities}
    assert speech_server.headers[-1]["authorization"] == "Bearer a-key"


async def test_vllms_segments_are_shared_among_their_words(speech_server):
    segments = [{"text": " one two", "start": 0, "end": 1}, {"text": "東京。", "start": 1, "end": 30}]
    answer = {"language": "ja", "text": "", "segments": segments, "words": None}
    heard = await hear(speech_server, answer, whisper={"language": "ja"})
    assert [word.text for word in heard.words] == [" one", " two", " 東", "京。"]
    assert (heard.words[1][1:], heard.words[-1].end) == ((0.5, 1), len(spoken_sentence()) / 16_000)
    assert speech_server.bodies[-1]["language"] == ["ja"]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ({"choices": []}, "without a timed transcription"),
        ({"text": "a", "words": [{"word": "a", "start": "nan", "end": 1}]}, "without a timed transcription"),
        (error(404, "no such model"), "check remote.transcriber.url"),
    ],
)
async def test_a_useless_answer_names_its_cause(speech_server, answer, cause):
    with pytest.raises(ModelError, match=cause):
        await hear(speech_server, answer)


@pytest.mark.parametrize(
    ("text", "passed"),
    [(SENTENCE, True), ("To read both leaves the harbor at dorm.", True), ("Thank you for watching the video.", False)],
)
async def test_the_doctor_has_it_hear_a_sentence(speech_server, tmp_path, text, passed):
    speech_server.next = [JSONResponse({"text": text})]
    *_, check = await examine(settings_for(speech_server, data_dir=tmp_path), ["transcriber"])
    assert (check.name, check.passed) == ("transcriber hears a sentence", passed)
