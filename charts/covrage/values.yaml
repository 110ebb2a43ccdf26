# The paper's three models, with a GPU each. docs/deployment.md explains sizing and what each kind of change costs.

image:
  # Required: where you pushed the image built from the Dockerfile.
  repository: ""
  # The default is the chart's appVersion with -gpu, or with -cpu if no pod has a GPU.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []
global:
  # A mirror, such as registry.example.com/mirror. It replaces the registry of every image in this chart.
  imageRegistry: ""

# paper, single-gpu, cpu, lite or siglip. For single-gpu, start from its values file; for the last three, values-cpu.yaml.
profile: paper

# paper, grounded or fast; empty is the profile's. Changes to `policy` and `gates` restart nothing.
policy: ""
# Thresholds and switches, such as `bypass_margin: 0.3`.
gates: {}

# Any other setting of docs/settings.md, such as `limits: {top: 100}`. No secrets. A change restarts every replica.
# A role under `remote` runs on a model server, and gets no GPU whatever `deployments` says: docs/model-servers.md.
settings: {}

# Ray Serve scales each deployment between its bounds, aiming at `target` calls in progress for each replica.
# For the reranker, five pairs count as one call.
# `cpus` and `gpus` are what one replica reserves. Models run in the `workers` group they name, the rest in `cpu`.
deployments:
  api: {minReplicas: 1, maxReplicas: 4, target: 32, cpus: 0.5}
  cascade: {minReplicas: 1, maxReplicas: 4, target: 16, cpus: 0.5}
  ingestion: {minReplicas: 1, maxReplicas: 4, target: 1.5, cpus: 1}
  gallery: {minReplicas: 1, maxReplicas: 1, target: 32, cpus: 0.5}
  embedder: {minReplicas: 1, maxReplicas: 2, target: 4, cpus: 1, gpus: 1, workers: embedder}
  reranker: {minReplicas: 1, maxReplicas: 4, target: 4, cpus: 1, gpus: 1, workers: reranker}
  # Only these two may have 0 as their minimum.
  generator: {minReplicas: 1, maxReplicas: 4, target: 8, cpus: 1, gpus: 1, workers: generator}
  # Whisper, on CPUs. With `workers`, such as cpu, that group mounts the modelCache, and its download job fetches Whisper.
  transcriber: {minReplicas: 0, maxReplicas: 4, target: 2, cpus: 1}
autoscaling:
  # How long load must stay high before a replica is added, and low before one is removed.
  upSeconds: 10
  downSeconds: 600

# Groups of Ray worker pods; one that no deployment names is left out. Ray adds pods as replicas need them.
# `cpus`, `memory`, `disk` and `gpus` are for each pod. `disk` holds uploads, and weights if there is no modelCache.
# Each group also takes nodeSelector, tolerations, affinity and runtimeClassName. GPU pods tolerate `gpuResource`'s taint.
# All other pods prefer nodes that are not labelled as having GPUs.
workers:
  cpu: {minPods: 1, maxPods: 8, cpus: 4, memory: 12Gi, disk: 40Gi, gpus: 0}
  # A GPU with 16 GB or more.
  embedder: {minPods: 1, maxPods: 8, cpus: 6, memory: 24Gi, disk: 20Gi, gpus: 1}
  # A GPU with 32 GB or more each.
  reranker: {minPods: 1, maxPods: 8, cpus: 6, memory: 40Gi, disk: 40Gi, gpus: 1}
  generator: {minPods: 0, maxPods: 8, cpus: 6, memory: 40Gi, disk: 40Gi, gpus: 1}
gpuResource: nvidia.com/gpu

# Runs Ray's control processes and no replica. Also takes nodeSelector, tolerations and affinity.
head: {cpus: 1, memory: 4Gi, disk: 10Gi}

# For all Ray pods. A change here, or to `image`, `workers` or `head`, replaces the Ray cluster.
pods:
  # These two are for every pod of the release, so a change also restarts the bundled servers.
  labels: {}
  priorityClassName: ""
  annotations: {}
  # In Kubernetes' own format, such as the OTEL_* variables for tracing. The backup and download jobs get them too.
  env: []
  volumes: []
  volumeMounts: []
  # How long Ray may take to start in a pod. Models load after that, with no time limit.
  startSeconds: 900
  # How long a worker that is being removed may go on with the requests it has.
  drainSeconds: 120
serviceAccount:
  # An existing account for the workers and the backup. Empty makes one.
  name: ""
  # For the account that the chart makes, such as a cloud identity that may use the bucket.
  annotations: {}

# NewCluster starts a second Ray cluster and then switches over, so it needs a second set of GPUs for a while.
# None keeps the old cluster until you delete it, and gives it the new settings meanwhile.
upgradeStrategy: NewCluster

# For clusters that would refuse the pods.
admission:
  # Gives each container a CPU limit, its `cpus` rounded up, for a quota on limits.cpu or a LimitRange's low default.
  cpuLimits: false
  # Makes each `disk` a limit too, for a LimitRange with a lower default. A pod that then writes more is evicted.
  diskLimits: false
  # Leaves user and group ids to the cluster, as OpenShift demands. The bundled Milvus keeps its own.
  assignedUsers: false

disruptionBudgets:
  # In a group that starts with several pods, node drains must leave that number less one.
  enabled: true
  # Also refuses to evict the head and any other pod that is the only one of its kind. Drains then wait for you.
  protectSinglePods: false

