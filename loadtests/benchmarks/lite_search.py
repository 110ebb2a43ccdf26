"""What one `covrage search --id` from the shell costs with the lite profile, beside importing torch.

python -m loadtests.benchmarks.lite_search [DATA_DIR]
"""

import argparse
import json
import shutil
import statistics
import tempfile
from pathlib import Path

from loadtests.benchmarks.figures import Figures
from loadtests.benchmarks.lite_meter import measure
from loadtests.benchmarks.released import COVRAGE, TODAY, released

_ROUNDS = 5
_SMALL_GALLERY = TODAY.folder / "tests" / "compatibility" / "data-folder"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=_SMALL_GALLERY, help="made by the release; it is copied")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as scratch, released() as release:
        # The release gets a copy of its own, which today's code has not touched.
        before, now = ({"COVRAGE_DATA_DIR": shutil.copytree(data, Path(scratch, name))} for name in ("before", "now"))
        source = json.loads(TODAY.run(*COVRAGE, "list", "--json", env=now))[0]["id"]
        search = *COVRAGE, "search", "--id", source, "--edit", "the same, but in snow"
        TODAY.run(*search, env=now)  # The first one downloads the models.
        rounds = [
            (measure(TODAY, "-c", "import torch").cpu, measure(TODAY, *search, env=now).cpu) for _ in range(_ROUNDS)
        ]
        old = measure(release, *search, env=before).cpu
    torch, new = map(statistics.median, zip(*rounds, strict=True))
    figures = Figures()
    figures.add("CPU time of `import torch`", torch, "s")
    figures.add("a search by id with the release, over that", old / torch)
    figures.add("a search by id, over that", new / torch, at_most=1.2)
    figures.exit_if_missed()


if __name__ == "__main__":
    main()
