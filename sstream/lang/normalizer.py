"""Turning text as people write it into the words that are spoken."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from sstream.lang.choices import keep_first_alternatives
from sstream.lang.lexicon import UNKNOWN, Spellings
from sstream.lang.numbers import number_speller, primary_language
from sstream.lang.scripts import split_unspaced

HESITATION = "%hesitation"  # NIST's references write this for "uh", "um" and the like

_MAX_CACHED_TOKENS = 200_000
_MAX_CACHED_CHARACTERS = 64
_MAX_KEPT_AT_EDGE = 3  # how many punctuation marks a vocabulary word may keep at each edge when others are trimmed

_APOSTROPHES = dict.fromkeys("’‘‛ʼ＇`´", "'")
_JOINERS = "\u200c\u200d"
# Variation selectors, the keycap, Arabic tatweel, and the punctuation that Armenian and Hebrew write inside words.
_NOT_SPELLING = re.compile("[\ufe00-\ufe0f\u20e3\u0640\u055b\u055c\u055e\u05f4]")
_ENGLISH_ABBREVIATIONS = {"mr": "mister", "mrs": "missus", "dr": "doctor", "ok": "okay"}
# Punctuation stays between digits that are not spelled out, and in Catalan "l·l".
_CHARACTER = re.compile(rf"({UNKNOWN})|((?<=\d)[.,:٫٬](?=\d)|(?<=l)·(?=l))|[^\w']|_")

# TED-LIUM writes "it 's" and "don 't". Dutch "'s avonds" and "in 't" are words of their own.
_CLITIC = re.compile(r"(['’](s|t|re|ve|ll|d|m|clock|am|all)|n['’]t)[.,!?;:]*", re.IGNORECASE)
_WITH_CLITIC = re.compile(
    r"""(.*\w\ (n't|'(s|re|ve|ll|d|m)) | o\ 'clock | ma\ 'am | y\ 'all
    | (.*\W)? (do|does|did|is|are|was|were|ca|wo|ai|sha|has|have|had|[cw]ould|should|must|need|might|dare)n\ 't)
    [.,!?;:]*\ (?!(morgen|ochtend|middag|avond|nacht)s\b).*""",
    re.VERBOSE,
)

_TAG_MARK = re.compile(rf"[][<>{{}}()*【】（）［］]|{HESITATION}", re.IGNORECASE)
_TAG = re.compile(
    rf"""  \[ [^][]{{0,100}} \] | ［ [^［］]{{0,100}} ］ | 【 [^【】]{{0,100}} 】 | \{{ [^{{}}]{{0,100}} \}}
    | \( {HESITATION} \) | {HESITATION}
    | (?!{UNKNOWN}) < (?![\s\d]) [^<>]{{1,100}} >
    | (?<![\w*]) \*{{1,2}} [^\s*]+ (?:\ [^\s*]+){{0,3}} \*{{1,2}} (?![\w*])
    | [(（] (?P<aside> [^()（）]{{1,100}} ) [)）]""",
    re.VERBOSE | re.IGNORECASE,
)
_SOUND = re.compile(
    r"""(applau[sd]|bark|beep|breath|buzz|cheer|chirp|chuckl|clapp?|cough|gasp|giggl|groan|grunt|knock|laugh|mumbl
    |scream|sigh|slam|sneez|sniff|sniffl|snor|sobb?|whisper|whistl|yawn)(e|e?s|ing)?
    |music|laughter|noises?|silence|pause|static|inaudible|indistinct|unintelligible|crosstalk|chatter(ing)?
    |singing|sings|crying|humming|rings|ringing|footsteps|throat|speaking|speaks
    |musi(k|que)|m[uú]sica|muziek|risas|risos|rires|lachen|gelächter|aplausos|applaudissements
    |музыка|смех|аплодисменты|音[乐樂楽]|笑[声聲]?|掌[声聲]|拍手|음악|웃음|박수|موسيقى|संगीत""",
    re.VERBOSE,
)
_SENTENCE_WORD = re.compile(r"i|you|he|she|it|we|they|my|your|his|her|our|the|an?|is|are|was|were|not?|of|to|for")


class Normalizer:
    """Turns written tokens into spoken words: lower case, with no punctuation or tags, and numbers spelled out.

        normalize = Normalizer("en", vocabulary=["x-ray"])
        normalize("[door slams] Dr. Lee’s 2nd X-ray!".split())  # doctor lee's second x-ray

    Words of `vocabulary` are kept whole, in the vocabulary's spelling, and so is `<unk>`. Digits stay as they are if
    `language` is None or has no rules for numbers. Normalizing a second time changes nothing. With `keep_case`, other
    words keep the letter case in which they are written. Text in a script without spaces is split into the longest
    words of `vocabulary`, and else into characters. Of alternatives such as `{ okay / ok }`, the first is taken.
    """

    def __init__(self, language: str | None = None, vocabulary: Iterable[str] = (), keep_case: bool = False) -> None:
        self._keep_case = keep_case
        primary = primary_language(language or "")
        self.numbers = number_speller(language) if language else None
        self._abbreviations = _ENGLISH_ABBREVIATIONS if primary == "en" else {}
        self._joins_clitics = primary in ("en", "")
        capitals = {"İ": "i", "I": "ı"} if primary in ("tr", "az") else {"İ": "i"}
        self._replacements = str.maketrans(_APOSTROPHES | capitals)
        self._vocabulary = dict.fromkeys(word for word in [*vocabulary, UNKNOWN] if word.split() == [word])
        self._word_of_form = {self._standard_form(word): word for word in self._vocabulary}
        self._spellings = Spellings(self._word_of_form)
        # None marks a token whose words depend on the tokens around it.
        self._cache: dict[str, tuple[str, ...] | None] = {}

    def __call__(self, tokens: Sequence[str]) -> list[str]:
        """Return the spoken words of one utterance, given its whitespace-split tokens as they are written."""
        return [word for words in self._words_by_token(tokens) for word in words]

    def with_origins(self, tokens: Sequence[str]) -> list[tuple[str, int]]:
        """Return each spoken word with the index of its token. A number of several tokens has the first's index."""
        return [(word, index) for index, words in enumerate(self._words_by_token(tokens)) for word in words]

    def in_context(self, tokens: Sequence[str]) -> list[str]:
        """Return a text for each token that can be normalised alone.

        Tags and later alternatives are left out, and a word or number of several tokens is moved into the first.
        """
        return self._join_numbers(self._join_clitics(self._remove_tags(keep_first_alternatives(tokens))))

    def _words_by_token(self, tokens: Sequence[str]) -> list[tuple[str, ...]]:
        result = []
        for token in tokens:
            if (words := self._words_alone(token)) is None:
                return [self._words_alone(text) or self._words(text) for text in self.in_context(tokens)]
            result.append(words)
        return result

    def _words_alone(self, token: str) -> tuple[str, ...] | None:
        """Return the words of `token`, or None if the token may be a part of a tag, or of a longer word or number."""
        try:
            return self._cache[token]
        except KeyError:
            is_part = _CLITIC.fullmatch(token) or (self.numbers and self.numbers.may_continue(token))
            needs_context = is_part or _TAG_MARK.search(token)
            words = None if needs_context else self._words(token)
        if len(self._cache) >= _MAX_CACHED_TOKENS:
            self._cache.clear()
        if len(token) <= _MAX_CACHED_CHARACTERS:
            self._cache[token] = words
        return words

    def _remove_tags(self, tokens: Sequence[str]) -> list[str]:
        """Return what is left of each token. The brackets of a vocabulary word neither open nor close a tag."""
        masked = [
            "_" if _TAG_MARK.search(token) and _TAG_MARK.search(self._find_trimmed(token) or "") else token
            for token in tokens
        ]
        text = _TAG.sub(_blank_tag, " ".join(masked))
        texts, start = [], 0
        for token, mask in zip(tokens, masked, strict=True):
            left = text[start : start + len(mask)]
            texts.append(token if left == mask else left.strip())
            start += len(mask) + 1
        return texts

    def _join_clitics(self, texts: list[str]) -> list[str]:
        """Move an ending such as "'s" into the token before it, unless the vocabulary has it only as a word apart."""
        for at, text in enumerate(texts):
            if at and self._joins_clitics and _CLITIC.fullmatch(text):
                joined, context = texts[at - 1] + text, " ".join([*texts[at - 1 : at + 2], ""])
                stays_apart = self._find(text) and not self._find_trimmed(joined)
                if _WITH_CLITIC.fullmatch(self._standard_form(context).lower()) and not stays_apart:
                    texts[at - 1], texts[at] = joined, ""
        return texts

    def _join_numbers(self, texts: list[str]) -> list[str]:
        """Move all the tokens of a number such as "10 000" or "$5 million" into the number's first token."""
        for first, text in enumerate(texts):
            if self.numbers and self.numbers.may_continue(text) and not self._find_trimmed(text):
                following = first + 1
                while following < len(texts) and self.numbers.continues(texts[first], texts[following]):
                    texts[first] += " " + texts[following]
                    texts[following] = ""
                    following += 1
        return texts

    def _words(self, token: str) -> tuple[str, ...]:
        if known := self._find_trimmed(token):
            return (known,)
        text = self._standard_form(token).lower()
        if self.numbers:
            text = self._standard_form(self.numbers.spell(text)).lower()
        pieces = _CHARACTER.sub(_blank_punctuation, text).split()
        words = [unicodedata.normalize("NFC", word) for word in map(_trim, pieces) if word]
        words = [_trim(part) for word in words for part in split_unspaced(word, self._find) if _trim(part)]
        spoken = [word if self._find(word) else self._abbreviations.get(word, word) for word in words]
        return tuple(self._find(word) or (_in_case_of(token, word) if self._keep_case else word) for word in spoken)

    def _standard_form(self, text: str) -> str:
        """Return `text` in NFC, with straight apostrophes and with no characters that only affect its appearance."""
        if not text.isascii():
            text = unicodedata.normalize("NFC", "".join(filter(_is_spelling, text)))
        return unicodedata.normalize("NFC", text.translate(self._replacements))

    def _find(self, word: str) -> str | None:
        if word in self._vocabulary:
            return word
        form = self._standard_form(word)
        found = self._spellings.find(form) or self._spellings.find(form.lower())
        return None if found is None else self._word_of_form[found]

    def _find_trimmed(self, token: str) -> str | None:
        """Find `token` in the vocabulary, trimming as little punctuation from the token's edges as possible."""
        if known := self._find(token):
            return known
        first, last = 0, len(token)
        while first < last and self._is_silent(token, first):
            first += 1
        while first < last and self._is_silent(token, last - 1):
            last -= 1
        if first == last or last - first == len(token):
            return None
        starts = range(max(first - _MAX_KEPT_AT_EDGE, 0), first + 1)
        ends = range(last, min(last + _MAX_KEPT_AT_EDGE, len(token)) + 1)
        candidates = sorted((token[start:end] for start in starts for end in ends), key=len, reverse=True)
        return next(filter(None, map(self._find, candidates)), None)

    def _is_silent(self, token: str, position: int) -> bool:
        is_punctuation = unicodedata.category(token[position])[0] in "PS" or token[position] in _APOSTROPHES
        return is_punctuation and not (self.numbers and self.numbers.is_spoken_sign(token, position))


def _in_case_of(token: str, word: str) -> str:
    """Return the lower-case `word` in the letter case that it has in `token`, if it is there."""
    written = token.translate(str.maketrans(_APOSTROPHES))
    at = written.lower().find(word)
    return written[at : at + len(word)] if at >= 0 and written[at : at + len(word)].lower() == word else word


def _blank_tag(match: re.Match[str]) -> str:
    """Replace a tag with as many spaces. Round brackets make a tag only if a few words in them name a sound."""
    if aside := match["aside"]:
        words = [word.strip(".,!?…") for word in aside.lower().split()]
        is_sentence = any(map(_SENTENCE_WORD.fullmatch, words)) or "ly speaking" in aside.lower()
        if len(words) > 4 or is_sentence or not any(map(_SOUND.fullmatch, words)):
            return match[0][0] + _TAG.sub(_blank_tag, aside) + match[0][-1]
    return " " * len(match[0])


def _blank_punctuation(match: re.Match[str]) -> str:
    if match[1]:
        return f" {UNKNOWN} "
    return match[0] if match[2] or match[0] in _JOINERS or _is_mark(match[0]) else " "


def _is_mark(character: str) -> bool:
    return unicodedata.category(character)[0] == "M"


def _is_spelling(character: str) -> bool:
    if unicodedata.category(character) == "Cf":
        return character in _JOINERS or character == "\u200b"  # a zero-width space splits words later
    return not _NOT_SPELLING.match(character)


def _trim(piece: str) -> str:
    """Remove apostrophes and joiners from the edges of a word, and marks that have no letter before them."""
    if piece == UNKNOWN:
        return piece
    piece = piece[next((index for index, character in enumerate(piece) if character.isalnum()), len(piece)) :]
    word = piece.rstrip("'" + _JOINERS)
    # A zero-width joiner after a virama spells a final consonant in Malayalam and Sinhala.
    return word + "\u200d" if piece.startswith("\u200d", len(word)) and _is_mark(word[-1]) else word
