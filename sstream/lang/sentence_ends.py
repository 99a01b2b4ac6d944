"""Where written text may be broken: a full stop does not always end a sentence."""

from __future__ import annotations

import re

_SENTENCE_END = re.compile(r"[.?!…。？！؟।]\W*$")
_OPENING_MARKS = re.compile(r"^\W+")
# These lead into a name with or without a full stop, since a recogniser may write no punctuation.
_TITLES = re.compile(r"(mr|mrs|ms|mx|dr|prof|messrs|mister|missus|mme|mlle|sra|srta|dra)\.?")
_LEADING = re.compile(
    r"(st|mt|ft|sr|fr|hr|rev|hon|gen|col|maj|capt|cpt|cmdr|adm|lt|sgt|cpl|gov|sen|rep|pres|supt|insp|det|mgr|sig|dott"
    r"|vs|cf|ca|approx|fig|vol|ch|pp|nr|e\.g|i\.e|z\.b|d\.h|bzw|ул|проф|डॉ|श्री)\."
)
_BEFORE_NUMBERS = re.compile(r"(no|nos|p|art|sec|jan|feb|mar|apr|jun|jul|aug|sept?|oct|nov|dec)\.")
_TRAILING = re.compile(r"(etc|jr|inc|ltd|co|corp|bros|dept|ave|blvd|rd|ph\.d|usw)\.|([^\W\d]\.){2,}")


def leads_into(word: str, following: str) -> bool:
    """Return whether `word` is a title, an initial or a like abbreviation, which belongs to the word that follows."""
    bare = _OPENING_MARKS.sub("", word)
    is_initial = len(bare) == 2 and bare[0].isupper() and bare[1] == "." and bare != "I."
    patterns = _TITLES, _LEADING, *([_BEFORE_NUMBERS] if following[:1].isdecimal() else [])
    return is_initial or any(pattern.fullmatch(bare.lower()) for pattern in patterns)


def ends_sentence(word: str, following: str) -> bool:
    """Return whether a sentence surely ends between these two words."""
    is_abbreviation = leads_into(word, following) or _TRAILING.fullmatch(_OPENING_MARKS.sub("", word).lower())
    return bool(_SENTENCE_END.search(word)) and not is_abbreviation
