# The cpu profile, the best without a GPU, for kind or minikube with 4 CPUs and 12 GiB.
profile: cpu

deployments:
  api: {maxReplicas: 1, cpus: 0.25}
  cascade: {maxReplicas: 1, cpus: 0.25}
  ingestion: {maxReplicas: 1, cpus: 0.25}
  gallery: {cpus: 0.25}
  embedder: {maxReplicas: 1, cpus: 0.25, gpus: 0, workers: cpu}
  reranker: {maxReplicas: 1, cpus: 0.25, gpus: 0, workers: cpu}
  # Only for a generator on a model server.
  generator: {maxReplicas: 1, cpus: 0.25}
  transcriber: {maxReplicas: 1, cpus: 0.25}

# Under a light load, the worker peaked at 2.6 GiB and the head at 1.1 GiB. Converting Whisper, once, takes 1.7 GiB more.
workers:
  cpu: {maxPods: 1, cpus: 1.25, memory: 5Gi, disk: 5Gi}
head: {cpus: 0.25, memory: 2Gi, disk: 1Gi}

modelCache:
  enabled: true
  volume: {size: 5Gi, accessMode: ReadWriteOnce}

milvus:
  bundled: {cpus: 0.25, memory: 2Gi, volume: {size: 5Gi}}
store:
  bundled: {cpus: 0.1, memory: 512Mi, volume: {size: 20Gi}}

# There is no room for a second cluster.
upgradeStrategy: None
