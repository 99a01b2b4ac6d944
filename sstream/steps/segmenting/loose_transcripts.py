"""Cut one decoded recording into the stretches that agree with its text, and the rest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from sstream.lang.agreeing_runs import agreeing_runs
from sstream.lang.normalizer import Normalizer
from sstream.lang.scripts import join_words, split_unspaced
from sstream.lang.text_settings import Verbatim

_FEWEST_WORDS = 3
_PADDING_SECONDS = 0.25
_PAUSE_SECONDS, _ENOUGH_SECONDS = 0.4, 6.0  # An utterance of this length ends at the next such pause.
_SHORTEST_REST_SECONDS, _SHORT_WORD_SECONDS = 0.3, 0.25
_LEAST_AGREEMENT = 0.1


class LooseText(NamedTuple):
    """A recording's text: its `tokens` as they are written, each with its speaker, and the `words` that they give.

    `origins` has the token of each word.
    """

    tokens: list[str]
    speakers: list[str]
    words: list[str]
    origins: list[int]

    @classmethod
    def of(cls, turns: Sequence[tuple[str, str]], normalize: Normalizer | Verbatim) -> LooseText:
        """Join turns, which are pairs of a speaker and a text."""
        pairs = [(speaker, part) for speaker, text in turns for token in text.split() for part in split_unspaced(token)]
        tokens = [token for _, token in pairs]
        spoken = normalize.with_origins(tokens)
        return cls(tokens, [speaker for speaker, _ in pairs], [word for word, _ in spoken], [at for _, at in spoken])

    def starts_token(self, word: int) -> bool:
        return word in (0, len(self.words)) or self.origins[word] != self.origins[word - 1]

    def written(self, first: int, end: int) -> str:
        """Return the text of these words, with any tags and punctuation that stand before the next word."""
        last = self.origins[end] if end < len(self.words) else len(self.tokens)
        return join_words(self.tokens[self.origins[first] : last])


class HeardWord(NamedTuple):
    word: str
    start: float
    end: float


class Piece(NamedTuple):
    """A part of the recording between two pauses, with the words that were decoded in it. Times are the recording's."""

    start: float
    end: float
    words: list[HeardWord]


class Stretch(NamedTuple):
    """An utterance of the result. `text` and `speaker` are None if it is untranscribed."""

    start: float
    end: float
    text: str | None = None
    speaker: str | None = None
    words: int = 0


def cut_recording(pieces: Sequence[Piece], text: LooseText) -> list[Stretch]:
    """Return stretches that cover the pieces' speech. None has text if so little agrees that it could be chance."""
    heard = [each.word.casefold() for piece in pieces for each in piece.words]
    runs = agreeing_runs(heard, [word.casefold() for word in text.words])
    places: list[int | None] = [None] * len(heard)
    if sum(run.length for run in runs) >= _LEAST_AGREEMENT * min(len(heard), len(text.words)):
        for run in runs:
            places[run.heard : run.heard + run.length] = range(run.written, run.written + run.length)
    stretches, at = list[Stretch](), 0
    for piece in pieces:
        agreed = list(_agreeing_stretches(piece, places[at : at + len(piece.words)], text))
        stretches += sorted([*agreed, *_rest(piece, agreed)], key=lambda stretch: stretch.start)
        at += len(piece.words)
    return stretches


def _agreeing_stretches(piece: Piece, places: Sequence[int | None], text: LooseText) -> Iterator[Stretch]:
    """`places` has the place in the text of each of the piece's words that agrees with it."""
    words = piece.words
    # A cut falls in the middle of the gap between two words, and leaves at most some padding beside a word.
    middles = [piece.start, *((before.end + after.start) / 2 for before, after in pairwise(words)), piece.end]

    def run_of(number: int) -> tuple[int, str] | None:
        return None if (place := places[number]) is None else (place - number, text.speakers[text.origins[place]])

    for key, group in groupby(range(len(words)), run_of):
        if key is None:
            continue
        (shift, speaker), numbers = key, list(group)
        low, high = numbers[0], numbers[-1]
        low, high = low + _is_doubtful(words, places, low, low - 1), high - _is_doubtful(words, places, high, high + 1)
        edges = [number for number in range(low, high + 2) if text.starts_token(number + shift)]
        for first, end in pairwise(_cuts_at_pauses(words, edges)):
            if end - first >= min(_FEWEST_WORDS, len(words)):
                start = max(middles[first], words[first].start - _PADDING_SECONDS)
                stop = min(middles[end], words[end - 1].end + _PADDING_SECONDS)
                yield Stretch(start, stop, text.written(first + shift, end + shift), speaker, end - first)


def _is_doubtful(words: Sequence[HeardWord], places: Sequence[int | None], number: int, neighbour: int) -> bool:
    """Tell whether a word is short, and runs into a `neighbour` that does not follow it in the text.

    The biased decoder often squeezes such a word in, or swallows a real one there.
    """
    if not 0 <= neighbour < len(words) or places[neighbour] == (places[number] or 0) + neighbour - number:
        return False
    gap = words[max(number, neighbour)].start - words[min(number, neighbour)].end
    return gap < _PAUSE_SECONDS and words[number].end - words[number].start < _SHORT_WORD_SECONDS


def _cuts_at_pauses(words: Sequence[HeardWord], edges: Sequence[int]) -> list[int]:
    """Choose among the `edges`, which number the words before which a cut may fall. The first and last are kept."""
    cuts = list(edges[:1])
    for edge in edges[1:-1]:
        is_long = words[edge - 1].end - words[cuts[-1]].start >= _ENOUGH_SECONDS
        is_pause = words[edge].start - words[edge - 1].end >= _PAUSE_SECONDS
        if is_long and is_pause and min(edge - cuts[-1], edges[-1] - edge) >= _FEWEST_WORDS:
            cuts.append(edge)
    return cuts + list(edges[1:][-1:])


def _rest(piece: Piece, agreed: Sequence[Stretch]) -> Iterator[Stretch]:
    """Yield the gaps between the agreeing stretches, apart from those that are mere pauses."""
    edges = [piece.start, *(time for stretch in agreed for time in (stretch.start, stretch.end)), piece.end]
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        has_speech = not agreed or any(start <= (each.start + each.end) / 2 < end for each in piece.words)
        if has_speech and end - start >= _SHORTEST_REST_SECONDS:
            yield Stretch(start, end)
