{{/* Secrets reach the replicas as variables, because Ray's dashboard shows the Serve config. */}}
{{- define "covrage.secrets" -}}
{{- $credentials := include "covrage.credentials" . -}}
{{ include "covrage.secretEnv" (list "COVRAGE_API__WRITE_KEYS" $credentials "write-keys") }}
{{ include "covrage.secretEnv" (list "COVRAGE_API__READ_KEYS" $credentials "read-keys") }}
{{- with .Values.credentials.galleryKeysSecret }}
{{ include "covrage.secretEnv" (list "COVRAGE_API__GALLERY_KEYS" . "gallery-keys") }}
{{- end }}
{{- if eq .Values.milvus.type "bundled" }}
{{ include "covrage.secretEnv" (list "BUNDLED_MILVUS_PASSWORD" $credentials "milvus-password") }}
- {name: COVRAGE_MILVUS__TOKEN, value: "root:$(BUNDLED_MILVUS_PASSWORD)"}
{{- else if .Values.milvus.external.existingSecret }}
{{ include "covrage.secretEnv" (list "COVRAGE_MILVUS__TOKEN" .Values.milvus.external.existingSecret "token") }}
{{- end }}
{{- include "covrage.storeSecrets" . }}
{{- end -}}

{{- define "covrage.storeSecrets" -}}
{{- if eq .Values.store.type "bundled" }}
{{- $credentials := include "covrage.credentials" . }}
{{- /* As AWS_* variables, these would also be sent to the buckets that videos are imported from. */}}
{{ include "covrage.secretEnv" (list "COVRAGE_STORE__OPTIONS__ACCESS_KEY_ID" $credentials "s3-access-key") }}
{{ include "covrage.secretEnv" (list "COVRAGE_STORE__OPTIONS__SECRET_ACCESS_KEY" $credentials "s3-secret-key") }}
{{- end }}
{{- end -}}

{{/* Takes (list $ is-head drain-seconds group models). */}}
{{- define "covrage.rayEnv" -}}
{{- $ := first . -}}
- {name: RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S, value: {{ quote (index . 2) }}}
{{- /* After three failed starts of a replica, Ray would give up for good, and KubeRay would not ask again. */}}
- {name: RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT, value: "1000000"}
{{- /* serve/deployments/environment.py says why. */}}
- {name: RAY_worker_niceness, value: "0"}
- {name: RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH, value: serve.flow.proxy_middleware}
- {name: RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP, value: "0"}
- {name: RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD, value: "0"}
- {name: RAY_SERVE_FORCE_STOP_UNHEALTHY_REPLICAS, value: "1"}
- {name: RAY_SERVE_REPLICA_AUTOSCALING_METRIC_PUSH_INTERVAL_S, value: "1"}
- {name: RAY_SERVE_HANDLE_AUTOSCALING_METRIC_PUSH_INTERVAL_S, value: "1"}
- {name: RAY_USAGE_STATS_ENABLED, value: "0"}
- {name: VLLM_NO_USAGE_STATS, value: "1"}
{{- if not (index . 1) }}
{{- /* Replicas then write to the pod's output and not to files. So does Ray's core, which is kept to its warnings. */}}
- {name: RAY_LOG_TO_STDERR, value: "1"}
- {name: RAY_BACKEND_LOG_LEVEL, value: warning}
{{- end }}
{{- if not (index . 3).gpus }}
{{- /* The CUDA image's default would show the pod every GPU of its node. */}}
- {name: NVIDIA_VISIBLE_DEVICES, value: void}
{{- end }}
{{ include "covrage.secrets" $ }}
{{- if and (last .) (or $.Values.huggingFace.token $.Values.huggingFace.existingSecret) }}
{{- $secret := $.Values.huggingFace.existingSecret | default (printf "%s-hugging-face" (include "covrage.name" $)) }}
{{ include "covrage.secretEnv" (list "HF_TOKEN" $secret "token") }}
{{- end }}
{{- end -}}

