{{- /* Helm deletes the operator before the RayService, whose finalizer would then stay for good. */}}
{{- if (index .Values "kuberay-operator").enabled }}
{{- $covrage := .Subcharts.covrage }}
{{- $service := include "covrage.name" $covrage }}
{{- $name := printf "%s-uninstall" $service }}
{{- $hook := dict "helm.sh/hook" "pre-delete" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $metadata := merge (dict "annotations" $hook) (include "covrage.metadata" (list $covrage "uninstall") | fromYaml) }}
apiVersion: v1
kind: ServiceAccount
metadata: {{ toJson $metadata }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{ toJson $metadata }}
rules:
  - {apiGroups: [ray.io], resources: [rayservices], resourceNames: [{{ $service }}], verbs: [get, list, watch, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{ toJson $metadata }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects: [{kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }}}]
---
apiVersion: batch/v1
kind: Job
metadata: {{ toJson (merge (dict "annotations" (dict "helm.sh/hook-weight" "1")) $metadata) }}
spec:
  backoffLimit: 2
  template:
    metadata:
      labels:
        {{- include "covrage.podLabels" (list $covrage "uninstall") | nindent 8 }}
    spec:
      {{- include "covrage.pod" (list $covrage 10001 (omit $covrage.Values.workers.cpu "gpus")) | nindent 6 }}
      serviceAccountName: {{ $name }}
      restartPolicy: Never
      containers:
        - name: kubectl
          image: {{ include "covrage.mirrored" (list $covrage (.Values.kubectlImage | default "registry.k8s.io/kubectl:v1.34.3")) | quote }}
          {{- include "covrage.leastPrivilege" $covrage | nindent 10 }}
          resources:
            {{- include "covrage.resources" (list $covrage (dict "cpus" 0.01 "memory" "128Mi")) | nindent 12 }}
          command: [kubectl, delete, rayservice, {{ $service }}, --namespace, {{ quote .Release.Namespace }}, --cascade=foreground, --ignore-not-found]
{{- end }}
