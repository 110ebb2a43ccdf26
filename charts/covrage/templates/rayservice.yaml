{{- include "covrage.validate" . -}}
{{- if .Capabilities.APIVersions.Has "ray.io/v1/RayService" -}}
  {{- $name := include "covrage.name" . -}}
  {{- if ((lookup "ray.io/v1" "RayService" .Release.Namespace $name).metadata).deletionTimestamp -}}
    {{- $patch := printf `kubectl -n %s patch rayservice %s --type merge -p '{"metadata":{"finalizers":null}}'` .Release.Namespace $name -}}
    {{- fail (printf "the RayService %s is still being deleted, and this release would vanish with it. Wait until it is gone. If the KubeRay operator is gone too, first run: %s" $name $patch) -}}
  {{- end -}}
{{- end -}}
apiVersion: ray.io/v1
kind: RayService
metadata:
  {{- include "covrage.metadata" (list . "") | nindent 2 }}
  {{- /* The operator would add this by writing the whole object back, and would then own whatever that changed, against
         Helm's next upgrade. For the same reason, defaults and empty fields below are as it would write them. */}}
  finalizers: [ray.io/rayservice-finalizer]
  annotations:
    {{- /* For `covrage cluster status`. */}}
    covrage/bundled: {{ include "covrage.bundled" . | quote }}
spec:
  upgradeStrategy: {type: {{ .Values.upgradeStrategy | quote }}}
  rayClusterDeletionDelaySeconds: {{ .Values.pods.drainSeconds | int }}
  excludeHeadPodFromServeSvc: true
  serveService:
    metadata:
      name: {{ include "covrage.name" . }}-serve-svc
      {{- with .Values.service.annotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      type: {{ .Values.service.type }}
      ports: [{name: serve, port: 8000, targetPort: 8000, protocol: TCP}]
    status: {loadBalancer: {}}
  serveConfigV2: |
    {{- include "covrage.serveConfig" . | nindent 4 }}
  rayClusterConfig:
    rayVersion: 2.60.1
    authOptions: {mode: token, secretName: {{ include "covrage.credentials" . | quote }}}
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      {{- /* Long enough that a new pod outlasts the wait for its first replica. */}}
      idleTimeoutSeconds: 300
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      {{- include "covrage.leastPrivilege" . | nindent 6 }}
      resources:
        {{- include "covrage.resources" (list . (dict "cpus" 0.1 "memory" "512Mi")) | nindent 8 }}
      {{- /* The autoscaler exits if the head is slow to start. KubeRay never restarts it, and waits for it to be ready. */}}
      args:
        - |
          trap 'exit 0' TERM
          while true; do
            ray kuberay-autoscaler --cluster-name "$RAY_CLUSTER_NAME" --cluster-namespace "$RAY_CLUSTER_NAMESPACE" &
            wait $!
            sleep 1
          done
      env: [{name: NVIDIA_VISIBLE_DEVICES, value: void}]
      volumeMounts: [{name: tmp, mountPath: /tmp}, {name: home, mountPath: /home/covrage}]
    {{- if eq .Values.redis.type "bundled" }}
    gcsFaultToleranceOptions:
      redisAddress: {{ include "covrage.name" . }}-redis.{{ .Release.Namespace }}.svc:6379
      redisPassword:
        valueFrom:
          secretKeyRef: {name: {{ include "covrage.credentials" . | quote }}, key: redis-password}
    {{- else if eq .Values.redis.type "external" }}
    gcsFaultToleranceOptions:
      redisAddress: {{ .Values.redis.external.address | quote }}
      {{- with .Values.redis.external.existingSecret }}
      redisPassword:
        valueFrom:
          secretKeyRef: {name: {{ . | quote }}, key: password}
      {{- end }}
    {{- end }}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        {{- include "covrage.rayPod" (list . "head" .Values.head) | nindent 8 }}
    workerGroupSpecs:
      {{- range $name, $group := include "covrage.groups" . | fromYaml }}
      - groupName: {{ $name }}
        replicas: {{ .pods }}
        minReplicas: {{ .minPods }}
        maxReplicas: {{ .maxPods }}
        {{- /* Ray's autoscaler would not take a MIG slice for a GPU. KubeRay refuses num-gpus beside `resources`. */}}
        resources: {{ toJson (merge (ternary (dict "GPU" (toString .gpus)) dict (gt (int .gpus) 0)) .resources) }}
        rayStartParams: {}
        numOfHosts: 1
        priority: 0
        scaleStrategy: {}
        template:
          {{- include "covrage.rayPod" (list $ (printf "workers-%s" $name) $group) | nindent 10 }}
      {{- end }}
