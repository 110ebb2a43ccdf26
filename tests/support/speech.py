"""Videos in which a sentence is really spoken, and a transcriber that answers at once."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from cascade.models.checking.hearing import SENTENCE, spoken_sentence
from cascade.models.transcriber import Heard, HeardWord
from cascade.video.speech.utterances import RATE

_LAYOUTS = {1: "mono", 2: "stereo", 6: "5.1"}


def spoken(at=(1.0,), seconds=6):
    """Silence, with `SENTENCE` from each of these times. It takes 2.3 s."""
    samples, sentence = np.zeros(round(seconds * RATE), np.float32), spoken_sentence() / 32768
    for start in (round(time * RATE) for time in at):
        samples[start : start + len(sentence)] = sentence
    return samples


def music(seconds, seed=0):
    """Chords, a melody with vibrato in a voice's range, and a drum."""
    random, beats = np.random.default_rng(seed), []
    time = np.arange(RATE // 2) / RATE

    def note(semitones, vibrato=0.0):
        phase = 2 * np.pi * 110 * 2 ** (semitones / 12) * (time + vibrato * np.sin(2 * np.pi * 6 * time))
        return sum(np.sin(harmonic * phase) / harmonic for harmonic in range(1, 7))

    for beat in range(int(seconds * 2) + 1):
        root = (0, 5, 7, 3)[beat // 4 % 4]
        chord = sum(note(root + step) for step in (0, 4, 7)) * np.exp(-2 * time)
        melody = note(root + random.choice([7, 12, 14, 16, 19]), 0.0004) * np.sin(2 * np.pi * time) ** 0.3
        drum = random.normal(size=len(time)) * np.exp(-30 * time) * (1 + beat % 2)
        beats.append(((chord + 2 * melody + drum) / 16).astype(np.float32))
    return np.concatenate(beats)[: round(seconds * RATE)]


def write_tracks(path, tracks, *, codec="aac", starts=0, colour=(220, 30, 30)):
    """A plain picture with these sound tracks, each one channel or a list of them. Its clock `starts` late."""
    tracks = [np.atleast_2d(np.asarray(track, np.float32)) for track in tracks]
    picture = av.VideoFrame.from_ndarray(np.full((72, 128, 3), colour, np.uint8), "rgb24").reformat(format="yuv420p")
    with av.open(str(path), "w") as output:
        video = output.add_stream("libx264", 2, {"preset": "ultrafast", "tune": "zerolatency"})
        video.width, video.height = picture.width, picture.height
        streams = [output.add_stream(codec, RATE, layout=_LAYOUTS[len(track)]) for track in tracks]
        for tick, start in enumerate(range(0, tracks[0].shape[1], RATE // 2), 2 * starts):
            picture.pts, picture.time_base = tick, Fraction(1, 2)
            output.mux(video.encode(picture))
            for stream, track in zip(streams, tracks, strict=True):
                part = np.ascontiguousarray(track[:, start : start + RATE // 2])
                frame = av.AudioFrame.from_ndarray(part, "fltp", _LAYOUTS[len(track)])
                frame.sample_rate, frame.pts, frame.time_base = RATE, tick * RATE // 2, Fraction(1, RATE)
                output.mux(stream.encode(frame))
        for stream in (video, *streams):
            output.mux(stream.encode())
    return Path(path)


def talking_video(path, at=(1.0,), seconds=6, **options):
    return write_tracks(path, [spoken(at, seconds)], **options)


class ScriptedTranscriber:
    """Hears `SENTENCE`, or the next of `texts`, spread over each sound. It raises `failure` if that is set."""

    def __init__(self):
        self.sounds, self.texts, self.failure = [], [], None

    async def transcribe(self, sound):
        if self.failure:
            raise self.failure
        self.sounds.append(sound)
        words = (self.texts.pop(0) if self.texts else SENTENCE).split()
        times = np.linspace(0, len(sound) / RATE, len(words) + 1).tolist()
        return Heard(tuple(map(HeardWord, (f" {word}" for word in words), times, times[1:])), "en")
