"""The environment in which Ray talks to nothing beyond this machine. It must be in place before Ray is imported."""

import os
import secrets
import site
from pathlib import Path

JOINING = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # This is not a URL, so the report that statistics are off cannot be sent either.
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    # Makes the node's address 127.0.0.1. Otherwise Ray finds it by opening a socket towards a public DNS server.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    # Otherwise a stray call after the connection has ended starts a cluster of its own.
    "RAY_ENABLE_AUTO_CONNECT": "0",
}
"""What a process needs to join a cluster on loopback."""

_REAL_HOME = "RAY_COVRAGE_REAL_HOME"


def environment(folder: Path) -> dict[str, str]:
    """Returns the variables for the process that starts Ray. `folder` holds Unix sockets, so its path must be short."""
    # Even with statistics off, Ray probes cloud metadata addresses unless it finds this file in the home folder.
    home = folder / "home"
    home.mkdir(exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        **JOINING,
        "HOME": str(home),
        _REAL_HOME: os.environ.get(_REAL_HOME) or str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_TMPDIR": str(folder),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),
        "RAY_SERVE_ENABLE_HA_PROXY": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "VLLM_NO_USAGE_STATS": "1",
        "VLLM_RPC_BASE_PATH": str(folder),
        "VLLM_HOST_IP": "127.0.0.1",
        "HF_HUB_DISABLE_TELEMETRY": "1",
    }


def restore_home() -> None:
    """Gives a replica the user's own model cache, tokens and credentials again."""
    if home := os.environ.get(_REAL_HOME):
        os.environ["HOME"] = home
