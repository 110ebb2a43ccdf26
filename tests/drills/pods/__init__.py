"""Builds the image and runs a release's containers from it, without Docker or Kubernetes."""
