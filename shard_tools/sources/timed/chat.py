"""TalkBank's CHAT files (.cha). The text is what can be heard: repetitions and fillers stay, and corrections do not."""

from __future__ import annotations

import math
import re
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources.listing import Reading
from shard_tools.sources.timed.cue import MAX_TRANSCRIPT_CHARACTERS, Cue, Transcript
from shard_tools.text import Line, read_document

_BULLET = re.compile(r"\x15[^\x15]*?(\d+)_(\d+)-?\x15")  # a start and an end in milliseconds
_UNKNOWN = "<unk>"
# The codes that pylangacq leaves in an utterance, and what stands for each.
_CODES = {
    r"(?<!\S)(&=|\*)\S+": "",  # an event, or a word that another speaker puts in
    r"(?<!\S)(xxx|yyy|www)(?!\S)": _UNKNOWN,
    r"(?<!\S)\+\S*?(\.\.\.|[.?!])(?!\S)": r"\1",  # a final mark that also says how the utterance broke off
    "[‡„]": ",",
    "[+_]": " ",  # compounds and names
    "[↑↓⇗↗→↘⇘∞≈≋≡∙°◉▁▔∆∇☺♋⁎⁇∬Ϋ∮§ˈˌ:]": "",  # intonation, voice and length
}


def read(path: Path, reading: Reading) -> Transcript:
    from pylangacq import CHAT

    text = read_document(path, reading.encoding, MAX_TRANSCRIPT_CHARACTERS)
    chat = CHAT.from_strs([text.replace("•", "\x15")], parallel=False, strict=False, mor_tier=None, gra_tier=None)
    lines = [Line(path, number, "") for number, line in enumerate(text.split("\n"), 1) if line.startswith("*")]
    utterances = [utterance for utterance in chat.utterances() if utterance.participant]
    if len(utterances) != len(lines) or not (lines or "@Begin" in text):
        raise InputError(f"{path} is not a CHAT file: expected each utterance on a line such as `*MOT:<tab>hello .`")
    cues = []
    for line, utterance in zip(lines, utterances, strict=True):
        written = (utterance.tiers or {})[utterance.participant or ""]
        if written.count("[") != written.count("]"):
            raise line.error("a code in square brackets is not closed")
        bullets = _BULLET.findall(written) or [(0, 0)]
        start, end = int(bullets[0][0]) / 1000, int(bullets[-1][1]) / 1000
        cues.append(Cue(line, start, end, _spoken(utterance.audible or ""), utterance.participant))
    if cues and not any(cue.end for cue in cues):
        cues = [Cue(Line(path, 0, ""), 0, math.inf, " ".join(cue.text or _UNKNOWN for cue in cues if cue.text != ""))]
    media = re.findall(r"^@Media:\s*([^,\n]+)", text, re.MULTILINE)
    return Transcript(cues, media, has_local_speakers=True)


def _spoken(text: str) -> str | None:
    """Return an utterance without its codes. It is empty if nothing is said, and None if nothing was understood."""
    for code, replacement in _CODES.items():
        text = re.sub(code, replacement, text)
    if any(map(str.isalnum, text.replace(_UNKNOWN, ""))):
        return " ".join(text.split())
    return None if _UNKNOWN in text else ""
