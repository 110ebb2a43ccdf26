"""A small model server on loopback, whose model looks only at colour.

Its answers have the shapes that OpenAI's, Ollama's and vLLM's references give. None of the first two has been run.
"""

import asyncio
import base64
import io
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
        self.going = asyncio.Event()
        self.going.set()
        self.open = self.most_open = self.abandoned = 0
        self._random = np.random.default_rng(0)

    def role(self, **fields):
        return {"url": self.url, "model": "colours:1b", **fields}

    async def models(self, request):
        return JSONResponse(
            {"object": "list", "data": [{"id": "colours:1b", "object": "model", "owned_by": "library"}]}
        )

    async def post(self, request):
        self.bodies.append(body := await request.json())
        self.headers.append(request.headers)
        self.open += 1
        self.most_open = max(self.most_open, self.open)
        try:
            while not self.going.is_set():
                if await request.is_disconnected():
                    self.abandoned += 1
                    return error(499, "gone")
                await asyncio.sleep(0.005)
        finally:
            self.open -= 1
        if self.next:
            return self.next.pop(0)
        for field in sorted(body.keys() & self.refuses):
            return error(400, self.refuses[field], type="invalid_request_error")
        return (self._embed if request.url.path.endswith("embeddings") else self._chat)(body)

    def _chat(self, body):
        text, pictures = text_of(body["messages"]), pictures_in(body["messages"])
        more = {"prompt_tokens": 20 + 100 * min(len(pictures), self.room), "reasoning": "hmm, " * 2 * self.thinks}
        if self.thinks >= body.get("max_tokens", math.inf):
            return completion("", "length", **more)
        if "Candidate video" not in text:
            return completion(f"A clip, {text.rpartition('Edit: ')[2]}", **more)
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
    posts = [Route(f"/v1/{route}", model.post, methods=["POST"]) for route in ("chat/completions", "embeddings")]
    app = Starlette(routes=[Route("/v1/models", model.models), *posts])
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
