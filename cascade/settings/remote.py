"""Roles that a model server answers."""

import re
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, JsonValue, SecretStr, field_validator, model_validator

from cascade.common.schema import Strict
from cascade.common.urls import WEB_SCHEMES
from cascade.settings.profiles import ROLES, Role


class Server(Strict):
    url: str | None = None
    """The base URL of a model server, such as http://localhost:11434/v1. The role's inputs are then sent there."""
    model: str = ""
    """The model's name on that server."""
    key: SecretStr | None = None
    """The server's API key."""
    api: Literal["auto", "vllm", "chat"] = "auto"
    """`vllm` is for the role's Qwen model on vLLM, and `chat` for any vision chat model. `auto` asks the server."""
    concurrency: int | None = Field(None, ge=1, le=1024)
    """The most requests that one process has open for this role: by default 1 on Ollama and llama.cpp, and else 8."""
    extra_body: dict[str, JsonValue] = {}
    """Fields to add to each request, or to replace in it. Null leaves a field out."""

    @field_validator("url")
    @classmethod
    def _a_base_url(cls, url: str | None) -> str | None:
        if not (url := (url or "").strip()):
            return None
        try:
            parts = urlsplit(url)
            usable = parts.scheme in WEB_SCHEMES and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not url.isprintable() or " " in url:
            raise ValueError("must be a URL such as http://localhost:11434/v1")
        if "@" in parts.netloc or parts.query or parts.fragment:
            raise ValueError("may hold no password and no query, since it is shown and logged; use `key`")
        # People paste the host alone, or the whole route from a server's own example.
        path = re.sub(r"/(chat/completions|embeddings|classify|audio/transcriptions)$", "", parts.path.rstrip("/"))
        return f"{parts.scheme}://{parts.netloc}{path or '/v1'}"

    @field_validator("key")
    @classmethod
    def _fits_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        text = key.get_secret_value().strip() if key else ""
        if not re.fullmatch(r"[!-~]*", text):
            raise ValueError("may hold only ASCII characters and no spaces")
        return SecretStr(text) if text else None

    @model_validator(mode="after")
    def _named(self) -> Self:
        if bool(self.url) != bool(self.model.strip()):
            raise ValueError("`url` and `model` go together")
        return self


class Remote(Strict):
    embedder: Server = Server()
    reranker: Server = Server()
    generator: Server = Server()
    transcriber: Server = Server()

    @property
    def models(self) -> dict[Role, str]:
        """The roles of a search that have a server, each with its model's name."""
        return {role: server.model for role in ROLES if (server := getattr(self, role)).url}

    @field_validator("embedder")
    @classmethod
    def _embeds(cls, server: Server) -> Server:
        if server.api == "chat":
            raise ValueError("a chat server cannot embed clips; the embedder needs vLLM")
        return server

    @field_validator("transcriber")
    @classmethod
    def _transcribes(cls, server: Server) -> Server:
        if server.api == "chat":
            raise ValueError("a chat server cannot transcribe; the transcriber needs the route /audio/transcriptions")
        return server
