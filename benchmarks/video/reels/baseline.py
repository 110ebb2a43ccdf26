"""PySceneDetect's AdaptiveDetector with its defaults, installed in a folder of its own."""

import sys
import time
from pathlib import Path

from benchmarks.support.installing import install_apart

PINS = {"scenedetect": "0.7.3", "opencv-python-headless": "5.1.0.95"}


def adaptive_detector(path: Path) -> tuple[list[float], float]:
    """Returns the times at which it starts a new scene, and its CPU seconds. Call it in a process of its own."""
    if (folder := str(install_apart("scenedetect", PINS))) not in sys.path:
        sys.path.insert(0, folder)
    from scenedetect import AdaptiveDetector, detect

    started = time.process_time()
    scenes = detect(str(path), AdaptiveDetector())
    return [start.seconds for start, _ in scenes[1:]], time.process_time() - started
