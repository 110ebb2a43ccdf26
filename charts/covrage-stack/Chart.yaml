apiVersion: v2
name: covrage-stack
description: covrage with the KubeRay operator, for a cluster that has neither.
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.28.0-0"
dependencies:
  - name: covrage
    version: 0.2.0
    repository: file://../covrage
  - name: kuberay-operator
    version: 1.7.0
    repository: https://ray-project.github.io/kuberay-helm/
    condition: kuberay-operator.enabled
