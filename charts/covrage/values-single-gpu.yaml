# Three small models that share one GPU with 40 GB or more.
profile: single-gpu

# Each reserves its `settings.qwen.<role>.memory_share`.
deployments:
  embedder: {maxReplicas: 1, gpus: 0.25, workers: models}
  reranker: {maxReplicas: 1, gpus: 0.25, workers: models}
  generator: {maxReplicas: 1, gpus: 0.4, workers: models}

workers:
  cpu: {cpus: 3, memory: 8Gi}
  models: {minPods: 1, maxPods: 1, cpus: 4, memory: 40Gi, disk: 20Gi, gpus: 1}

modelCache:
  enabled: true
  volume: {size: 50Gi, accessMode: ReadWriteOnce}

# There is no second GPU for a second cluster.
upgradeStrategy: None
