"""What the drills share: a running service, the load on it, and the checks that follow a fault."""
