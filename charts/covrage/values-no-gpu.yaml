# For a new install, take values-cpu.yaml. This file keeps the lite profile for the releases that were made from it.
# For siglip, add `--set profile=siglip`.
profile: lite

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
