"""`python -m loadtests`."""

import signal

from serve.cli.main import run

if __name__ == "__main__":
    # Kubernetes sends SIGTERM to a deleted Job. Taking it as Ctrl-C lets the run drop its scratch gallery.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run("loadtests.commands", "loadtests")
