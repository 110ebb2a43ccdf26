"""Runs the real `covrage` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("covrage"))


def covrage(*arguments, env=None, cwd=None, check=True):
    environment = {**os.environ, **{key: str(value) for key, value in (env or {}).items()}}
    done = subprocess.run([COMMAND, *map(str, arguments)], env=environment, cwd=cwd, capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    assert "covrage: unexpected" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def covrage_json(*arguments, **options):
    return json.loads(covrage(*arguments, "--json", **options).stdout)
