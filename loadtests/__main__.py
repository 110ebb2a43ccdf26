"""`python -m loadtests`."""

import signal

from serve.cli.main import run

if __name__ == "__main__":
    # A deleted Job still drops its gallery.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run("loadtests.commands", "loadtests")
