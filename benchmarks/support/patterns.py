"""H.264 videos for the benchmarks: FFmpeg's moving test pattern, with grain and a drifting hue."""

from pathlib import Path

import av

from tests.support.components import TOOLS

FOLDER: Path = TOOLS / "patterns"


def pattern(width: int, height: int, rate: int, seconds: int, *, b_frames: int = 3, key_every: int = 250) -> Path:
    """Encodes the video on first use, and keeps it. The defaults are x264's."""
    path = FOLDER / f"{width}x{height}-{rate}-{seconds}-{b_frames}-{key_every}.mp4"
    if path.exists():
        return path
    FOLDER.mkdir(parents=True, exist_ok=True)
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add("testsrc2", f"size={width}x{height}:rate={rate}"),
        graph.add("hue", "H=0.3*t"),
        graph.add("noise", "alls=8:allf=t"),
        graph.add("format", "yuv420p"),
        graph.add("buffersink"),
    ).configure()
    partial = path.with_suffix(".partial")
    with av.open(str(partial), "w", "mp4") as output:
        options = {"preset": "veryfast", "crf": "25", "bf": str(b_frames), "g": str(key_every)}
        stream = output.add_stream("libx264", rate, options)
        stream.width, stream.height = width, height
        for _ in range(rate * seconds):
            frame = graph.vpull()
            # The pattern marks every frame as a keyframe, and the encoder would obey.
            frame.pict_type = av.video.frame.PictureType.NONE
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    return partial.replace(path)
