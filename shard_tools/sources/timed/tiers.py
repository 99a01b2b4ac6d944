"""Choose the tiers of a TextGrid or ELAN file that hold what was said."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from shard_tools.errors import InputError
from shard_tools.sources.timed.cue import Cue, Transcript

_NOT_SPEECH = re.compile(
    r"phon(e|es|eme|emes|etic|etics|s)?|mau|kan|syll\w*|tones?|translat\w*|trad\w*|übersetzung|gls|gloss\w*|"
    r"morph\w*|pos|notes?|comments?|ref|segnum|gestures?|gaze|noises?|events?|misc|breaks?|confidences?"
)
_TOOLBOX_MARKERS = {"ft", "fte", "ftn", "ge", "gn", "gl", "mb", "nt", "ph", "ps"}  # in capitals, they are initials
_WORDS = re.compile(r"words?|wrd|mots?")
_GENERIC = re.compile(
    r"transcri\w+|te?xt|tx|utt(erances?)?|sentences?|phrases?|speech|ort(ho\w*)?|default|segments?|tier|words?|ipus?"
)
_UTTERANCES = "utterances"  # sstream writes `SPEAKER - utterances`, or `utterances` and a tier `speaker` with the name
_SILENCE = {"sil", "sp", "<sil>", "<p:>", "<eps>", "#", "_"}
_PAUSE_SECONDS, _LONGEST_SECONDS = 0.5, 30.0


class Tier(NamedTuple):
    """The annotations of one tier. `participant` is its speaker, if the file names one."""

    name: str
    cues: list[Cue]
    participant: str | None = None


def speech_of(tiers: Sequence[Tier], choice: str | int | None, place: object) -> Transcript:
    """Return the cues of the tiers that the user chose, by names with commas between, or else of those with speech."""
    of_utterances = [tier for tier in tiers if tier.name.rpartition(" - ")[2] == _UTTERANCES]
    speaker_tier = next((tier for tier in tiers if tier.name == "speaker" and len(tier.cues) == 1), None)
    only_speaker = speaker_tier.cues[0].text if speaker_tier and of_utterances else None
    if choice is None:
        is_own_export = only_speaker or any(tier.name != _UTTERANCES for tier in of_utterances)
        chosen = of_utterances if is_own_export else _speech_tiers(tiers)
    else:
        wanted = [str(choice), *str(choice).split(",")]
        chosen = [tier for n, tier in enumerate(tiers, 1) if tier.name in wanted or str(n) in wanted]
        if not chosen:
            names = ", ".join(tier.name for tier in tiers)
            raise InputError(f"{place} has no tier {choice!r} for --column text. Its tiers are {names}")
    cues = []
    for tier in chosen:
        spoken = [cue for cue in tier.cues if cue.text not in _SILENCE]
        speaker = tier.participant or _speaker_in(tier.name) or only_speaker
        cues += [cue._replace(speaker=speaker) for cue in (join_words(spoken) if _holds_words(tier) else spoken)]
    note = f"text from the tiers {', '.join(tier.name for tier in chosen) or '(none)'}."
    if unused := [tier.name for tier in tiers if tier.cues and not any(tier is other for other in chosen)]:
        note += f" Tiers not used: {', '.join(unused)}. To choose others, add --column text=TIER,TIER."
    return Transcript(cues, note=note)


def _speech_tiers(tiers: Sequence[Tier]) -> list[Tier]:
    """Leave out the tiers that are named as annotation, and those that only say again what another tier says."""
    spoken = [tier for tier in tiers if tier.cues and not _is_annotation(tier.name)]
    spoken.sort(key=lambda tier: (_holds_words(tier), not any(map(_GENERIC.fullmatch, _name_parts(tier.name)))))
    chosen: list[Tier] = []
    for tier in spoken:
        if not any(_repeats(tier, other) for other in chosen):
            chosen.append(tier)
    return chosen


def _is_annotation(name: str) -> bool:
    return name.partition("@")[0] in _TOOLBOX_MARKERS or any(map(_NOT_SPEECH.fullmatch, _name_parts(name)))


def _repeats(tier: Tier, other: Tier) -> bool:
    """Return whether a tier annotates the utterances of another, as a translation or a tier of their words does."""
    if tier.participant and other.participant and tier.participant != other.participant:
        return False
    if _holds_words(tier) and _holds_words(other) and _WORDS.search(tier.name.lower()):
        return False  # an aligner writes a tier of words for each speaker
    outer = sorted((cue.start, cue.end) for cue in other.cues)
    inner = [cue for cue in tier.cues if cue.text not in _SILENCE]
    covered: dict[tuple[float, float], float] = {}
    inside = 0
    for cue in inner:
        start, end = outer[max(bisect_right(outer, (cue.start + 0.05, 0)) - 1, 0)]
        if start - 0.05 <= cue.start and cue.end <= end + 0.05:
            inside += 1
            covered[start, end] = covered.get((start, end), 0) + cue.end - cue.start
    share = 0.5 if _holds_words(tier) else 0.9  # a listener's "yes" also lies inside an utterance, but covers little
    return inside >= 0.9 * len(inner) and sum(covered.values()) >= share * sum(end - start for start, end in covered)


def _holds_words(tier: Tier) -> bool:
    are_named_words = any(map(_WORDS.fullmatch, _name_parts(tier.name)))
    return not tier.name.endswith(_UTTERANCES) and are_single_words(tier.cues, are_named_words)


def are_single_words(cues: Sequence[Cue], are_named_words: bool = False) -> bool:
    """Return whether each cue is one word: by the name of their list, or because most are short and have no gap."""
    if any(" " in (cue.text or "") for cue in cues[:50]):
        return False
    return are_named_words or 2 * sum(a.end == b.start and a.end - a.start < 1 for a, b in pairwise(cues)) > len(cues)


def join_words(words: Sequence[Cue]) -> list[Cue]:
    """Join words into utterances that end at pauses, and where the speaker changes."""
    utterances: list[Cue] = []
    for word in words:
        last = utterances[-1] if utterances else None
        continues = last and last.speaker == word.speaker and word.start - last.end < _PAUSE_SECONDS
        if last and continues and word.end - last.start <= _LONGEST_SECONDS:
            utterances[-1] = last._replace(end=word.end, text=f"{last.text} {word.text}")
        else:
            utterances.append(word)
    return utterances


def _speaker_in(name: str) -> str | None:
    """Return the speaker in a tier's name, as in `Ana`, `Ana - words` and `tx@Ana`. A name like `text` has none."""
    if name.endswith(f" - {_UTTERANCES}"):
        return name.rpartition(" - ")[0]
    speaker = name.rpartition("@")[2].removesuffix(" - words").strip()
    return None if not speaker or _GENERIC.fullmatch(speaker.lower()) else speaker


def _name_parts(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.partition("@")[0].rpartition(" - ")[2].lower())
