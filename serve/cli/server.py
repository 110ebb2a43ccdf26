"""`covrage serve`."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer
import yaml

from cascade.errors import SettingsError
from cascade.settings import Settings, fell_back_on_lite, with_values
from serve.cli.backend import remembered
from serve.cli.common import ConfigOption, PolicyOption, ProfileOption, SetOption, err, load_settings
from serve.deployments.arguments import secret_names
from serve.deployments.plan import serve_config

app = typer.Typer()


@app.command()
def serve(
    host: Annotated[
        str, typer.Option(help="The address to listen on. Beyond loopback it needs API keys.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on; 0 takes a free one.")] = 8000,
    ray: Annotated[
        str | None,
        typer.Option(
            metavar="none|local|ADDRESS",
            help="none: one process, the default under cpu, and with no profile and no service settings. "
            "local: a Ray cluster of its own, the default otherwise. "
            "HOST:PORT or auto: deploy on that running cluster, then exit.",
        ),
    ] = None,
    print_config: Annotated[
        bool, typer.Option("--print-config", help="Print a Ray Serve config file instead of serving.")
    ] = False,
    profile: ProfileOption = None,
    policy: PolicyOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Run the HTTP API and the web page, until Ctrl-C."""
    settings = load_settings(config, assignments, profile, policy)
    if print_config and ray:
        raise SettingsError("choose either --print-config or --ray")
    cluster = None if ray in ("none", "local") else ray
    if (print_config or cluster) and port == 0:
        raise SettingsError("a cluster needs a fixed --port")
    if print_config:
        _name_secrets(settings)
        sys.stdout.write(yaml.safe_dump(serve_config(settings, host, port), sort_keys=False))
    elif cluster:
        _deploy(settings, cluster, host, port)
    else:
        serve_here(settings, host, port, lambda url: err.print(f"Ready at {url} (Ctrl-C stops it)"), ray)


def serve_here(
    settings: Settings,
    host: str,
    port: int,
    on_ready: Callable[[str], None],
    ray: str | None = None,
    gallery: str | None = None,
) -> None:
    """Unless a profile is named, the server takes that of `gallery`, or of the galleries in general."""
    fitted = remembered(settings, gallery)
    err.print(f"Starting the {fitted.profile} profile on {fitted.data_dir} ...")
    if fell_back_on_lite(fitted):
        err.print("No profile was named. For new galleries, `--profile cpu` finds the right clip far more often.")
    # Only one process can serve the page's cpu galleries beside the lite ones of programs that name no profile.
    is_left_open = fell_back_on_lite(fitted) and "service" not in fitted.model_fields_set
    if ray == "none" or (ray is None and (fitted.profile == "cpu" or is_left_open)):
        from serve.single.server import run

        if fell_back_on_lite(fitted):
            err.print("The web page makes its own galleries with cpu.")
        # Only the profile is taken over, because each gallery brings its own checkpoint.
        run(with_values(settings, profile=fitted.profile) if fitted != settings else settings, host, port, on_ready)
    else:
        from serve import local

        local.run(fitted, host, port, on_ready)


def _deploy(settings: Settings, address: str, host: str, port: int) -> None:
    from serve.deployments.cluster import connected, deploy, require_resources

    settings.api.check_listening(host)
    _name_secrets(settings)
    with connected(address):
        require_resources(settings)
        err.print(f"Deployed at {deploy(settings, host, port)}; Ray's `serve shutdown` removes it")


def _name_secrets(settings: Settings) -> None:
    if names := secret_names(settings):
        err.print(f"Secrets are left out. Every node needs them in its environment: {', '.join(names)}")
