apiVersion: v2
name: covrage
description: Composed video search on Ray Serve, with Milvus and an object store. Needs the KubeRay operator.
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.28.0-0"
keywords: [video, search, ray, vllm, milvus]