{{/* The head's or a worker group's pod template. Takes (list $ component group). */}}
{{- define "covrage.rayPod" -}}
{{- $ := first . -}}
{{- $group := last . -}}
{{- $head := eq (index . 1) "head" -}}
{{- $models := omit ($group.resources | default dict) "covrage-cpu" -}}
{{- $cache := and $models $.Values.modelCache.enabled -}}
{{- $store := and (not $head) (eq $.Values.store.type "volume") -}}
{{- /* The head is never idle in Ray's eyes, and would wait out any drain. It has no requests to finish. */ -}}
{{- $drain := ternary (min 5 $.Values.pods.drainSeconds) (int $.Values.pods.drainSeconds) $head -}}
metadata:
  labels:
    {{- include "covrage.podLabels" (list $ (index . 1)) | nindent 4 }}
  {{- with $.Values.pods.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "covrage.pod" (list $ 10001 $group) | nindent 2 }}
  {{- /* KubeRay gives the head an account of its own, with the autoscaler's rights. */}}
  {{- if not $head }}
  serviceAccountName: {{ include "covrage.serviceAccount" $ }}
  automountServiceAccountToken: false
  topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels:
          {{- include "covrage.component" (list $ (index . 1)) | nindent 10 }}
  {{- end }}
  terminationGracePeriodSeconds: {{ add $drain 20 }}
  containers:
    - name: ray
      image: {{ include "covrage.image" $ | quote }}
      imagePullPolicy: {{ $.Values.image.pullPolicy }}
      {{- include "covrage.leastPrivilege" $ | nindent 6 }}
      resources:
        {{- include "covrage.resources" (list $ $group) | nindent 8 }}
      ports:
        - {name: serve, containerPort: 8000, protocol: TCP}
        - {name: metrics, containerPort: 8080, protocol: TCP}
        {{- if $head }}
        - {name: gcs-server, containerPort: 6379, protocol: TCP}
        - {name: dashboard, containerPort: 8265, protocol: TCP}
        {{- end }}
      {{- /* KubeRay adds liveness and readiness probes, which start once this one has passed. */}}
      startupProbe:
        httpGet: {path: /api/healthz, port: 52365}
        periodSeconds: 5
        timeoutSeconds: 5
        failureThreshold: {{ div $.Values.pods.startSeconds 5 }}
      {{- /* Time for the Service to forget the pod. Ray then drains the node on SIGTERM. */}}
      lifecycle:
        preStop:
          exec: {command: [sleep, "10"]}
      env:
        {{- include "covrage.env" (list $ (include "covrage.rayEnv" (list $ $head $drain $group $models))) | nindent 8 }}
      {{- $bucket := and (eq $.Values.store.type "bucket") $.Values.store.bucket.existingSecret }}
      {{- $sources := ($.Values.store.sources).existingSecret }}
      {{- if and (not $head) (or $bucket $sources) }}
      envFrom:
        {{- with $bucket }}
        - secretRef: {name: {{ quote . }}}
        {{- end }}
        {{- with $sources }}
        - {prefix: COVRAGE_STORE__SOURCE_OPTIONS__, secretRef: {name: {{ quote . }}}}
        {{- end }}
      {{- end }}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
        - {name: home, mountPath: /home/covrage}
        {{- if $cache }}
        - {name: model-cache, mountPath: /home/covrage/.cache}
        {{- end }}
        {{- if $store }}
        - {name: store, mountPath: /store}
        {{- end }}
        {{- with $.Values.pods.volumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - {name: tmp, emptyDir: {}}
    - {name: home, emptyDir: {}}
    {{- if $cache }}
    - name: model-cache
      persistentVolumeClaim: {claimName: {{ include "covrage.claimName" (list $ "model-cache" $.Values.modelCache.volume) }}}
    {{- end }}
    {{- if $store }}
    - name: store
      persistentVolumeClaim: {claimName: {{ include "covrage.claimName" (list $ "store" $.Values.store.volume) }}}
    {{- end }}
    {{- with $.Values.pods.volumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}