credentials:
  # Empty generates them once. Tools that render without the cluster, such as Argo CD, need your own Secret, with the
  # keys write-keys, read-keys (each a comma-separated list) and auth_token (Ray's), and for the bundled servers
  # milvus-password, s3-access-key, s3-secret-key and redis-password.
  existingSecret: ""
  # A Secret whose key gallery-keys holds the setting api.gallery_keys as JSON: keys for some galleries only.
  galleryKeysSecret: ""

huggingFace:
  # For gated or private models: a token, or a Secret with the key `token`.
  token: ""
  existingSecret: ""

modelCache:
  # A volume for weights and compiled kernels, shared by the pods that run models. Without it each pod downloads its own.
  enabled: false
  # Downloads the models in a Job before anything else starts. Helm waits for it, so give it a longer --timeout.
  download: false
  # ReadWriteOnce will do if those pods share one node.
  volume: {size: 100Gi, storageClass: "", accessMode: ReadWriteMany, existingClaim: ""}

# A volume's `size` can grow if its storage class allows that. A smaller one leaves the claim as it is.
# Each bundled server also takes nodeSelector, tolerations and affinity, and a securityContext to change its container's.
milvus:
  # bundled (one node on a volume) or external.
  type: bundled
  bundled:
    # Milvus's own script runs it with a writable root and no seccomp filter. `securityContext` can do the same.
    image: milvusdb/milvus:v3.0.6
    # The image's own user, who alone may run its program.
    user: 999
    cpus: 2
    memory: 8Gi
    volume: {size: 50Gi, storageClass: "", existingClaim: ""}
  external:
    uri: ""
    # A Secret with the key `token`: an API key, or user:password.
    existingSecret: ""

store:
  # bundled (one SeaweedFS node on a volume, over S3), bucket, or volume (a folder with flock that all workers mount).
  type: bundled
  bundled:
    image: chrislusf/seaweedfs:4.48
    cpus: 1
    memory: 2Gi
    volume: {size: 200Gi, storageClass: "", existingClaim: ""}
  bucket:
    # s3://, gs:// or az://, with an optional prefix.
    url: ""
    # As `store.options` in docs/settings.md, such as region or endpoint. No secrets.
    options: {}
    # Each of its keys becomes a variable, such as AWS_ACCESS_KEY_ID. Leave it empty with a cloud identity.
    existingSecret: ""
  volume: {size: 200Gi, storageClass: "", accessMode: ReadWriteMany, existingClaim: ""}
  # For the other buckets that videos are imported from. With both empty, they are looked for at the store's endpoint.
  sources:
    # Such as `region: us-east-1` for AWS. No secrets.
    options: {}
    # Each of its keys, such as AWS_ACCESS_KEY_ID, becomes one more option. Leave it empty with a cloud identity.
    existingSecret: ""

backup:
  # A CronJob that runs `covrage backup`: docs/storage.md.
  enabled: false
  schedule: "0 3 * * *"
  # s3://, gs:// or az://, with an optional prefix. With existingClaim, a folder under /backup.
  place: ""
  # As in `store.sources`, for the backup's bucket. With both empty, it is opened as the store is.
  options: {}
  existingSecret: ""
  # A claim to mount at /backup.
  existingClaim: ""
  cpus: 0.5
  memory: 1Gi

redis:
  # With Redis, workers go on answering while the head restarts. none, bundled or external.
  type: none
  bundled:
    image: redis:7.4.6-alpine
    cpus: 0.25
    memory: 1Gi
    volume: {size: 2Gi, storageClass: "", existingClaim: ""}
  external:
    # host:port, or rediss://host:port.
    address: ""
    # A Secret with the key `password`.
    existingSecret: ""

service:
  type: ClusterIP
  # KubeRay sets these only when it creates the Service. Later, also set them with `kubectl annotate`.
  annotations: {}

ingress:
  enabled: false
  host: ""
  className: ""
  # The Secret with the certificate. Without one, keys cross the network in the clear.
  tlsSecret: ""
  # For ingress-nginx: pass uploads and streamed rankings straight through. The API enforces its own size limits.
  annotations:
    nginx.ingress.kubernetes.io/proxy-body-size: "0"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "3600"

httpRoute:
  # A Gateway API route to the API. TLS is the Gateway's.
  enabled: false
  parentRefs: [{name: gateway}]
  hostnames: []
  annotations: {}
  # For a whole request, such as an upload. Empty leaves it to the Gateway, which some need.
  timeout: 1h

networkPolicy:
  # Only the API is reachable from outside the release. Outgoing traffic is not limited. Each list holds NetworkPolicy peers.
  enabled: true
  # Empty is anyone.
  apiFrom: []
  operatorFrom:
    - namespaceSelector: {}
      podSelector: {matchLabels: {app.kubernetes.io/component: kuberay-operator}}
  # Used with monitoring.podMonitor.
  metricsFrom:
    - namespaceSelector: {}
      podSelector: {matchLabels: {app.kubernetes.io/name: prometheus}}

monitoring:
  # These two need the Prometheus operator.
  podMonitor: false
  alerts: false
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: false
  # Labels that your Prometheus selects by, such as `release: kube-prometheus-stack`.
  labels: {}
  # CovrageSlowSearches fires when the 95th percentile stays above this.
  slowSeconds: 60

loadTest:
  # Runs Locust against the release after each install or upgrade. The report is in the Job's log.
  enabled: false
  # For `python -m loadtests`; the chart adds --host.
  args: [run, steady]

# More objects to install with the release, each a map or a text. They are rendered as templates.
extraObjects: []
