# The paper's models with your own Milvus and bucket, and two of each part that a search cannot do without.
# Replace the example addresses, and create the two Secrets and the certificate first.
deployments:
  api: {minReplicas: 2, maxReplicas: 8}
  cascade: {minReplicas: 2, maxReplicas: 8}
  gallery: {minReplicas: 2, maxReplicas: 4}
  ingestion: {maxReplicas: 16}
  embedder: {minReplicas: 2, maxReplicas: 4}
  reranker: {minReplicas: 2, maxReplicas: 8}

workers:
  cpu: {minPods: 2, cpus: 8, memory: 24Gi, disk: 100Gi}
  embedder: {minPods: 2}
  reranker: {minPods: 2}
head: {cpus: 2, memory: 8Gi}

milvus:
  type: external
  external: {uri: "https://milvus.example.com:19530", existingSecret: covrage-milvus}

store:
  type: bucket
  bucket: {url: "s3://example-bucket/covrage", options: {region: us-east-1}, existingSecret: covrage-bucket}

# Needs a storage class that offers ReadWriteMany.
modelCache: {enabled: true}
redis: {type: bundled}

ingress: {enabled: true, host: covrage.example.com, tlsSecret: covrage-tls}
monitoring: {podMonitor: true, alerts: true, dashboard: true}
