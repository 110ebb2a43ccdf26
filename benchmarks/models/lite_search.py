"""What one `covrage search --id` from the shell costs with the lite profile, beside importing torch.

python -m benchmarks.models.lite_search [DATA_DIR]
"""

import argparse
import json
import shutil
import statistics
import tempfile
from pathlib import Path

from benchmarks.support.command_cost import measure
from benchmarks.support.figures import Figures
from benchmarks.support.released import COVRAGE, TODAY

_ROUNDS = 5
_SMALL_GALLERY = TODAY.folder / "tests" / "compatibility" / "data-folder"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=_SMALL_GALLERY, help="a data folder, which is copied")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as scratch:
        env = {"COVRAGE_DATA_DIR": shutil.copytree(data, Path(scratch, "data"))}
        source = json.loads(TODAY.run(*COVRAGE, "list", "--json", env=env))[0]["id"]
        search = *COVRAGE, "search", "--id", source, "--edit", "the same, but in snow"
        TODAY.run(*search, env=env)  # The first one downloads the models.
        rounds = [
            (measure(TODAY, "-c", "import torch").cpu, measure(TODAY, *search, env=env).cpu) for _ in range(_ROUNDS)
        ]
    torch, ours = map(statistics.median, zip(*rounds, strict=True))
    figures = Figures()
    figures.add("CPU time of `import torch`", torch, "s")
    # Recorded runs gave 0.93 to 1.05.
    figures.add("a search by id, over that", ours / torch, at_most=1.2, ceiling=1.2)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
