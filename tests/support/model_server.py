"""A small model server on loopback, whose model looks only at colour.

Its answers have the shapes that OpenAI's, Ollama's and vLLM's references give. The drills run the last two themselves.
"""

import asyncio
import base64
import io
import json
import math
import socket
from contextlib import asynccontextmanager, nullcontext

import numpy as np
import uvicorn
from PIL import Image
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from tests.support.roles import COLOURS
from tests.support.waiting import eventually


def error(status, message, headers=None, **fields):
    return JSONResponse({"error": {"message": message, **fields}}, status, headers)


def completion(content, finish="stop", tokens=None, prompt_tokens=0, **message):
    """`tokens` has, for each place, the likeliest tokens with their probabilities. The first is the one chosen."""
    listed = [[{"token": token, "logprob": math.log(p)} for token, p in place.items()] for place in tokens or ()]
    choice = {
        "index": 0,
        "message": {"role": "assistant", "content": content, **message},
        "logprobs": {"content": [{**place[0], "top_logprobs": place} for place in listed]} if tokens else None,
        "finish_reason": finish,
    }
    return JSONResponse({"object": "chat.completion", "choices": [choice], "usage": {"prompt_tokens": prompt_tokens}})


def text_of(turns):
    return "".join(part.get("text", "") for part in turns[-1]["content"])


def pictures_in(turns):
    urls = [part[part["type"]]["url"] for part in turns[-1]["content"] if part["type"] != "text"]
    return [Image.open(io.BytesIO(base64.b64decode(data))) for url in urls for data in url.split(",")[1:]]


def colour_of(picture):
    mean = np.asarray(picture).mean(axis=(0, 1))
    return ("red", "green", "blue")[mean.argmax()]


async def form_of(request):
    async with request.form() as form:
        return {name: [it if isinstance(it, str) else await it.read() for it in form.getlist(name)] for name in form}


class ModelServer:
    def __init__(self):
        self.url = ""
        self.bodies, self.headers = [], []
        self.next = []
        """Answers to give before the model's own."""
        self.logprobs = True
        self.refuses = {}
        """Fields, each with the message of its 400."""
        self.room = math.inf
        """Pictures beyond this many are dropped without a word, as on Ollama."""
        self.thinks = 0
        """Tokens of thinking, whatever the request says."""
        self.weights, self.noise = 0, 0.0
        self.owner = "someone"
        """Who owns its model. With `library`, it has Ollama's own routes too."""
        self.turns = None
        """A semaphore, of which each answer needs a place that the test gives."""
        self.going = asyncio.Event()
        self.going.set()
        self.open = self.most_open = self.abandoned = 0
        self._random = np.random.default_rng(0)

    def role(self, **fields):
        return {"url": self.url, "model": "colours:1b", **fields}

    async def models(self, request):
        return JSONResponse(
            {"object": "list", "data": [{"id": "colours:1b", "object": "model", "owned_by": self.owner}]}
        )

    async def version(self, request):
        return JSONResponse({"version": "0.24.0"}) if self.owner == "library" else error(404, "no such route")

    async def post(self, request):
        self.bodies.append(body := await (form_of(request) if "/audio/" in request.url.path else request.json()))
        self.headers.append(request.headers)
        self.open += 1
        self.most_open = max(self.most_open, self.open)
        try:
            while not self.going.is_set():
                if await request.is_disconnected():
                    self.abandoned += 1
                    return error(499, "gone")
                await asyncio.sleep(0.005)
            if self.turns:
                await self.turns.acquire()
        finally:
            self.open -= 1
        if self.next:
            return self.next.pop(0)
        for field in sorted(body.keys() & self.refuses):
            return error(400, self.refuses[field], type="invalid_request_error")
        routes = {"/v1/embeddings": self._embed, "/v1/chat/completions": self._chat, "/api/chat": self._ollama_chat}
        return routes[request.url.path](body)

    def _ollama_chat(self, body):
        turn = body["messages"][-1]
        if len(turn["images"]) > self.room and body.get("truncate") is False:
            return JSONResponse({"error": "the input length exceeds the context length"}, 400)
        pictures = [{"type": "image_url", "image_url": {"url": f"data:,{data}"}} for data in turn["images"]]
        turns = [{"content": [{"type": "text", "text": turn["content"]}, *pictures]}]
        whole = json.loads(self._chat({**body, "messages": turns, "max_tokens": body["options"]["num_predict"]}).body)
        (choice,) = whole["choices"]
        return JSONResponse(
            {
                "message": {"content": choice["message"]["content"], "thinking": choice["message"]["reasoning"]},
                "logprobs": (choice["logprobs"] or {}).get("content"),
                "done_reason": choice["finish_reason"],
                "prompt_eval_count": whole["usage"]["prompt_tokens"],
            }
        )

    def _chat(self, body):
        text, pictures = text_of(body["messages"]), pictures_in(body["messages"])
        more = {"prompt_tokens": 20 + 100 * min(len(pictures), self.room), "reasoning": "hmm, " * 2 * self.thinks}
        if self.thinks >= body.get("max_tokens", math.inf):
            return completion("", "length", **more)
        if "Candidate video" not in text:
            edit = text.rpartition("Edit: ")[2].partition("\n")[0]
            return completion(f"A clip, {edit}", **more)
        fits = colour_of(pictures[-1]) in text
        if "to 100" in text:
            return completion("80" if fits else "10", **more)
        answer = {"Yes": 0.6, "No": 0.4} if fits else {"No": 0.5, "Yes": 0.49}
        tokens = [answer] if self.logprobs and body.get("logprobs") else None
        return completion(next(iter(answer)), tokens=tokens, **more)

    def _embed(self, body):
        data = []
        for index, turns in enumerate(
            body["messages"] if isinstance(body["messages"][0], list) else [body["messages"]]
        ):
            seen = [*map(colour_of, pictures_in(turns)), *text_of(turns).split()]
            counts = np.array([seen.count(name) + 0.1 for name in COLOURS])
            vector = counts @ np.random.default_rng(self.weights).normal(size=(len(COLOURS), 160))
            vector *= 1 + self.noise * self._random.normal(size=len(vector))
            data.append({"index": index, "embedding": list(vector / np.linalg.norm(vector))})
        return JSONResponse({"object": "list", "data": data[::-1]})


class _Quiet(uvicorn.Server):
    def capture_signals(self):
        return nullcontext()


@asynccontextmanager
async def model_server():
    model = ModelServer()
    paths = "/v1/chat/completions", "/v1/embeddings", "/v1/audio/transcriptions", "/api/chat"
    posts = [Route(path, model.post, methods=["POST"]) for path in paths]
    app = Starlette(routes=[Route("/v1/models", model.models), Route("/api/version", model.version), *posts])
    server = _Quiet(uvicorn.Config(app, log_config=None, lifespan="off"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        model.url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        serving = asyncio.create_task(server.serve([listener]))
        await eventually(lambda: server.started or serving.done())
        try:
            yield model
        finally:
            model.going.set()
            server.should_exit = True
            await serving
