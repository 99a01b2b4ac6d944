"""Read and check all inputs of a run, before any long work starts."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from shard_tools.corpus import FORMAT, Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.packing.pack import PackSettings, check_listing
from shard_tools.sources import read_source
from shard_tools.sources.listing import Listing, Reading
from shard_tools.storage import Location, Place, locate
from shard_tools.text import read_table, split_words
from sstream.confidence.measures import needs
from sstream.graphs.hclg import check_coverage
from sstream.lang.alphabet import Alphabet, letters_of
from sstream.lang.graphemes import graphemic_lexicon
from sstream.lang.held_out import HeldOutText
from sstream.lang.lexicon import Lexicon, Spellings
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.ngrams.trigram import train_trigram
from sstream.lang.sentences import read_sentences
from sstream.lang.text_settings import TextSettings
from sstream.layers.spoken_words import SpokenWords
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model, NewPart
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import ENCODER_ONLY, open_encoder
from sstream.progress import note, silently, some
from sstream.recipe.config.config import Config
from sstream.recipe.inputs.corrected import with_corrected_moved
from sstream.recipe.inputs.language_files import File, LanguageFiles
from sstream.recipe.inputs.splits import (
    Speech,
    held_out_text,
    split_untranscribed,
    with_held_out_dev,
    with_named_splits_apart,
)
from sstream.recognisers.rescorer import check_vocabulary
from sstream.status import Status

Places: TypeAlias = Mapping[str, Place | Speech | None]

MAX_PHONES = 400
_USUAL_UNKNOWN_SHARE = 0.1
_NEEDS_TEXT = ("transcribed", "dev", "test")


@dataclass(frozen=True)
class Inputs:
    """The checked inputs of a run. `speech` maps each role to a corpus, or to the listing of an unpacked source."""

    speech: dict[str, Speech]
    given_lexicon: Lexicon | None
    given_lm: NgramModel | None
    rescoring_lms: list[NewPart]
    oracle_text: dict[str, list[str]] | None
    files: dict[str, Any]
    text: TextSettings
    teachers: Sequence[Model] = ()
    student: PretrainedModel | None = None
    """The pretrained model that is fine-tuned, if there is one."""
    old_domain: Speech | None = None
    left_out: Sequence[str] = ()
    """Sentences on the speech that is left out of training."""
    taught: Layer | None = None
    """The teachers' words for the untranscribed speech, once they are decoded."""
    transcribed_by_teacher: bool = False
    """Whether the teachers' surest utterances stand in for the transcribed speech."""

    @classmethod
    def read(
        cls,
        speech: Places,
        language: LanguageFiles,
        oracle_text: File | None,
        encoding: str | None,
        text: TextSettings = TextSettings(),
        teachers: Sequence[Model] = (),
        student: PretrainedModel | None = None,
        old_domain: Place | Corpus | None = None,
    ) -> Inputs:
        """A pretrained `student` needs no lexicon, and no transcripts if it recognises words already."""
        language.check()
        finetunes = student is not None
        if old_domain is not None and not finetunes:
            raise InputError("--old-domain is speech that the model of --finetune is to stay good at: give both")
        if student and student.recogniser == ENCODER_ONLY and not teachers and speech.get("transcribed") is None:
            raise InputError(f"{student.origin.name} has no output layer yet: give --transcribed speech or a --teacher")
        if oracle_text is not None and not Path(oracle_text).exists():
            raise InputError(f"{oracle_text} does not exist")
        if speech.get("transcribed") is None:
            if not ((teachers or finetunes) and speech["untranscribed"] is not None):
                raise InputError("give --transcribed speech, or --untranscribed speech with a --teacher or --finetune")
            if not teachers and speech.get("dev") is None:
                raise InputError(
                    "give --dev: without a few transcribed minutes, nothing can tell if the model improves"
                )
        opened = _open_all(speech, encoding)
        if teachers and "untranscribed" not in opened:
            note("There is no speech for the --teacher to label, so it is not used")
            teachers = ()
        oracle = None
        if oracle_text is not None:
            oracle = {key: split_words(line.text) for key, line in read_table(oracle_text, encoding).items()}
            _check_oracle(oracle, oracle_text, opened.get("untranscribed", ()))
        lexicon, lm, rescoring_lms = language.read(encoding, text, opened)
        paths = {name: getattr(language, name) for name in LanguageFiles.PATHS} | {"oracle_text": oracle_text}
        files = {key: _absolute(value) for key, value in paths.items()} | {"encoding": encoding}
        old = None if old_domain is None else open_speech("old-domain", old_domain, encoding)
        files |= {} if old_domain is None else {"old_domain": str(_location(old_domain))}
        inputs = cls(opened, lexicon, lm, rescoring_lms, oracle, files, text, teachers, student, old)
        if not teachers and not finetunes:
            with silently():  # The run makes them again once the speech is curated, and tells of them then.
                _ = inputs.lexicon, inputs.lm
            inputs.check_vocabulary()
        elif lexicon and lm:
            check_coverage(lexicon, lm)
        return inputs

    @property
    def finetunes(self) -> bool:
        return self.student is not None

    @property
    def needs_transcripts(self) -> bool:
        """Whether the student starts out with no words: a new network, or an encoder with no output layer."""
        return self.student is None or self.student.recogniser == ENCODER_ONLY

    @cached_property
    def lm(self) -> NgramModel:
        """The user's language model, or else a trigram of the transcripts, the teachers' words and any other text."""
        return self.given_lm or train_trigram(self.lm_sentences(), self.given_lexicon)

    def lm_sentences(self, decoded: Iterable[list[str]] = ()) -> Iterator[list[str]]:
        """Yield all the text for a language model, with any `decoded` text, less the sentences of dev and test."""
        more = read_sentences(self.files["lm_text"], self.files["encoding"], self.text, self.given_lexicon)
        return self.held_out.removed_from(chain(self._sentences(), more, decoded))

    @cached_property
    def held_out(self) -> HeldOutText:
        return held_out_text(self.speech, self.text.normalizer(self.vocabulary, keep_case=True))

    @cached_property
    def alphabet(self) -> Alphabet:
        """The letters that serve as phones if there is no lexicon. They are those that training will hear."""
        return Alphabet.learn(Counter(chain.from_iterable(self._sentences())))

    @property
    def has_language_model(self) -> bool:
        """Whether the user gave a language model, or text for one."""
        return self.given_lm is not None or bool(self.files["lm_text"])

    @cached_property
    def vocabulary(self) -> list[str]:
        """The words that the user gave, which normalisation keeps as they are written."""
        if self.given_lexicon is not None:
            return list(self.given_lexicon.entries)
        return [word for word in self.given_lm.words if letters_of(word)] if self.given_lm else []

    @cached_property
    def lexicon(self) -> Lexicon:
        """The user's lexicon, or else one that spells every word with its letters."""
        if (lexicon := self.given_lexicon) is None:
            likeliest_first = (self.lm.words[number] for number in np.argsort(self.lm.unigram_costs(), kind="stable"))
            lexicon = graphemic_lexicon(chain(likeliest_first, chain.from_iterable(self._sentences())), self.alphabet)
            note(f"No --lexicon is given, so words are spelled with {len(lexicon.phones)} letters")
        if (phones := len(lexicon.phones)) > MAX_PHONES:
            advice = "give a --lexicon with fewer"
            raise InputError(f"the lexicon has {phones} phones, past the limit of {MAX_PHONES}: {advice}")
        return lexicon

    @cached_property
    def transcribed_words(self) -> int:
        return self._count_words("transcribed").total()

    def check(self, config: Config) -> None:
        """Refuse settings that ask for an input that is not there."""
        if config.text != self.text:
            raise InputError(
                "the `text` settings decide the vocabulary, so a sweep cannot change them: start a new run"
            )
        if config.rounds and "untranscribed" not in self.speech:
            raise InputError("there is no untranscribed speech, so `rounds` must be 0")
        if "truth" in needs(filter(None, [config.selection.name])) and self.oracle_text is None:
            raise InputError(f"the confidence {config.selection.name} needs --oracle-text")
        if config.features.encoder is not None:
            open_encoder(config.features.encoder)
        elif config.unfreeze.layers:
            raise InputError("unfreeze.layers is for --encoder. With --finetune, set finetune.frozen_layers")
        if config.combine.model not in (None, "gmm"):
            read_hybrid(str(config.combine.model)).require(Model.graph, HybridModel.weights)

    def check_vocabulary(self) -> None:
        """Report the words that the lexicon lacks, and refuse a lexicon that covers no transcript."""
        counts = self._count_words("transcribed")
        unknown = Counter({word: n for word, n in counts.items() if self.lexicon.find(word) is None})
        examples = some([word for word, _ in unknown.most_common()])
        if self.given_lexicon or self.given_lm:  # Otherwise the vocabulary may yet be subwords.
            self.check_word_coverage()
        if unknown.total() == counts.total():
            raise InputError(f"no word of the transcripts is in the lexicon: {examples}")
        if unknown:
            note(
                f"{unknown.total()} of {counts.total()} transcribed words are not in the lexicon. "
                f"They become <unk>, and get no weight in training: {examples}"
            )
        self._report_digits(counts)

    def check_word_coverage(self) -> None:
        """Report the words that a closed vocabulary cannot recognise."""
        coverage = check_coverage(self.lexicon, self.lm)
        only_in_lm = coverage.only_in_lm, "in the language model but not in the lexicon"
        only_in_lexicon = coverage.only_in_lexicon, "in the lexicon but not in the language model"
        for words, where in only_in_lm, only_in_lexicon:
            if words:
                note(f"{len(words)} words are {where}, and cannot be recognised: {some(words)}")
        check_vocabulary(self.rescoring_lms, coverage.shared)
        if (missed := self.unknown_share_of_dev(coverage.shared)) > _USUAL_UNKNOWN_SHARE:
            flag = "--words-from" if self.files["lexicon"] or self.files["lm"] else "--lm-text"
            note(
                f"{missed:.0%} of dev's words are outside the vocabulary, so expect many errors. "
                f"To do better, give text that has more words with {flag}"
            )

    def unknown_share_of_dev(self, vocabulary: Iterable[str]) -> float:
        """Return the share of dev's words that a recogniser with this vocabulary cannot know."""
        dev, known = self._count_words("dev"), Spellings(vocabulary)
        return sum(times for word, times in dev.items() if known.find(word) is None) / max(dev.total(), 1)

    def _report_digits(self, words: Iterable[str]) -> None:
        given, language = set(self.vocabulary), self.text.language
        numbers = [word for word in words if word not in given and any(map(str.isdigit, word))]
        if numbers and self.text.normalize:
            advice = f"There are no rules for the language {language}" if language else "--language spells them out"
            note(f"{len(numbers)} words of the transcripts have digits: {some(numbers)}. {advice}")

    def _sentences(self) -> Iterator[list[str]]:
        yield from self.transcripts("transcribed")
        if self.taught is not None:
            reader = SpokenWords(self.taught, self.vocabulary, self.text)
            for shard in self.taught.corpus.shards:
                yield from (row["words"] for row in reader.rows(shard) if row["status"] == Status.OK)

    def _count_words(self, role: str) -> Counter[str]:
        return Counter(chain.from_iterable(self.transcripts(role)))

    def transcripts(self, role: str) -> Iterator[list[str]]:
        normalize = self.text.normalizer(self.vocabulary, keep_case=True)
        return filter(None, (normalize(item.text.split()) for item in self.speech.get(role, ()) if item.text))


