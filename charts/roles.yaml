# What a user needs to install charts/covrage in a namespace that exists. Apply this file there, and bind the roles.
# The built-in `admin` role is not enough, because KubeRay does not add its kinds to it. KubeRay's ClusterRole
# `rayservice-editor-role` beside `admin` also does. covrage-stack needs a cluster administrator.

# Installs, upgrades and uninstalls.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: covrage-install}
rules:
  - {apiGroups: [ray.io], resources: [rayservices], verbs: &manage [get, list, watch, create, update, patch, delete]}
  - {apiGroups: [""], resources: [secrets, configmaps, services, serviceaccounts, persistentvolumeclaims], verbs: *manage}
  - {apiGroups: [apps], resources: [statefulsets], verbs: *manage}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: *manage}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies, ingresses], verbs: *manage}
  # Only for the values that make them.
  - {apiGroups: [batch], resources: [jobs, cronjobs], verbs: *manage}
  - {apiGroups: [gateway.networking.k8s.io], resources: [httproutes], verbs: *manage}
  - {apiGroups: [monitoring.coreos.com], resources: [podmonitors, prometheusrules], verbs: *manage}
---
# Also needed by `helm test`, `covrage cluster status` and the dry run of `covrage cluster check`.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: covrage-check}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods/log, events, resourcequotas], verbs: [get, list]}
  - {apiGroups: [ray.io], resources: [rayclusters], verbs: [get]}
---
# Lets `covrage cluster check` leave nothing unchecked. If KubeRay has a configuration file, it also reads that ConfigMap.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: covrage-check}
rules:
  - {apiGroups: [""], resources: [nodes, pods, namespaces], verbs: [get, list]}
  - {apiGroups: [apps], resources: [deployments], verbs: [list]}
  - {apiGroups: [apiextensions.k8s.io], resources: [customresourcedefinitions], verbs: [get]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [list]}
  - {apiGroups: [node.k8s.io, scheduling.k8s.io], resources: [runtimeclasses, priorityclasses], verbs: [get]}
