"""Give a pretrained CTC model a language model, and the graph that decodes with it into lattices."""

from __future__ import annotations

from dataclasses import replace

from shard_tools.storage import Location
from sstream.graphs.ctc import build_ctc_graph, ctc_hmm, with_unknown_unigram
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngram import SPECIAL_WORDS, NgramModel
from sstream.models.model import Model
from sstream.progress import Progress, note, some
from sstream.search.settings import SearchSettings
from sstream.steps.rescorer import with_lm_for_graph

# The best acoustic scale on dev is 1.4 or more for speech like the model's own, and 0.7 for speech unlike it.
_SEARCH = SearchSettings(beam=16, lattice_beam=8, max_active=1000, acoustic_scale=1.2)


def add_ctc_graph(folder: Location, model: Model, lm: NgramModel, lexicon: Lexicon | None) -> Model:
    """The vocabulary is the language model's, as far as `lexicon` has it, and is spelled by the model's tokeniser.

    If the lexicon's phones are all tokens of the model, as for a model of phonemes, its own spellings are used.
    """
    from sstream.pretrained.ctc import CtcModel

    network = CtcModel(model.in_float32())
    if lexicon is None or not set(lexicon.phones) <= set(network.tokens.names):
        words = sorted(set(lm.words if lexicon is None else lexicon.entries) - set(SPECIAL_WORDS))
        spellings = {word: network.spell(word) for word in words}
        if unspelled := [word for word, spelling in spellings.items() if spelling is None]:
            note(f"{len(unspelled):,} words have letters that the model lacks, and are left out: {some(unspelled)}")
        lexicon = Lexicon({word: (Pronunciation(spelling),) for word, spelling in spellings.items() if spelling})
    model, lm = with_lm_for_graph(folder, model, lm)
    hmm, lm = (
        ctc_hmm(network.tokens, round(network.frame_seconds / model.features.frame_seconds)),
        with_unknown_unigram(lm),
    )
    with Progress("Compiling the graph"):
        graph = build_ctc_graph(lexicon, lm, hmm, network.tokens)
    model = model.with_parts(
        folder, Model.hmm.of(hmm), Model.lexicon.of(lexicon), Model.graph.of(graph), Model.lm.of(lm)
    )
    return replace(model, search=_SEARCH, scales=_SEARCH.scales, recogniser="ctc_graph")
