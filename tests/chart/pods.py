"""What Kubernetes and KubeRay make of a rendered pod."""

import base64
import re


def environment(container, rendered):
    """The container's variables: Secrets read, and `$(NAME)` expanded."""
    secrets = {secret["metadata"]["name"]: secret["data"] for secret in rendered.all("Secret")}
    variables = {}
    for variable in container["env"]:
        if "value" in variable:
            value = re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], variable["value"])
        else:
            reference = variable["valueFrom"]["secretKeyRef"]
            value = base64.b64decode(secrets[reference["name"]][reference["key"]]).decode()
        variables[variable["name"]] = value
    return variables


def ray_resources(rendered):
    """Each group's resources, as Ray's autoscaler reads them from the RayCluster."""
    from ray.autoscaler._private.kuberay.autoscaling_config import _derive_autoscaling_config_from_ray_cr

    cluster = {"metadata": {"name": "demo", "namespace": "video"}, "spec": rendered.cluster}
    groups = _derive_autoscaling_config_from_ray_cr(cluster)["available_node_types"]
    return {name.replace("headgroup", "head"): group["resources"] for name, group in groups.items()}
