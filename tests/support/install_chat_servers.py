"""Installs llama.cpp, Ollama and a small vision model under .tools/. The `llama-cpp` and `ollama` drills call this.

The programs come from conda-forge, each in an environment of its own, since Ollama's runner crashes on llama.cpp's
libraries. The model is converted from its publisher's checkpoint. All of it takes 2.3 GB, and the checkpoint 2 GB more.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.components import TOOLS, missing

LLAMA_CPP, OLLAMA = "llama.cpp=9222", "ollama=0.24.0"
# The later build has no converter.
CONVERTER, GGUF = "llama.cpp=8646", "gguf==0.19.0"
MODEL = "HuggingFaceTB/SmolVLM2-500M-Video-Instruct"

FOLDER = TOOLS / "chat-servers"
_POSITIONS = "model.vision_model.embeddings.position_embedding.weight"


def program(pin: str, name: str) -> Path:
    """The path of a program in the conda-forge package `pin`, which is installed on first use."""
    prefix = FOLDER / pin.replace("=", "-")
    if not (done := prefix / "installed").exists():
        if not shutil.which("micromamba"):
            missing(f"micromamba is needed to install {pin} from conda-forge")
        shutil.rmtree(prefix, ignore_errors=True)
        create = ["micromamba", "create", "--yes", "--quiet", "--root-prefix", FOLDER / "mamba", "--prefix", prefix]
        _run(*create, "--override-channels", "--channel", "conda-forge", f"{pin}=cpu*")
        done.touch()
    return prefix / "bin" / name


def weights() -> tuple[Path, Path]:
    """The GGUF files of the language model and of the vision tower, at 8 bits, which are made on first use."""
    folder = FOLDER / Path(MODEL).name
    if not folder.exists():
        converter = program(CONVERTER, "convert_hf_to_gguf.py")
        with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:
            _convert(converter, Path(scratch)).rename(folder)
    return folder / "model.gguf", folder / "mmproj.gguf"


def _convert(converter: Path, scratch: Path) -> Path:
    from huggingface_hub import snapshot_download

    checkpoint = Path(snapshot_download(MODEL, allow_patterns=["*.json", "*.txt", "*.safetensors"]))
    _run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", scratch / "gguf", GGUF)
    (made := scratch / "made").mkdir()
    convert, env = [sys.executable, converter, "--outtype", "q8_0"], {"PYTHONPATH": str(scratch / "gguf")}
    _run(*convert, checkpoint, "--outfile", made / "model.gguf", **env)
    _run(*convert, _halved_tower(checkpoint, scratch / "tower"), "--mmproj", "--outfile", made / "mmproj.gguf", **env)
    return made


def _halved_tower(checkpoint: Path, folder: Path) -> Path:
    """Writes the vision tower for pictures of half the side and with no tiles, so that a frame takes 16 tokens."""
    from safetensors import safe_open
    from safetensors.numpy import save_file

    shutil.copytree(checkpoint, folder, ignore=shutil.ignore_patterns("*.safetensors"))
    with safe_open(checkpoint / "model.safetensors", "numpy") as file:
        tensors = {name: file.get_tensor(name) for name in file.offset_keys() if "text_model" not in name}
    tensors[_POSITIONS] = tensors[_POSITIONS].reshape(16, 2, 16, 2, -1).mean(axis=(1, 3)).reshape(256, -1)
    save_file(tensors, folder / "model.safetensors")
    for name, section, key, value in (
        ("config.json", "vision_config", "image_size", 256),
        ("preprocessor_config.json", "size", "longest_edge", 0),
    ):
        config = json.loads((folder / name).read_text("utf-8"))
        config[section][key] = value
        (folder / name).write_text(json.dumps(config), "utf-8")
    return folder


def _run(*command: str | Path, **env: str) -> None:
    done = subprocess.run(command, env={**os.environ, **env}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")


if __name__ == "__main__":
    print(program(LLAMA_CPP, "llama-server"), program(OLLAMA, "ollama"), *weights(), sep="\n")
