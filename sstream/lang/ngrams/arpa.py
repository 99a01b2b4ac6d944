"""Language models in the ARPA text format."""

from __future__ import annotations

import json
import math
import os
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from shard_tools.cache import cache_folder
from shard_tools.errors import InputError
from shard_tools.local_copy import stored_file
from shard_tools.manifest import fingerprint
from shard_tools.text import Line, read_lines, split_words
from sstream.lang.ngrams.model import END, END_ID, SPECIAL_WORDS, Automaton, NgramModel, Ngrams, build_model
from sstream.source_code import module_digest

MAX_NGRAMS = 500_000_000
MAX_ORDER = 9

_WORTH_CACHING_BYTES = 1 << 20
_COUNT = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,30})", re.IGNORECASE)
_IMPOSSIBLE = -99.0
_SEPARATORS = " \t\n\f\v"
_FIELD = re.compile(f"[^{_SEPARATORS}]+")


def read_arpa(path: str | os.PathLike[str], encoding: str | None = None) -> NgramModel:
    """Read an ARPA file. A large one is kept in the cache folder in its compiled form, under a hash of its content."""
    if not Path(path).is_file() or Path(path).stat().st_size < _WORTH_CACHING_BYTES:
        return _parse(path, encoding)
    key = fingerprint([stored_file(Path(path)).sha256, encoding, module_digest(__name__)])
    cached = cache_folder() / "language_models" / f"{key}.safetensors"
    with suppress(OSError, SafetensorError):
        arrays = safetensors.numpy.load_file(cached)
        return NgramModel(tuple(json.loads(arrays.pop("words").tobytes())), Automaton(**arrays))
    lm, draft = _parse(path, encoding), cached.with_suffix(f".{os.getpid()}")
    with suppress(OSError, SafetensorError):  # A full disk only costs the next run some time.
        cached.parent.mkdir(exist_ok=True)
        words = np.frombuffer(json.dumps(lm.words).encode(), np.uint8)
        safetensors.numpy.save_file(lm.automaton._asdict() | {"words": words}, draft)
        draft.replace(cached)
    return lm


def _parse(path: str | os.PathLike[str], encoding: str | None) -> NgramModel:
    lines = read_lines(path, encoding, spaces=_SEPARATORS)
    counts, line = _read_header(lines, path)
    ids = {word: number for number, word in enumerate(SPECIAL_WORDS)}
    orders = []
    for order, count in enumerate(counts, 1):
        if line.text.strip().lower() != f"\\{order}-grams:":
            raise line.error(f"expected \\{order}-grams:")
        ngrams, line = _read_section(lines, line, order, ids)
        if len(ngrams.words) < count:
            raise line.error(f"the header promises {count} {order}-grams, but there are {len(ngrams.words)}")
        orders.append(Ngrams(*(column[(ngrams.words >= 0).all(axis=1)] for column in ngrams)))
    if line.text.strip().lower() != "\\end\\":
        raise line.error("expected \\end\\")
    if END_ID not in orders[0].words:
        raise InputError(f"{path} has no unigram {END}, so no sentence could end")
    return build_model(list(ids), orders)


def format_arpa(words: Sequence[str], orders: Sequence[Ngrams]) -> Iterator[str]:
    """Yield the text of an ARPA file, in pieces. `orders` holds the n-grams of each order, unigrams first."""
    yield "\\data\\\n"
    for order, ngrams in enumerate(orders, 1):
        yield f"ngram {order}={len(ngrams.words)}\n"
    for order, ngrams in enumerate(orders, 1):
        yield f"\n\\{order}-grams:\n"
        logprobs = np.maximum(ngrams.logprob / math.log(10), _IMPOSSIBLE)
        for ids, logprob, backoff in zip(ngrams.words, logprobs, ngrams.backoff / math.log(10), strict=True):
            text = " ".join([words[n] for n in ids.tolist()])
            yield f"{logprob:.5f}\t{text}\t{backoff:.5f}\n" if backoff else f"{logprob:.5f}\t{text}\n"
    yield "\n\\end\\\n"


def _read_header(lines: Iterator[Line], path: str | os.PathLike[str]) -> tuple[list[int], Line]:
    """Return the promised number of n-grams of each order, and the first line after those counts."""
    counts: list[int] | None = None
    for line in lines:
        if line.text.strip().lower() == "\\data\\":
            counts = []
        elif counts is not None and (match := _COUNT.fullmatch(line.text.strip())):
            counts.append(int(match[2]))
            if sum(counts) > MAX_NGRAMS or len(counts) > MAX_ORDER:
                raise line.error(f"past the limit of {MAX_NGRAMS:,} n-grams and order {MAX_ORDER}")
        elif counts:
            return counts, line
    raise InputError(f"{path} is not an ARPA language model: it has no \\data\\ header followed by n-grams")


def _read_section(lines: Iterator[Line], line: Line, order: int, ids: dict[str, int]) -> tuple[Ngrams, Line]:
    """Read the n-grams up to the next heading, and return them with that heading.

    Unigrams add their words to `ids`. In higher orders, a word that is not in `ids` gets the id -1.
    """
    words, logprobs, backoffs = array("i"), array("d"), array("d")
    words_may_hold_spaces = order == 1 or any(word.split() != [word] for word in ids)
    for line in lines:
        if line.text.lstrip().startswith("\\"):
            break
        fields = _split_at_plain_spaces(line.text) if words_may_hold_spaces else split_words(line.text)
        try:
            logprob = float(fields[0].replace(",", "."))
            backoff = float(fields[-1].replace(",", ".")) if len(fields) == order + 2 else 0.0
            if not (order < len(fields) <= order + 2 and logprob < 0.1 and backoff < math.inf):
                raise ValueError
        except ValueError:
            raise line.error(f"expected a log-probability, {order} words and an optional back-off") from None
        for word in fields[1 : order + 1]:
            if word not in ids and word.lower() in SPECIAL_WORDS:
                word = word.lower()
            words.append(ids.setdefault(word, len(ids)) if order == 1 else ids.get(word, -1))
        logprobs.append(logprob)
        backoffs.append(backoff)
    else:
        raise line.error("the file ends here, without \\end\\: it is cut short")
    scores = (np.maximum(np.asarray(column), _IMPOSSIBLE) * math.log(10) for column in (logprobs, backoffs))
    return Ngrams(np.asarray(words).reshape(-1, order), *scores), line


def _split_at_plain_spaces(text: str) -> list[str]:
    """Split an n-gram's line as SRILM and KenLM do, for which a no-break or ideographic space is part of a word.

    If such a space follows the probability, it is what separates the fields of this line.
    """
    fields = _FIELD.findall(unicodedata.normalize("NFC", text))
    return fields if fields[0].split() == fields[:1] else split_words(text)
