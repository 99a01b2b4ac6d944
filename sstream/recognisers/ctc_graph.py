"""Give a pretrained CTC model a language model, and the graph that decodes with it into lattices."""

from __future__ import annotations

from dataclasses import replace

from shard_tools.errors import InputError
from shard_tools.storage import Location
from sstream.graphs.ctc import build_ctc_graph, ctc_hmm
from sstream.lang.lexicon import GARBAGE, SILENCE, Lexicon, Pronunciation
from sstream.lang.ngrams.model import SPECIAL_WORDS, NgramModel
from sstream.lang.unknown_words import with_unknown_unigram
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.ctc import CtcModel
from sstream.progress import Progress, note, some
from sstream.recognisers.rescorer import with_lm_for_graph
from sstream.search.settings import SearchSettings

# The best acoustic scale on dev is 1.4 or more for speech like the model's own, and 0.7 for speech unlike it.
_SEARCH = SearchSettings(beam=16, lattice_beam=8, max_active=1000, acoustic_scale=1.2)
_PHONEMES_ADVICE = "Give a --lexicon whose phones are those in the model's vocab.json"


def add_ctc_graph(folder: Location, model: PretrainedModel, lm: NgramModel, lexicon: Lexicon | None) -> PretrainedModel:
    """The vocabulary is the language model's, as far as `lexicon` has it, and is spelled by the model's tokeniser.

    If the lexicon's phones are all tokens of the model, as for a model of phonemes, its own spellings are used.
    """
    network = CtcModel(model)
    hmm, lexicon = ctc_hmm(network.tokens, network.frame_subsampling), _lexicon_in_tokens(network, lm, lexicon)
    model, lm = with_lm_for_graph(folder, model, lm)
    lm = with_unknown_unigram(lm)
    with Progress("Compiling the graph"):
        graph = build_ctc_graph(lexicon, lm, hmm, network.tokens, _first_spellings(network, lexicon))
    model = model.with_parts(
        folder, Model.hmm.of(hmm), Model.lexicon.of(lexicon), Model.graph.of(graph), Model.lm.of(lm)
    )
    return replace(model, search=_SEARCH, scales=_SEARCH.scales, recogniser="ctc_graph")


def _lexicon_in_tokens(network: CtcModel, lm: NgramModel, lexicon: Lexicon | None) -> Lexicon:
    if lexicon is not None:
        if not (lacking := sorted(set(lexicon.phones) - {*network.tokens.names, SILENCE, GARBAGE})):
            return lexicon
        if network.tokens.are_phonemes:
            raise InputError(f"the lexicon has phones that the model lacks: {some(lacking, 20)}. {_PHONEMES_ADVICE}")
    words = sorted(set(lm.words if lexicon is None else lexicon.entries) - set(SPECIAL_WORDS))
    spellings = {word: network.spell(word) for word in words}
    unspelled = [word for word, spelling in spellings.items() if spelling is None]
    if unspelled and network.tokens.are_phonemes:
        raise InputError(f"the model writes phonemes, so it cannot spell {some(unspelled)}. {_PHONEMES_ADVICE}")
    if len(unspelled) == len(words):
        raise InputError(f"the model lacks letters of every word of the language model, such as {some(unspelled)}")
    if unspelled:
        note(f"{len(unspelled):,} words have letters that the model lacks, and are left out: {some(unspelled)}")
    return Lexicon({word: (Pronunciation(spelling),) for word, spelling in spellings.items() if spelling})


def _first_spellings(network: CtcModel, lexicon: Lexicon) -> dict[str, tuple[str, ...]]:
    """Return the spellings of the words that the model writes otherwise at the start of an utterance."""
    if not network.tokenizer.marks_words:
        return {}
    spellings = {word: network.spell(word, is_first=True) for word in lexicon.entries}
    return {
        word: first for word, first in spellings.items() if first and Pronunciation(first) not in lexicon.entries[word]
    }
