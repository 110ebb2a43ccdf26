"""Whether the namespace would take the pods: each by a server-side dry run, and all together by its quotas."""

import re
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

from serve.cluster.kube import OURS, Object, dig
from serve.cluster.needs import Pods, amounts, volumes_needed
from serve.cluster.survey import Result, Survey

_ADVICE = (
    (r"cpu limit|limits\.cpu", "set admission.cpuLimits"),
    (r"ephemeral-storage limit", "set admission.diskLimits"),
    (r"security context constraint", "set admission.assignedUsers"),
)


def dry_runs(survey: Survey) -> Iterator[Result]:
    if not survey.namespace_exists:
        yield "ok", f"the namespace {survey.cluster.namespace} is new: give Helm --create-namespace"
        return
    if not survey.can_dry_run:
        yield "warning", "not checked: this Kubernetes user may not create pods, even as a dry run"
        return
    # A dry run cannot leave out the release's own pods, or add up several, so `quotas` judges amounts.
    refusals = {name: cause for name, cause in survey.refusals.items() if "exceeded quota" not in cause}
    needed = {pods.name for pods in survey.pods if pods.count}
    for name, cause in refusals.items():
        advice = "".join(f"; {words}" for pattern, words in _ADVICE if re.search(pattern, cause))
        short = re.sub(r'^[Pp]ods? "[^"]*" is \w+: ', "", cause)
        yield "failed" if name in needed else "warning", f"{name}: {short}{advice}"
    if not refusals:
        yield "ok", "the API server accepts each kind of pod"


def quotas(survey: Survey) -> Iterator[Result]:
    if not survey.namespace_exists or not (found := survey.cluster.items(survey.cluster.local("resourcequotas"))):
        return
    asked, held = _asked(survey), _held(survey)
    for quota in found:
        name, used = quota["metadata"]["name"], amounts(dig(quota, "status", "used"))
        if dig(quota, "spec", "scopes") or dig(quota, "spec", "scopeSelector"):
            yield "warning", f"not checked: the quota {name} has scopes"
            continue
        for key, most in amounts(dig(quota, "spec", "hard")).items():
            if asked[key] and asked[key] > (left := most - used[key] + held[key]):
                yield (
                    "failed",
                    f"the quota {name} leaves {_shown(key, left)} of {key}, and {_shown(key, asked[key])} is asked",
                )


def _asked(survey: Survey) -> defaultdict[str, Decimal]:
    volumes = volumes_needed(survey.values).values()
    return _charges(survey.pods, [{"storage": volume["size"]} for volume in volumes if not volume["existingClaim"]])


def _held(survey: Survey) -> defaultdict[str, Decimal]:
    """What the release holds already, and would use again."""
    pods, claims = (
        filter(survey.owns, survey.cluster.items(survey.cluster.local(plural), labelSelector=OURS))
        for plural in ("pods", "persistentvolumeclaims")
    )
    running = [Pods("", 1, pod["spec"]) for pod in pods if pod["status"]["phase"] not in ("Succeeded", "Failed")]
    return _charges(running, [claim["spec"]["resources"]["requests"] for claim in claims])


def _charges(kinds: list[Pods], claims: list[Object]) -> defaultdict[str, Decimal]:
    """Adds up pods and claims' requests under each name that a quota may use."""
    total: defaultdict[str, Decimal] = defaultdict(Decimal)
    for pods in kinds:
        one = {"pods": Decimal(1), "count/pods": Decimal(1), **pods.requests}
        one |= {f"{side}.{key}": amount for side in ("requests", "limits") for key, amount in pods.total(side).items()}
        for key, amount in one.items():
            total[key] += amount * pods.count
    for requests in claims:
        total["requests.storage"] += amounts(requests)["storage"]
    total["persistentvolumeclaims"] = total["count/persistentvolumeclaims"] = Decimal(len(claims))
    return total


def _shown(key: str, amount: Decimal) -> str:
    return f"{float(amount) / 2**30:g}Gi" if key.endswith(("memory", "storage")) else f"{float(amount):g}"
