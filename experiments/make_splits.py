"""Rebuild the splits of docs/results.md, as Kaldi data directories, from the public corpora.

python experiments/make_splits.py an4 AN4 OUT             AN4 is a checkout of github.com/cmusphinx/an4
python experiments/make_splits.py libri LibriSpeech OUT   with dev-clean (OpenSLR 12) and train-clean-5 (OpenSLR 31)
python experiments/make_splits.py mboshi MBOSHI OUT       a checkout of besacier/mboshi-french-parallel-corpus
python experiments/make_splits.py speechocean OCEAN OUT   a checkout of jimbozhang/speechocean762
python experiments/make_splits.py gujarati DIGITS OUT     of Nikunj1729/free-spoken-gujarati-digit-dataset
python experiments/make_splits.py arabic COMMANDS OUT     of abdulkaderghandoura/arabic-speech-commands-dataset
"""

from __future__ import annotations

import argparse
import re
import shutil
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import soundfile

SPEAKERS = {
    "an4": {
        "transcribed": "fejs fjam fjmd mcfl mdxn mema mfaa mgah mjda mskh",
        "dev": "flrp fmjc ftal mblw mjgk mjjs2 mkem msjm",
    },
    "libri": {
        "transcribed": "174 777 1673 1993 2078 3576 5338 5694",
        "dev": "1919 2086 5895 6295",
        "test": "2035 3081 3170 3752 6345 7976",
        "untranscribed": """
            19 32 84 118 163 226 251 332 460 652 669 1088 1737 1867 1898 1970 1988 2136 2277 2412 2416 2428 2902 3000
            3242 3526 3664 3853 3947 4640 4680 5536 5789 6241 6272 6319 6848 7312 7367 7850 7859 8297 8629 8842
        """,
    },
}
OPUS_24_KBIT = 1 - (24 - 6) / 250  # libsndfile's levels run from 256 kbit/s down to 6


class Item(NamedTuple):
    split: str | None
    id: str
    speaker: str
    text: str
    audio: Path


def split_of(corpus: str, speaker: str) -> str | None:
    return next((split for split, names in SPEAKERS[corpus].items() if speaker in names.split()), None)


def an4(root: Path) -> Iterator[Item]:
    """The official test set, and three parts of the training set."""
    files = {path.stem: path for path in root.glob("wav/*/*/*.wav")}
    for part in "train", "test":
        for line in (root / f"etc/an4_{part}.transcription").read_text().splitlines():
            *words, name = re.sub(r"</?s>|[()]", " ", line).split()
            utterance, speaker, _ = name.split("-")
            split = "test" if part == "test" else split_of("an4", speaker) or "untranscribed"
            yield Item(split, f"{speaker}-{utterance}", speaker, " ".join(words), files[name])


def libri(root: Path) -> Iterator[Item]:
    for transcripts in (
        path for part in ("dev-clean", "train-clean-5") for path in root.glob(f"{part}/*/*/*.trans.txt")
    ):
        for key, text in (line.split(maxsplit=1) for line in transcripts.read_text().splitlines()):
            speaker = key.split("-")[0]
            yield Item(split_of("libri", speaker), key, speaker, text, transcripts.with_name(f"{key}.flac"))


def mboshi(root: Path) -> Iterator[Item]:
    """The official dev set is our test set. Of the training set, a quarter is transcribed and a sixteenth is dev."""
    in_turn = dict.fromkeys((1, 5, 9, 13), "transcribed") | {0: "dev"}
    for part in "train", "dev":
        for number, path in enumerate(sorted(root.glob(f"full_corpus_newsplit/{part}/*.wav"))):
            split = "test" if part == "dev" else in_turn.get(number % 16, "untranscribed")
            words = path.with_suffix(".mb.cleaned").read_text("utf-8").split()
            yield Item(split, path.stem, path.stem.partition("_")[0], " ".join(words), path)