def open_roles(places: Places, encoding: str | None) -> dict[str, Speech | None]:
    """Open the speech of every role. Untranscribed speech in the same place as the transcribed is left as None."""
    given = {role: place for role, place in places.items() if place is not None}
    both = [given.get(role) for role in ("transcribed", "untranscribed")]
    locations = [_location(place) for place in both if place is not None and not isinstance(place, Listing)]
    if len(locations) == 2 and locations[0] == locations[1]:
        del given["untranscribed"]
    opened = {role: open_speech(role, given[role], encoding) if role in given else None for role in places}
    return with_named_splits_apart(opened)


def _open_all(places: Places, encoding: str | None) -> dict[str, Speech]:
    """Open the speech of every role. If untranscribed or dev is None, it is split off the transcribed source."""
    opened = {role: speech for role, speech in open_roles(places, encoding).items() if speech is not None}
    if "untranscribed" in places and "untranscribed" not in opened:
        opened |= split_untranscribed(opened["transcribed"])
    if "dev" not in opened and "transcribed" in opened:
        opened = with_held_out_dev(opened)
    opened = with_corrected_moved(opened)
    return {role: opened[role] for role in places if role in opened}


def _location(place: Place | Corpus) -> Location:
    return place.location if isinstance(place, Corpus) else locate(place)


def open_speech(role: str, place: Place | Speech, encoding: str | None) -> Speech:
    """Open a packed corpus, or list a source that is still to be packed."""
    if isinstance(place, Listing):
        return place
    location = _location(place)
    speech: Speech
    if not (location / FORMAT.file).exists():
        speech = read_source(str(location), Reading(encoding))
        check_listing(speech, PackSettings())
    else:
        speech = Corpus.open(location)
    if role in _NEEDS_TEXT and not any(item.text for item in speech):
        raise InputError(f"--{role} needs transcripts, and {location} has none")
    return speech


def _absolute(files: File | Sequence[File] | None) -> Any:
    if isinstance(files, str | os.PathLike):
        return str(Path(files).absolute())
    return files and list(map(_absolute, files))


def _check_oracle(transcripts: dict[str, list[str]], path: File, speech: Iterable[Any]) -> None:
    found = Counter(item.id in transcripts for item in speech)
    if not found[True]:
        raise InputError(f"{path} has no id of the untranscribed corpus: expected lines of `ID WORDS...`")
    if found[False]:
        note(f"{found[False]} untranscribed utterances are not in {path}, so the oracle goes without them")
