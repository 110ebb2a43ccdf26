"""Reads videos and chooses their frames. FFmpeg is only ever loaded in worker processes."""

from cascade.video.decoder import Decoder
from cascade.video.drawing import contact_sheet
from cascade.video.scans import LimitNames, Sample, Scan
from cascade.video.shots.clips import split
from cascade.video.source import FileSource, RecentSources

__all__ = ["Decoder", "FileSource", "LimitNames", "RecentSources", "Sample", "Scan", "contact_sheet", "split"]
