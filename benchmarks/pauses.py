"""WER with the segments that `pack` finds in one long recording, beside WER with the true ones.

    python benchmarks/pauses.py MODEL CORPUS [--gap SECONDS]

The utterances of CORPUS, which is packed and transcribed, are joined into one file. Both cuttings of it have the
recording as their one speaker, and are scored as one long sentence.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream.steps.score import count_errors

RATE = 16000


def join(corpus: sstream.Corpus, gap: float, folder: Path) -> None:
    with soundfile.SoundFile(folder / "long.flac", "w", RATE, 1) as file, (folder / "segments").open("w") as segments:
        for shard in corpus.shards:
            for utterance in corpus.utterances(shard):
                start = file.frames / RATE
                file.write(read_waveform(corpus.audio(shard, utterance), RATE))
                segments.write(f"{utterance.id} long {start} {file.frames / RATE}\n")
                file.write(np.zeros(round(gap * RATE)))
    (folder / "wav.scp").write_text("long long.flac\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpus")
    parser.add_argument("--gap", type=float, default=0, help="of digital silence after each utterance")
    parser.add_argument("--workers", type=int)
    arguments, targets, wer = parser.parse_args(), Targets(), {}
    corpus = sstream.Corpus.open(arguments.corpus)
    reference = [word for utterance in corpus for word in utterance.text.split()]
    with tempfile.TemporaryDirectory() as name, sstream.Cluster(arguments.workers) as cluster:
        join(corpus, arguments.gap, folder := Path(name))
        targets.show("minutes in the recording", soundfile.info(folder / "long.flac").duration / 60)
        for kind, source in ("true", folder), ("found", folder / "long.flac"):
            cut = sstream.pack(source, folder / kind)
            layer = sstream.decode(arguments.model, cut, layer="decoded", cluster=cluster)
            words = [word for row in layer.rows("words") for word in row["words"] or ()]
            wer[kind] = 100 * sum(count_errors(reference, words)) / len(reference)
            targets.show(f"{kind} segments", len(cut))
            targets.show(f"WER with the {kind} segments", wer[kind])
    targets.check("points of WER that cutting adds", wer["found"] - wer["true"], at_most=1)
    targets.finish()


if __name__ == "__main__":
    main()
