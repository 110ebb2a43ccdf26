# The values of charts/covrage. Its values files need indenting under this key.
covrage: {}

# The values of KubeRay's chart.
kuberay-operator:
  # Turn this off if the cluster has an operator: it watches all namespaces, so there must be only one.
  enabled: true

# Runs at `helm uninstall`, to delete the RayService while the operator is still there.
kubectlImage: registry.k8s.io/kubectl:v1.34.3
