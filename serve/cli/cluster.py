"""`covrage cluster`: whether a Kubernetes cluster can run the chart, and how a release is doing."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from serve.cli.common import JsonOption, out, print_json, print_table, printable

if TYPE_CHECKING:
    from serve.cluster.status import Role

app = typer.Typer()
commands = typer.Typer(no_args_is_help=True)
app.add_typer(commands, name="cluster", help="Check a Kubernetes cluster before and after installing the Helm chart.")

Namespace = Annotated[str | None, typer.Option("--namespace", "-n", help="The default is the context's.")]
Kubeconfig = Annotated[Path | None, typer.Option("--kubeconfig", help="The default is KUBECONFIG, or ~/.kube/config.")]
Context = Annotated[str | None, typer.Option("--context", help="A context of the kubeconfig.")]


@commands.command()
def check(
    files: Annotated[list[Path] | None, typer.Option("--values", "-f", help="A values file, as for Helm.")] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One value, such as workers.cpu.cpus=8.")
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

    install = read_install(files or [], assignments or [], stack)
    findings = check(Cluster(kubeconfig, context, namespace), install)
    passed = all(finding.level != "failed" for finding in findings)
    if as_json:
        print_json({"ok": passed, "findings": findings})
    else:
        print_table(("check", "result", ""), ((found.check, found.level, found.detail) for found in findings))
        out.print("\nNothing found stands in the way." if passed else "\nThe cluster cannot run these values as it is.")
    raise typer.Exit(0 if passed else 1)


@commands.command()
def status(
    release: Annotated[str | None, typer.Argument(help="A Helm release. The default is all in the namespace.")] = None,
    namespace: Namespace = None,
    kubeconfig: Kubeconfig = None,
    context: Context = None,
    as_json: JsonOption = False,
) -> None:
    """Show each role's replicas and pods, and why one is not ready. Exits with 1 unless all are."""
    from serve.cluster.kube import Cluster
    from serve.cluster.status import status

    releases = status(Cluster(kubeconfig, context, namespace), release)
    if as_json:
        print_json(releases)
    else:
        for found in releases:
            heading = f"{found.release}: {'ready' if found.ready else 'not ready'}"
            out.print(printable("\n".join([heading, *found.notes])))
            print_table(("role", "replicas", "pods", "ready", ""), map(_row, found.roles))
    raise typer.Exit(0 if all(found.ready for found in releases) else 1)


def _row(role: "Role") -> tuple[object, ...]:
    name = f"{role.role} (new)" if role.upgrade else role.role
    scales = role.max_replicas > role.min_replicas
    replicas = f"{role.min_replicas} to {role.max_replicas}" if scales else role.min_replicas
    return name, replicas, f"{role.ready_pods}/{role.pods}", "yes" if role.ready else "no", role.reason
