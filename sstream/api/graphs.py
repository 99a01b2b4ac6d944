"""Give a trained model another vocabulary."""

from __future__ import annotations

from collections.abc import Sequence

from shard_tools.errors import InputError
from shard_tools.outputs import Outputs
from shard_tools.own_files import MODEL
from shard_tools.storage import Place
from sstream.api.arguments import File, as_list
from sstream.lang.lexicon import Lexicon, read_lexicon
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.ngrams.subword_lm import with_words_of
from sstream.lang.ngrams.trigram import refuse_lm_with_text, train_trigram
from sstream.lang.sentences import number_words, read_sentences
from sstream.lang.subwords import WORD_EDGE
from sstream.lang.word_list import read_word_list
from sstream.models.model import Model
from sstream.pretrained.files import open_model
from sstream.progress import note
from sstream.recognisers import recogniser_for
from sstream.recognisers.rescorer import RESCORING_LMS
from sstream.steps.vocabulary.new_words import add_terms, with_pronunciations


def make_graph(
    model: Place,
    out: Place,
    *,
    lm: File | None = None,
    lm_text: File | Sequence[File] = (),
    lexicon: File | None = None,
    add_words: File | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write to `out` the same acoustic model with other words, without training.

    The ARPA model `lm`, or an n-gram of `lm_text`, replaces the language model, and `lexicon` replaces the lexicon.
    `add_words` is a list of names and terms, with optional phones and boosts. Without `lexicon`, words that the model's
    own lacks are pronounced by a letter-to-sound model that is trained on it.
    """
    outputs = Outputs([model, lm, *as_list(lm_text), lexicon, add_words], overwrite)
    outputs.check_folder(out, MODEL, writes=())
    has_new_lm = lm is not None or bool(lm_text)
    refuse_lm_with_text(lm, lm_text)
    if not has_new_lm and lexicon is None and add_words is None:
        raise InputError("nothing would change: give --lm, --lm-text, --lexicon or --add-words")
    opened = open_model(model)
    if not recogniser_for(opened).takes_graph:
        raise InputError(f"{model} decodes without a graph, so it cannot be given other words")
    if not has_new_lm and not opened.has(Model.lm):
        raise InputError(f"{model} has no language model to change: give --lm or --lm-text")
    if opened.has_subwords and lexicon is not None and not has_new_lm:
        raise InputError(f"the language model of {model} is over subwords, so a --lexicon needs --lm or --lm-text too")
    words, ngram = _lexicon_and_lm(opened, lm, as_list(lm_text), lexicon, encoding)
    if has_new_lm and any(map(opened.has, RESCORING_LMS)):
        note("The model's rescoring language models are left out, since they would undo the new one")
        opened = opened.without(*RESCORING_LMS)
    with outputs, outputs.draft_folder(out, MODEL) as folder:
        if add_words is not None:
            terms = read_word_list(add_words, words.phones, encoding)
            larger = [opened.rescoring_lm] if opened.has(Model.rescoring_lm) else []
            words, (ngram, *larger) = add_terms(terms, words, [ngram, *larger], opened)
            opened = opened.with_parts(folder, *map(Model.rescoring_lm.of, larger))
        recogniser_for(opened).with_graph(folder, words, ngram)


def _lexicon_and_lm(
    model: Model, lm: File | None, lm_text: Sequence[File], lexicon: File | None, encoding: str | None
) -> tuple[Lexicon, NgramModel]:
    given = None if lexicon is None else read_lexicon(lexicon, encoding)
    own = given or recogniser_for(model).lexicon
    if lm is None and not lm_text:
        return own, model.lm
    sentences = read_sentences(lm_text, encoding, model.text_settings, None if own.subwords else own)
    if own.subwords and lm is None:
        return with_words_of(number_words(sentences), own, model.lm.order)
    ngram = train_trigram(sentences, given) if lm is None else read_arpa(lm, encoding)
    if given or (own.subwords and any(word.startswith(WORD_EDGE) for word in ngram.words)):
        return own, ngram
    if own.subwords:
        return own.restricted(ngram.words), ngram
    return with_pronunciations(own, ngram.words, model), ngram
