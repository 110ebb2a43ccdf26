"""The `vllm serve` line for each role."""

import json
import shlex
from pathlib import Path
from urllib.parse import urlsplit

from cascade.models.qwen.loading import FOR_ROLE
from cascade.settings import Settings
from cascade.settings.layers import merge, read_file
from cascade.settings.profiles import PROFILES, QWEN, QWEN_NAMES, Role
from cascade.settings.remote import Server

# The processor's cache gives an empty answer for a clip whose last request was cancelled.
_FOR_ALL = "--trust-request-mm-kwargs --mm-processor-cache-gb 0 --max-model-len 16384"


def serve_line(settings: Settings, role: Role) -> str:
    """Returns the shell command that serves the checkpoint named in the settings, or else the profile's."""
    server: Server = getattr(settings.remote, role)
    profile = settings.profile if PROFILES[settings.profile].models.get(role) is QWEN else "single-gpu"
    model = settings.qwen.deployed(role, profile).model
    if "/" in server.model and QWEN_NAMES[role].search(server.model) and not getattr(settings.qwen, role).model:
        model = server.model
    folder = Path(model).expanduser()
    arguments = {**FOR_ROLE[role], "port": urlsplit(server.url or "").port}
    if server.model != model:
        arguments["served_model_name"] = server.model
    template = ""
    if role == "reranker":
        # The checkpoint has two templates, and vLLM picks neither.
        fetched = f'"$(hf download --quiet {shlex.quote(model)} chat_template.jinja)"'
        file = shlex.quote(str(folder / "chat_template.jinja")) if folder.is_dir() else fetched
        template = f" --chat-template {file}"
        if not _is_tied(folder):
            arguments = merge(arguments, {"hf_overrides": {"text_config": {"tie_word_embeddings": False}}})
    words = ["vllm", "serve", str(folder) if folder.is_dir() else model]
    for name, value in arguments.items():
        text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        if value:
            words += [f"--{name.replace('_', '-')}", text]
    return f"{shlex.join(words)} {_FOR_ALL}{template}"


def _is_tied(folder: Path) -> bool:
    """Whether the word embeddings are tied. vLLM looks in `text_config`, where Reranker-8B does not say."""
    if (folder / "config.json").is_file():
        return bool(read_file(folder / "config.json").get("tie_word_embeddings"))
    return "8B" not in folder.name
