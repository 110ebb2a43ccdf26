"""What carries calls between the deployments: routing, retries, sharing and uploads."""

MESSAGE_BYTES = 3 << 20
"""What fits, with room to spare, in one of Ray's gRPC messages."""
