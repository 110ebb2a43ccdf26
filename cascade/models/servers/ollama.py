"""Translates OpenAI's form of a chat for Ollama's own route, and its answer back.

On its OpenAI route Ollama makes a turn of each text and each picture, and drops the first ones when the context is
full. Its own route takes one turn with marks for the pictures, and can be told to refuse what does not fit.
"""

from cascade.models.servers.connection import Json

ROUTE = "api/chat"
CONTEXT_ADVICE = "start Ollama with OLLAMA_CONTEXT_LENGTH=32768 or more"

_SAMPLING = ("temperature", "top_p", "top_k", "seed", "stop", "frequency_penalty", "presence_penalty")
_OPTIONS = {"max_tokens": "num_predict", **{name: name for name in _SAMPLING}}


def may_list(card: Json) -> bool:
    """Whether a card from /v1/models has Ollama's form: its owner is the name's namespace, or else `library`."""
    return bool(card["owned_by"] == ["library", *str(card.get("id")).split("/")][-2])


def request(body: Json) -> Json:
    """Other fields pass unchanged, so that `extra_body` can hold Ollama's own, such as `options` and `keep_alive`."""
    sent = {name: value for name, value in body.items() if name not in _OPTIONS}
    options = {option: body[name] for name, option in _OPTIONS.items() if name in body}
    if isinstance(options.get("stop"), str):
        options["stop"] = [options["stop"]]
    effort, reasoning = sent.pop("reasoning_effort", None), sent.pop("reasoning", None)
    if effort := (reasoning.get("effort") if isinstance(reasoning, dict) else None) or effort:
        sent.setdefault("think", effort != "none" and effort)
    sent |= {"messages": list(map(_turn, body["messages"])), "options": {**options, **body.get("options", {})}}
    return {"truncate": False, "shift": False, **sent, "stream": False}


def completion(answer: Json) -> Json:
    message = answer["message"]
    choice = {
        "message": {"content": message.get("content"), "reasoning": message.get("thinking")},
        "logprobs": {"content": answer.get("logprobs")},
        "finish_reason": answer.get("done_reason"),
    }
    return {"choices": [choice], "usage": {"prompt_tokens": answer.get("prompt_eval_count")}}


def _turn(turn: Json) -> Json:
    parts = turn["content"]
    if isinstance(parts, str):
        return turn
    return {
        "role": turn["role"],
        "content": "".join(part.get("text", "[img]") for part in parts),
        "images": [part["image_url"]["url"].partition(",")[2] for part in parts if part["type"] == "image_url"],
    }
