"""Keep dev, test and the untranscribed speech apart from the transcribed, where one source holds several of them."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.sources.listing import Listing
from shard_tools.sources.splits import SPLITS
from shard_tools.subset import select
from sstream.lang.held_out import HeldOutText
from sstream.progress import note, some

Speech = Corpus | Listing

# Dev is usually a tenth of the words, within bounds that make it large enough for tuning and no larger.
_USUAL_SHARE, _MAX_SHARE = 0.1, 0.25
_MIN_WORDS, _MAX_WORDS = 500, 5000
_USUAL_UTTERANCE_WORDS = 15


def with_named_splits_apart(speech: Mapping[str, Speech | None]) -> dict[str, Speech | None]:
    """Give each role only its own split of a source that names several, such as a folder with `train` and `test`.

    The dev and test splits of the transcribed source take those roles, unless the user gave other speech for them.
    """
    roles = dict(speech)
    for role, source in speech.items():
        if not isinstance(source, Listing) or not (warning := source.note_on_splits()):
            continue
        source.notes = [sentence for sentence in source.notes if sentence != warning]
        parts = {split: _named_split(source, split) for split in SPLITS}
        own = role if role in parts else "train"
        roles[role] = kept = parts.pop(own)
        if not len(kept):
            raise InputError(f"--{role} holds several splits, and none is for {own}: name the folder or table to use")
        kept.skipped, kept.notes = source.skipped, source.notes
        for split, part in parts.items():
            is_free = role == "transcribed" and split in speech and speech[split] is None
            if is_free and any(entry.text for entry in part):
                roles[split] = part
                note(f"--{role} has a {split} split of {len(part):,} utterances, which is taken as --{split}")
            elif len(part):
                note(f"--{role} has a {split} split of {len(part):,} utterances, which is left out")
    return roles


def _named_split(source: Listing, split: str) -> Listing:
    """Return the entries of one split. Those for which the source names none are for training."""
    part = source.filter(lambda entry: (source.split_of(entry) or "train") == split)
    part.skipped, part.notes = [], []
    return part


def split_untranscribed(speech: Speech) -> dict[str, Speech]:
    """Return the utterances with a transcript and any without, by their roles."""
    if all(item.text for item in speech):
        note("All of the speech has transcripts, so only the seed model is trained. To self-train, add --untranscribed")
        return {"transcribed": speech}
    transcribed, rest = _split(speech, lambda item: not item.text)
    note(f"{len(transcribed):,} utterances have transcripts, and {len(rest):,} are taken as the untranscribed speech")
    return {"transcribed": transcribed, "untranscribed": rest}


def held_out_text(speech: Mapping[str, Speech], normalize: Callable[[list[str]], list[str]]) -> HeldOutText:
    """Return the sentences of dev and test that no language model may be trained on."""

    def sentences(*roles: str) -> Iterator[list[str]]:
        return (normalize(item.text.split()) for role in roles for item in speech.get(role, ()) if item.text)

    return HeldOutText(sentences("dev", "test"), training=sentences("transcribed"))


def hold_out_dev(speech: Speech) -> tuple[Speech, Speech]:
    """Return the speech that is left to train on, and dev. Dev is whole speakers, if there are enough of them."""
    for field in "speaker", "id":
        words: Counter[str] = Counter()
        for item in speech:
            words[getattr(item, field)] += len((item.text or "").split())
        if held := _choose(+words):
            break
    else:
        raise InputError("there are too few transcribed utterances to hold some out: add more, or give --dev")
    count = sum(words[name] for name in held)
    size = f"No --dev is given, so {count:,} of {words.total():,} transcribed words are held out"
    if field == "speaker":
        note(f"{size}: those of {some(sorted(held))}")
    else:
        note(f"{size}. There are too few speakers to spare one, so expect more errors on new speakers than on dev")
    return _split(speech, lambda item: bool(item.text) and getattr(item, field) in held)


def hold_out_part(speech: Speech) -> tuple[Speech, Speech]:
    """Split speech as `hold_out_dev` does, where an utterance with no transcript counts as one of usual length."""
    for field in "speaker", "id":
        words: Counter[str] = Counter()
        for item in speech:
            words[getattr(item, field)] += len(item.text.split()) if item.text else _USUAL_UTTERANCE_WORDS
        if held := _choose(words):
            return _split(speech, lambda item: getattr(item, field) in held)  # noqa: B023
    raise InputError("--old-domain has too few utterances to hold some out: give at least ten")


def with_held_out_dev(speech: Mapping[str, Speech]) -> dict[str, Speech]:
    """Add the role dev, which is taken from the transcribed speech, and whose speakers leave the untranscribed."""
    roles = dict(speech)
    roles["transcribed"], roles["dev"] = hold_out_dev(roles["transcribed"])
    if "untranscribed" in roles:
        roles["untranscribed"] = _without_dev_speakers(roles["untranscribed"], roles["dev"], roles["transcribed"])
    return {role: roles[role] for role in ("transcribed", "untranscribed", "dev", "test") if role in roles}


def _without_dev_speakers(untranscribed: Speech, dev: Speech, transcribed: Speech) -> Speech:
    """Leave out the speakers who were held out as dev. A student that had heard them would look better than it is."""
    speakers = {item.speaker for item in dev} - {item.speaker for item in transcribed}
    kept, left_out = _split(untranscribed, lambda item: item.speaker in speakers)
    if not len(left_out):
        return untranscribed
    if not len(kept):
        raise InputError("all of the untranscribed speech is by the speakers who were held out as dev: give --dev")
    note(f"{len(left_out):,} untranscribed utterances are by the speakers of dev, so they are left out of training")
    return kept


def _choose(words: Counter[str]) -> set[str]:
    """Choose speakers or utterances for dev, given their word counts. The set is empty if too few words fit."""
    total, held, count = words.total(), set(), 0
    wanted = min(max(_USUAL_SHARE * total, _MIN_WORDS), _MAX_WORDS, 2 * _USUAL_SHARE * total)
    for name in sorted(words, key=lambda name: (zlib.crc32(name.encode()), name)):
        if count < wanted and count + words[name] <= _MAX_SHARE * total:
            held.add(name)
            count += words[name]
    return held if count >= wanted / 2 else set()


def _split(speech: Speech, taken: Callable[[Any], bool]) -> tuple[Speech, Speech]:
    """Return the speech for which `taken` is false, and the speech for which it is true."""
    if isinstance(speech, Corpus):
        return select(speech, lambda item: not taken(item)), select(speech, taken)
    left, other = speech.filter(lambda item: not taken(item)), speech.filter(taken)
    other.skipped, other.notes = [], []  # they are reported once
    return left, other
