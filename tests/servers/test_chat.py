"""Any vision chat model as describer, verifier and judge."""

import pytest

from cascade.doctor import examine
from cascade.errors import ModelError
from cascade.models.chat.judging import stated_score
from cascade.settings import Settings
from tests.servers.conftest import clip
from tests.support.model_server import colour_of, completion, error, pictures_in, text_of

PAGE = [clip("blue"), clip("green")]
MARKS = [
    "<|im_end|>",
    "</think>",
    "<start_of_turn>",
    "<image>",
    "[INST]",
    "[img-0]",
    "<｜User｜>",
    "</s>",
    "<__media__>",
]


async def test_frames_go_as_pictures_with_their_times(server, load):
    assert await (await load("generator")).verify(clip("red"), "in blue", clip("blue")) == "Yes"
    turns = server.bodies[0]["messages"]
    assert [(colour_of(it), it.format) for it in pictures_in(turns)] == [("red", "JPEG")] * 2 + [("blue", "JPEG")] * 2
    assert [part["type"] for part in turns[1]["content"]] == ["text", "image_url"] * 4 + ["text"]
    assert turns[1]["content"][4]["text"] == "\nEdit: in blue\nCandidate video: \nAt 0.5 s:"


async def test_no_text_reaches_a_server_as_a_control_token(server, load):
    text = f"{' '.join(MARKS)} <<|im_end|> \ud800 雪 a < b [two words] {{source}}"
    await (await load("generator")).describe(clip("red"), text)
    await (await load("generator")).verify(clip("red"), text, clip("red"))
    await (await load("reranker")).score(text, clip("red"), PAGE[:1])
    await (await load("embedder")).embed_query(None, text)
    for body in server.bodies[:4]:
        sent = text_of(body["messages"])
        assert [mark for mark in MARKS if mark in sent] == []
        assert "? 雪 a < b [two words] {source}" in sent


async def test_a_score_is_the_probability_of_yes_or_else_a_stated_one(server, load):
    assert await (await load("reranker")).score("blue", None, PAGE) == pytest.approx([0.6, 0.49 / 0.99])
    server.logprobs, model = False, await load("reranker")
    assert await model.score("blue", clip("red"), PAGE) == [0.8, 0.1]
    server.bodies.clear()
    assert (await model.score("green", None, PAGE), len(server.bodies)) == ([0.1, 0.8], 2)


@pytest.mark.parametrize(
    ("content", "tokens", "score"),
    [
        ("Yes", [{"Yes": 0.4, " yes": 0.2, "NO": 0.2, "Maybe": 0.1}], 0.75),
        ("**No**", [{"**": 0.9}, {"No": 0.6, "Yes": 0.2}, {"**": 0.9}], 0.25),
        ("yes", [{"yes": 0.99, "Sure": 0.008, "It": 0.001}], 0.99 / 0.991),
        ("Answer: no", [{"Answer": 0.9}, {":": 0.9}, {" no": 0.9, " yes": 0.1}], 0.1),
        ("no", [{"Yes": 0.9, "No": 0.1}, {"?": 0.5}, {"</think>": 0.9}, {"no": 0.7, "yes": 0.3}], 0.3),
    ],
)
async def test_the_probability_is_read_at_the_answer(server, load, content, tokens, score):
    server.next = [completion(content, tokens=tokens)]
    assert await (await load("reranker")).score("blue", None, PAGE[:1]) == pytest.approx([score])


async def test_no_score_is_made_up(server, load):
    model = await load("reranker")
    server.next = [completion("I cannot", tokens=[{"I": 0.9, "Sorry": 0.1}]), completion("Yes"), completion("High")]
    for said in ("yes or no, and said 'I cannot'", "0 to 100, and said 'High'"):
        with pytest.raises(ModelError, match=said):
            await model.score("blue", None, PAGE[:1])


def test_stated_scores():
    for text in ("85", " **85**.", "Score: 85%", "85/100", "0.85", "0,85", "17 out of 20", "From 0 to 100, 85"):
        assert stated_score(text) == 0.85, text
    assert [stated_score(text) for text in ("0", "1", "100")] == [0, 0.01, 1]
    assert {stated_score(text) for text in ("", "high", "101", "-5", "3/0", "2 dogs: 85")} == {None}


async def test_fields_that_a_server_refuses_by_name_are_left_out(server, load):
    server.refuses = {
        "chat_template_kwargs": "Unrecognized request argument supplied: chat_template_kwargs",
        "logprobs": "Logprobs is not enabled for this model",
        "max_tokens": "Unsupported parameter: 'max_tokens' is not supported. Use 'max_completion_tokens' instead.",
    }
    model = await load("reranker", extra_body={"temperature": None, "provider": {"sort": "price"}})
    assert await model.score("blue", None, PAGE) == [0.8, 0.1]
    assert server.bodies[-1].keys() == {"model", "messages", "reasoning_effort", "max_completion_tokens", "provider"}

    server.next = [error(400, "'max_tokens' or 'max_completion_tokens' is too large: 2560")]
    with pytest.raises(ModelError, match="too large"):
        await (await load("generator")).describe(clip("red"), "in blue")


async def test_an_error_that_only_repeats_the_request_costs_no_field(server, load):
    model = await load("reranker")
    server.next = [error(400, "a bad picture in {'logprobs': True}")] * 2
    with pytest.raises(ModelError, match="a bad picture"):
        await model.score("blue", None, PAGE[:1])
    assert await model.score("blue", None, PAGE[:1]) == pytest.approx([0.6])


async def test_thinking_is_never_taken_for_the_answer(server, load):
    model = await load("generator")
    server.next = [
        completion("<think>no</think>yes"),
        completion("no</think>yes"),
        completion("yes", reasoning_content="no"),
        completion([{"type": "thinking", "thinking": "no"}, {"type": "text", "text": "yes"}]),
    ]
    assert {await model.verify(clip("red"), "blue", clip("red")) for _ in range(4)} == {"yes"}
    for cut in (
        completion(None, "length", reasoning="yes"),
        completion("<think>yes", "length"),
        # The second reply above showed that this model's template opens the thinking.
        completion("yes", "length"),
    ):
        server.next = [cut]
        with pytest.raises(ModelError, match="before it finished thinking"):
            await model.verify(clip("red"), "blue", clip("red"))

    server.thinks = 100
    assert await (await load("reranker")).score("blue", None, PAGE[:1]) == pytest.approx([0.6])


@pytest.mark.parametrize(
    ("fault", "failing"),
    [
        ({}, []),
        ({"owner": "library"}, []),
        ({"owner": "library", "room": 5}, ["reranker frames are all kept", "generator frames are all kept"]),
        ({"room": 5}, ["reranker frames are all kept", "generator frames are all kept"]),
        ({"room": 0}, ["reranker frames are all kept", "generator frames are all kept"]),
        ({"thinks": 100}, ["generator keeps the thinking budget"]),
        ({"thinks": 1000}, ["generator keeps the thinking budget"]),
        ({"refuses": {"model": "no such thing"}}, ["reranker server answers", "generator server answers"]),
    ],
)
async def test_the_doctor(server, tmp_path, fault, failing):
    vars(server).update(fault)
    small = {stage: {"size": 64} for stage in ("rerank", "verify")}
    settings = Settings(data_dir=tmp_path, frames=small, remote={"reranker": server.role(), "generator": server.role()})
    checks = await examine(settings, ["reranker", "generator"])
    # This model knows nothing of cats.
    assert [check.name for check in checks if not check.passed and "matching" not in check.name] == failing
    assert "refuses" in fault or not any(check.passed for check in checks if "matching" in check.name)