def speechocean(root: Path) -> Iterator[Item]:
    """Only the official training set. Of every eight speakers, one goes to dev and one to test."""

    def table(name: str) -> dict[str, str]:
        return dict(line.split(maxsplit=1) for line in (root / "train" / name).read_text().splitlines())

    speaker_of, texts = table("utt2spk"), table("text")
    speakers = sorted(set(speaker_of.values()))
    splits = dict.fromkeys(speakers[::8], "dev") | dict.fromkeys(speakers[4::8], "test")
    for key, file in table("wav.scp").items():
        yield Item(splits.get(speaker_of[key], "untranscribed"), key, speaker_of[key], texts[key], root / file)


def gujarati(root: Path) -> Iterator[Item]:
    """Each file is one digit, which its name gives."""
    words = "શૂન્ય એક બે ત્રણ ચાર પાંચ છ સાત આઠ નવ".split()  # noqa: SIM905
    paths = {path.stem: path for path in root.glob("R*/S*/*.wav")}
    names = (re.fullmatch(r"(R\d+S\d+)T\d+D(\d)", stem) for stem in paths)
    yield from by_speaker([Item(None, name[0], name[1], words[int(name[2])], paths[name[0]]) for name in names if name])


def arabic(root: Path) -> Iterator[Item]:
    """Only the digits, and each speaker's first five recordings of each."""
    folders = "zero one two three four five six seven eight nine".split()  # noqa: SIM905
    words = "صِفر واحد اثنان ثلاثة أربعة خمسة ستة سبعة ثمانية تسعة".split()  # noqa: SIM905
    yield from by_speaker(
        [
            Item(None, f"{path.stem}_{folder}", path.stem.partition("_")[0], word, path)
            for folder, word in zip(folders, words, strict=True)
            for path in root.glob(f"dataset/{folder}/*_0[1-5].wav")
        ]
    )


def by_speaker(items: list[Item]) -> Iterator[Item]:
    """Of every five speakers, two are untranscribed, and each other split gets one."""
    in_turn = cycle(["transcribed", "untranscribed", "dev", "untranscribed", "test"])
    splits = dict(zip(sorted({item.speaker for item in items}), in_turn, strict=False))
    return (item._replace(split=splits[item.speaker]) for item in items)


CORPORA = {corpus.__name__: corpus for corpus in (an4, libri, mboshi, speechocean, gujarati, arabic)}


def write_split(items: list[Item], folder: Path, opus: bool) -> None:
    (folder / "audio").mkdir(parents=True)
    names = {item.id: f"audio/{item.id}.{'opus' if opus else 'flac'}" for item in items}
    coding = {"format": "OGG", "subtype": "OPUS", "compression_level": OPUS_24_KBIT} if opus else {}
    for item in items:
        soundfile.write(folder / names[item.id], *soundfile.read(item.audio, dtype="int16"), **coding)
    text = folder.with_name("untranscribed.oracle.text") if folder.name == "untranscribed" else folder / "text"
    text.write_text("".join(f"{item.id} {item.text}\n" for item in items), "utf-8")
    (folder / "utt2spk").write_text("".join(f"{item.id} {item.speaker}\n" for item in items))
    (folder / "wav.scp").write_text("".join(f"{key} {name}\n" for key, name in names.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus", choices=CORPORA)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    corpus, source, out = vars(parser.parse_args()).values()
    items = sorted(CORPORA[corpus](source), key=lambda item: item.id)
    if not items:
        parser.error(f"{source} does not have the layout of {corpus}")
    if missing := set(" ".join(SPEAKERS.get(corpus, {}).values()).split()) - {item.speaker for item in items}:
        parser.error(f"{source} lacks the speakers {' '.join(sorted(missing))}")
    for split in sorted({item.split for item in items if item.split}):
        write_split([item for item in items if item.split == split], out / split, opus=corpus == "libri")
    if corpus == "an4":
        (out / "lang").mkdir()
        shutil.copy(source / "etc/an4.dic", out / "lang/lexicon.txt")
        shutil.copy(source / "etc/an4.lm", out / "lang/lm.arpa")


if __name__ == "__main__":
    main()
