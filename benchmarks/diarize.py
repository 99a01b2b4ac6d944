"""The error, time and memory of diarisation, on conversations that are put together from a corpus's speakers.

    python benchmarks/diarize.py --corpus CORPUS [--seed 1] [--real AUDIO RTTM] [--hours 1 10]

Each conversation has two to six speakers, whose number is not told. A fifth of the turns start before the last has
ended. The error is pyannote.metrics', with 0.25 s left out on each side of a boundary, and with overlaps scored.
"""

from __future__ import annotations

import argparse
import resource
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile
import torch
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate

import sstream
from shard_tools.audio.recording import open_recording
from shard_tools.audio.waveform import read_waveform
from shard_tools.sources.rttm import read_rttm
from shard_tools.sources.turns import Turn
from sstream.pretrained.voice_activity import STEP, VoiceActivity
from sstream.steps.speakers.clustering import SAME_SPEAKER_DISTANCE
from sstream.steps.speakers.diarize import Diarizer, link_voices

RATE, PAUSE_SECONDS = 16000, 0.5
MOST_ERROR, MOST_MINUTES_AN_HOUR = 12, 5


def conversation(
    corpus: sstream.Corpus, speakers: int, seconds: float, rng: np.random.Generator
) -> tuple[np.ndarray, list[Turn]]:
    """A turn is a stretch of 1 to 10 s of an utterance, between two of its pauses if it has any."""
    by_speaker, detect = defaultdict(list), VoiceActivity()
    for shard in corpus.shards:
        for utterance in corpus.utterances(shard):
            by_speaker[utterance.speaker].append((shard, utterance))
    names = rng.choice(sorted(by_speaker), speakers, replace=False).tolist()
    audio, turns, end, name = np.zeros(round((seconds + 15) * RATE), np.float32), [], 0.5, None
    while end < seconds:
        name = rng.choice([other for other in names if other != name])
        samples = read_waveform(corpus.audio(*by_speaker[name][rng.integers(len(by_speaker[name]))]), RATE)
        runs = np.flatnonzero(np.diff(detect(samples) > 0.5, prepend=False, append=False)).reshape(-1, 2) * STEP
        runs = runs[runs[:, 1] - runs[:1, 0] <= rng.uniform(1, 10) * RATE]
        if len(runs) and runs[-1, 1] - runs[0, 0] >= RATE:
            start = max(end + (-rng.uniform(0.3, 1.0) if rng.random() < 0.2 else rng.uniform(0.1, 1.0)), 0)
            own = samples[runs[0, 0] : runs[-1, 1]]
            audio[round(start * RATE) :][: len(own)] += own * (rng.uniform(0.03, 0.08) / own.std())
            times = start + (runs - runs[0, 0]) / RATE
            is_pause = times[1:, 0] - times[:-1, 1] > PAUSE_SECONDS
            spans = zip(times[np.append(True, is_pause), 0], times[np.append(is_pause, True), 1], strict=True)
            turns += [Turn(first, last, name) for first, last in spans]
            end = max(end, times[-1, 1])
    return audio[: round((end + 0.5) * RATE)].clip(-1, 1), turns


def annotation(turns: Iterable[Turn]) -> Annotation:
    made = Annotation()
    for number, turn in enumerate(turns):
        made[Segment(turn.start, turn.end), number] = turn.speaker
    return made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", required=True)
    parser.add_argument("--seed", type=int, default=1, help="The distance was tuned with 0, on other speakers.")
    parser.add_argument("--each", type=int, default=2, help="Conversations for each number of speakers.")
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--distances", type=float, nargs="+", default=[SAME_SPEAKER_DISTANCE])
    parser.add_argument("--real", nargs=2, type=Path)
    parser.add_argument("--hours", type=float, nargs="*", default=[])
    options = parser.parse_args()
    torch.set_num_threads(1)
    corpus, rng, diarizer = sstream.Corpus(options.corpus), np.random.default_rng(options.seed), Diarizer()
    metrics, misses = {distance: DiarizationErrorRate(collar=0.5) for distance in options.distances}, []
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "conversation.wav")
        for speakers in np.repeat(range(2, 7), options.each):
            audio, truth = conversation(corpus, speakers, options.seconds, rng)
            soundfile.write(file, audio, RATE)
            with open_recording(file) as recording:
                voices, whole, cells = diarizer.voices(recording), Timeline([Segment(0, recording.seconds)]), []
            for distance, metric in metrics.items():
                found = annotation(link_voices(voices, distance))
                cells.append(f"{100 * metric(annotation(truth), found, uem=whole):5.1f}% ({len(found.labels())} found)")
            print(f"{speakers} speakers:", *cells, flush=True)
        print(
            "All:",
            *(f"{100 * abs(metric):.1f}% at the distance {distance}" for distance, metric in metrics.items()),
            sep="  ",
        )
        misses += ["error"] * bool(100 * min(map(abs, metrics.values())) > MOST_ERROR)
        for hours in options.hours:
            with soundfile.SoundFile(file, "w", RATE, 1) as long:
                while long.frames < hours * 3600 * RATE:
                    long.write(audio)
            started = time.process_time()
            with open_recording(file) as recording:
                diarizer(recording)
            minutes, peak = (
                (time.process_time() - started) / 60 / hours,
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            )
            print(f"{hours:g} hours: {minutes:.1f} minutes an hour, and {peak / 1e6:.2f} GB at the peak", flush=True)
            misses += ["time"] * (minutes > MOST_MINUTES_AN_HOUR)
    if options.real:
        [truth] = read_rttm(options.real[1], None).values()
        with open_recording(options.real[0]) as recording:
            found, whole = annotation(diarizer(recording)), Timeline([Segment(0, recording.seconds)])
        error = DiarizationErrorRate(collar=0.5)(annotation(truth), found, uem=whole)
        print(f"{options.real[0].name}: {100 * error:.1f}%, {len(found.labels())} speakers found")
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
