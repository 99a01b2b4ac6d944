"""A small copy of a corpus that make_splits.py wrote, on which the other scripts can be tried in minutes.

    python experiments/make_subset.py DATA OUT TRANSCRIBED UNTRANSCRIBED SCORED

The numbers are how many utterances to keep of the transcribed speech, of the untranscribed speech, and of each of dev
and test. They are spread evenly over each split. The audio and `lang` are linked, and not copied.
"""

import sys
from collections.abc import Collection
from pathlib import Path


def copy_lines(source: Path, out: Path, kept: Collection[str]) -> None:
    if source.exists():
        lines = source.read_text(encoding="utf-8").splitlines(keepends=True)
        out.write_text("".join(line for line in lines if line.split()[0] in kept), encoding="utf-8")


def main(data: Path, out: Path, transcribed: int, untranscribed: int, scored: int) -> None:
    counts = {"transcribed": transcribed, "untranscribed": untranscribed, "dev": scored, "test": scored}
    for split, count in counts.items():
        if not (data / split).exists():
            continue
        (out / split).mkdir(parents=True)
        (out / split / "audio").symlink_to((data / split / "audio").resolve())
        ids = [line.split()[0] for line in (data / split / "wav.scp").read_text(encoding="utf-8").splitlines()]
        kept = {ids[number * len(ids) // count] for number in range(count)}
        for name in "wav.scp", "text", "utt2spk":
            copy_lines(data / split / name, out / split / name, kept)
        copy_lines(data / f"{split}.oracle.text", out / f"{split}.oracle.text", kept)
    if (data / "lang").exists():
        (out / "lang").symlink_to((data / "lang").resolve())


if __name__ == "__main__":
    if len(sys.argv) != 6:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:]))
