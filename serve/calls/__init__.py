"""What carries calls between the deployments: routing, retries, sharing and uploads."""

MESSAGE_BYTES = 3 << 20
"""The largest payload that is sent in one of Ray's gRPC messages, with room to spare."""
