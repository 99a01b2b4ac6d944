"""Read a CTC model's tokeniser: what each output writes, which is the blank, and how a word is spelled."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sstream.lang.tokens import Tokens, join_tokens, token_name, token_text
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.loading import SAFELY, loading, read_config

PHONEME_TOKENIZER = "Wav2Vec2PhonemeCTCTokenizer"
_MARKUP = re.compile(r"<.+>|\[.+\]")

Spelling = tuple[str, ...]


class CtcTokenizer:
    """`library` is the tokeniser of transformers, and `silence` has the network's scores [frames, outputs] for silence.

    `delimiter` is the word delimiter that the tokeniser's files name, which transformers forgets when it loads them.
    It raises a ValueError if the tokeniser does not fit the network, or writes words in a way that is not known here.
    """

    def __init__(self, library: Any, config: Any, silence: np.ndarray, delimiter: object) -> None:
        self.library = library
        self.own_names: list[str] = [name or "" for name in library.convert_ids_to_tokens(range(silence.shape[1]))]
        if 2 * len(set(self.own_names)) < len(self.own_names):
            raise ValueError(
                f"its tokeniser knows under half of its {len(self.own_names)} outputs, so it is not its own"
            )
        texts = list(map(_text_reader(library, self.own_names), self.own_names))
        special = {"", *library.all_special_tokens}
        special |= {
            token.content for token in library.added_tokens_decoder.values() if token.special and library.is_fast
        }
        is_spoken = np.array([name not in special for name in self.own_names])
        blank = _find_blank(library, config, self.own_names, silence)
        separator = _find_separator(delimiter, self.own_names, texts)
        is_spoken[[blank] if separator is None else [blank, separator]] = False
        names = [token_name(*pair) for pair in zip(texts, self.own_names, strict=True)]
        self.tokens = Tokens(tuple(names), is_spoken, blank, separator, type(library).__name__ == PHONEME_TOKENIZER)
        self._spoken = {self.own_names[number]: names[number] for number in np.flatnonzero(is_spoken)}
        self.marks_words = separator is None and any(map(_starts_word, self._spoken.values()))

    def spell(self, word: str, is_first: bool = False) -> Spelling | None:
        """Return a word's tokens in the letter case that needs the fewest, or None if the model cannot write it.

        Many tokenisers of subwords write no space before a word that `is_first` in its utterance.
        """
        cases = [word.lower(), word] if word.isupper() else dict.fromkeys([word, word.lower(), word.upper()])
        spellings = {case: self._spell_after_space(case) for case in cases}
        case = min((case for case in spellings if spellings[case]), key=lambda case: len(spellings[case]), default=None)
        if case is None:
            return None
        return (self._tokenize(case) if is_first else ()) or spellings[case]

    def _spell_after_space(self, word: str) -> Spelling:
        alone = self._tokenize(word)
        if alone and self.marks_words and not _starts_word(alone[0]):
            return self._tokenize(f"{word} {word}")[len(alone) :]
        return alone

    def _tokenize(self, text: str) -> Spelling:
        """Return no tokens if any of them is not a spoken one."""
        if self.tokens.are_phonemes:  # Its tokeniser would run another program to pronounce the text.
            pieces = [text]
        elif self.marks_words and hasattr(self.library, "word_delimiter_token"):  # This one does not add the marks.
            mark = "▁" if any(name.startswith("▁") for name in self._spoken) else "Ġ"
            pieces = self.library.tokenize(mark + text)
        else:
            pieces = self.library.tokenize(text)
        names = tuple(self._spoken[piece] for piece in pieces) if all(map(self._spoken.get, pieces)) else ()
        # A tokeniser that has no unknown token drops the letters that it lacks.
        return names if len(join_tokens(names)) >= len(text.replace(" ", "")) else ()


def read_tokenizer(model: PretrainedModel, config: Any, silence: np.ndarray) -> CtcTokenizer:
    """Load a model's tokeniser. The other arguments are those of `CtcTokenizer`."""
    import transformers

    language = model.origin.language
    has_vocabularies = isinstance(read_config(model, "vocab.json").get(str(language)), dict)
    delimiter = read_config(model, "tokenizer_config.json").get("word_delimiter_token")
    with loading(model) as folder:
        options = {"target_lang": language} if has_vocabularies else {}
        library = transformers.AutoTokenizer.from_pretrained(folder, **SAFELY, **options)
        return CtcTokenizer(library, config, silence, delimiter)


def _starts_word(name: str) -> bool:
    return token_text(name).startswith(b" ")


def _text_reader(library: Any, names: Sequence[str]) -> Callable[[str], bytes]:
    """Return the function that turns the tokeniser's name for a token into the bytes that the token writes."""
    from transformers.convert_slow_tokenizer import bytes_to_unicode

    parts = json.loads(library.backend_tokenizer.to_str()) if library.is_fast else {"model": {}}
    if suffix := parts["model"].get("end_of_word_suffix"):
        raise ValueError(f"its tokeniser marks the ends of words, with {suffix}, and sstream reads only their starts")
    if prefix := parts["model"].get("continuing_subword_prefix"):  # WordPiece
        return lambda name: (name.removeprefix(prefix) if name.startswith(prefix) else f" {name}").encode()
    is_byte_level = "ByteLevel" in json.dumps([parts.get("pre_tokenizer"), parts.get("decoder")])
    if is_byte_level or any(name.startswith("Ġ") and name != "Ġ" for name in names):
        byte_of = {character: bytes([byte]) for byte, character in bytes_to_unicode().items()}
        return lambda name: b"".join(byte_of.get(character, character.encode()) for character in name)
    return lambda name: name.encode() if name == "Ġ" else token_text(name)  # Here it is a letter of Maltese.


def _find_blank(library: Any, config: Any, names: Sequence[str], silence: np.ndarray) -> int:
    """Take the blank that the configuration names. Most name only a padding token, which is then likely the blank.

    A model from fairseq has a padding token too, but its blank is `<s>`, the first output. So of the likely tokens, one
    that the network gives for silence is taken.
    """
    if getattr(config, "blank_token_id", None) in range(len(names)):
        return int(config.blank_token_id)
    padding = [number for number in (config.pad_token_id, library.pad_token_id) if number in range(len(names))]
    padding.sort(key=lambda number: not _MARKUP.fullmatch(names[number]))
    first = [0] if _MARKUP.fullmatch(names[0]) and names[0] != library.unk_token else []
    if not (likely := padding + first):
        raise ValueError("its config.json names no blank: set pad_token_id to the number of the blank's output")
    heard = [number for number in likely if np.mean(silence.argmax(axis=1) == number) > 0.5]
    return int((heard or likely)[0])


def _find_separator(delimiter: object, names: Sequence[str], texts: Sequence[bytes]) -> int | None:
    """Find the token that stands between words: the one that the tokeniser names, or else a space or `|`.

    There is none if subwords carry the spaces, or if a word's own `▁` comes before it, as in SentencePiece.
    """
    if delimiter in names:
        return names.index(delimiter)
    spaces = [number for number, text in enumerate(texts) if text.startswith(b" ")]
    if not spaces:
        return names.index("|") if "|" in names else None
    return spaces[0] if len(spaces) == 1 and texts[spaces[0]] == b" " and names[spaces[0]] != "▁" else None
