"""Checks a Kubernetes cluster against the Helm chart, before and after installing it."""
