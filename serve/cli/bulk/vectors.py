"""`covrage vectors`."""

from pathlib import Path
from typing import Annotated

import typer

from cascade.errors import InputError
from serve.cli.common import ConfigOption, GalleryOption, SetOption, load_settings, out, output_file, printable

app = typer.Typer()


@app.command()
def vectors(
    destination: Annotated[Path, typer.Option("--out", metavar="FILE.parquet", help="The file to write.")],
    gallery: GalleryOption = "default",
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Write each clip's id, video, start, end and vector as Parquet."""
    import pyarrow.parquet as pq

    from serve.cli.backend import call_backend

    if destination.suffix.lower() != ".parquet":
        raise InputError(f"--out takes the name of a file that ends in .parquet, not {destination}")
    settings = load_settings(config, assignments)
    output_file(destination, Path(), settings)
    call_backend(settings, lambda backend: backend.save_vectors(destination, gallery=gallery))
    with destination.open("rb") as file:
        out.print(printable(f"Wrote {destination}. Clips: {pq.read_metadata(file).num_rows:,}."))
