{{/* One bundled server on its volume, with its Service and NetworkPolicy.
     Takes a dict: root, name, values, user, port, dataPath, container, and `configured` if it has a ConfigMap of its name. */}}
{{- define "covrage.server" -}}
{{- $ := .root -}}
{{- $labels := include "covrage.component" (list $ .name) -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "covrage.metadata" (list $ .name) | nindent 2 }}
spec:
  replicas: 1
  serviceName: {{ include "covrage.name" $ }}-{{ .name }}
  {{- /* In the default order, a pod that never became ready would block the upgrade that mends it. */}}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- $labels | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "covrage.podLabels" (list $ .name) | nindent 8 }}
    spec:
      {{- include "covrage.pod" (list $ .user .values) | nindent 6 }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 120
      containers:
        - name: {{ .name }}
          image: {{ include "covrage.mirrored" (list $ .values.image) | quote }}
          {{- mergeOverwrite (include "covrage.leastPrivilege" $ | fromYaml) (pick .values "securityContext") | toYaml | nindent 10 }}
          resources:
            {{- include "covrage.resources" (list $ .values) | nindent 12 }}
          ports: [{name: {{ .name }}, containerPort: {{ .port }}}]
          volumeMounts:
            - {name: data, mountPath: {{ .dataPath }}}
            - {name: tmp, mountPath: /tmp}
            {{- if .configured }}
            - {name: config, mountPath: /config, readOnly: true}
            {{- end }}
          {{- .container | nindent 10 }}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: {{ include "covrage.claimName" (list $ .name .values.volume) }}}
        - {name: tmp, emptyDir: {}}
        {{- if .configured }}
        - name: config
          configMap: {name: {{ include "covrage.name" $ }}-{{ .name }}}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "covrage.metadata" (list $ .name) | nindent 2 }}
spec:
  selector:
    {{- $labels | nindent 4 }}
  ports: [{name: {{ .name }}, port: {{ .port }}}]
{{- if $.Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "covrage.metadata" (list $ .name) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- $labels | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ .port }}}]
      from:
        - podSelector:
            {{- include "covrage.rayPods" $ | nindent 12 }}
        {{- if and (eq .name "s3") ($.Values.backup).enabled }}
        - podSelector:
            matchLabels:
              {{- include "covrage.component" (list $ "backup") | nindent 14 }}
        {{- end }}
{{- end }}
{{- end -}}
