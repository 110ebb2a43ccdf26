"""`covrage cluster`: whether a Kubernetes cluster can run the chart, and how a release is doing."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cascade.errors import InputError
from serve.cli.common import JsonOption, err, out, print_json, print_table, printable

if TYPE_CHECKING:
    from serve.cluster.status import Release, Role

app = typer.Typer()
commands = typer.Typer(no_args_is_help=True)
app.add_typer(commands, name="cluster", help="Check a Kubernetes cluster before and after installing the Helm chart.")

Namespace = Annotated[str | None, typer.Option("--namespace", "-n", help="The default is the context's.")]
Kubeconfig = Annotated[Path | None, typer.Option("--kubeconfig", help="The default is KUBECONFIG, or ~/.kube/config.")]
Context = Annotated[str | None, typer.Option("--context", help="A context of the kubeconfig.")]


@commands.command()
def check(
    release: Annotated[
        str | None, typer.Argument(help="The Helm release. The default is the namespace's only one, or a new one.")
    ] = None,
    files: Annotated[list[Path] | None, typer.Option("--values", "-f", help="A values file, as for Helm.")] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="As for Helm, such as workers.cpu.cpus=8.")
    ] = None,
    texts: Annotated[
        list[str] | None, typer.Option("--set-string", metavar="KEY=VALUE", help="As for Helm, such as image.tag=2.")
    ] = None,
    stack: Annotated[bool, typer.Option("--stack", help="For covrage-stack, which brings the operator.")] = False,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether the cluster can run the chart with these values. Exits with 1 if it cannot."""
    from serve.cluster.check import check
    from serve.cluster.kube import Cluster
    from serve.cluster.values import read_install

    install = read_install(files or [], assignments or [], stack, texts or [])
    findings = check(Cluster(kubeconfig, context, namespace), install, release)
    passed = all(finding.level != "failed" for finding in findings)
    if as_json:
        print_json({"ok": passed, "findings": findings})
    else:
        print_table(("check", "result", ""), ((found.check, found.level, found.detail) for found in findings))
        if not passed:
            out.print("\nThe cluster cannot run these values as it is.")
        elif any(found.detail.startswith("not checked") for found in findings):
            out.print("\nNothing found stands in the way, but not everything was checked.")
        else:
            out.print("\nNothing found stands in the way.")
    raise typer.Exit(0 if passed else 1)


@commands.command()
def status(
    release: Annotated[str | None, typer.Argument(help="A Helm release. The default is all in the namespace.")] = None,
    waits: Annotated[
        bool, typer.Option("--wait", help="Wait until all is ready and any upgrade has ended, or exit with 1.")
    ] = False,
    timeout: Annotated[
        int | None, typer.Option("--timeout", min=0, metavar="SECONDS", help="For --wait. The default is 1800.")
    ] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    as_json: JsonOption = False,
) -> None:
    """Show each role's replicas and pods, and why one is not ready. Exits with 1 unless all are."""
    from serve.cluster.kube import Cluster
    from serve.cluster.status import settled, status, wait

    if timeout is not None and not waits:
        raise InputError("--timeout needs --wait")
    cluster, seconds = Cluster(kubeconfig, context, namespace), 1800 if timeout is None else timeout
    releases = wait(cluster, release, seconds, partial(_report, set())) if waits else status(cluster, release)
    if as_json:
        print_json(releases)
    else:
        for found in releases:
            heading = f"{found.release}: {'ready' if found.ready else 'not ready'}"
            out.print(printable("\n".join([heading, *found.notes])))
            print_table(("role", "replicas", "pods", "ready", ""), map(_row, found.roles))
    if waits and not settled(releases):
        err.print(f"Not ready and up to date after {seconds} s.")
        raise typer.Exit(1)
    raise typer.Exit(0 if all(found.ready for found in releases) else 1)


def _report(said: set[str], releases: list["Release"]) -> None:
    """Prints each cause of the wait once, on standard error."""
    for found in releases:
        causes = [*found.notes, *(f"{_row(role)[0]}: {role.reason}" for role in found.roles if not role.ready)]
        for line in (f"{found.release}: {cause}" for cause in causes):
            if line not in said:
                said.add(line)
                err.print(printable(line))


def _row(role: "Role") -> tuple[object, ...]:
    name = f"{role.role} (new)" if role.upgrade else role.role
    scales = role.max_replicas > role.min_replicas
    replicas = f"{role.min_replicas} to {role.max_replicas}" if scales else role.min_replicas
    return name, replicas, f"{role.ready_pods}/{role.pods}", "yes" if role.ready else "no", role.reason
