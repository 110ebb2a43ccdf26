"""The rate and the store requests of adding many videos at once, on a Milvus server and S3, beside the release."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from loadtests.benchmarks.figures import Figures
from loadtests.benchmarks.released import TODAY, released
from tests.support.milvus_server import milvus_server
from tests.support.s3 import s3_server

VIDEOS, AT_ONCE = 320, 64


def main() -> None:
    figures, found = Figures(), {}
    worker = Path(__file__).with_name("bulk_add_worker.py")
    with TemporaryDirectory() as folder, milvus_server(Path(folder, "milvus")) as milvus, released() as release:
        for name, code in (("released", release), ("today", TODAY)):
            with s3_server() as s3:
                servers = {"milvus": {"uri": milvus.uri, "seconds": 120}, "store": s3.store_settings()}
                settings = json.dumps({"data_dir": folder, "profile": "paper", **servers})
                found[name] = json.loads(code.run("-P", worker, settings, folder, VIDEOS, AT_ONCE))
            figures.add(f"{name}: videos a second, {AT_ONCE} at once", found[name]["rate"])
            most = 5 if code is TODAY else None
            figures.add(f"{name}: store requests a video, besides its files", found[name]["requests"], at_most=most)
    figures.add("videos a second, higher by", found["today"]["rate"] / found["released"]["rate"], "x", at_least=4)
    figures.exit_if_missed()


if __name__ == "__main__":
    main()
