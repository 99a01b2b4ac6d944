"""Our CTC search beside flashlight-text's lexicon decoder and pyctcdecode, on the same scores and language model.

    python benchmarks/ctc.py MODEL CORPUS LM [--scores FILE]

MODEL comes from `sstream import hf NAME MODEL --lm LM --dev CORPUS`, for a model of letters, and CORPUS is packed dev
speech. Each peer has its usual beam, and a language model weight and word score that are tuned here on every fourth
utterance. pyctcdecode asks for an old NumPy that it does not need, so install it with
`pip install --no-deps pyctcdecode pygtrie kenlm`. Times are processor time on one core, without loading.

Ours includes lattices and confidences, and runs twice. The model's own beams give the best confidences. The narrow ones
are for the comparison of speed at no worse a word error rate.
"""

from __future__ import annotations

import argparse
import gzip
import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pyctcdecode
from flashlight.lib.text import decoder as flashlight
from flashlight.lib.text.decoder.kenlm import KenLM
from flashlight.lib.text.dictionary import Dictionary
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream.lang.tokens import Tokens
from sstream.models.folder import read_model
from sstream.models.model import Model
from sstream.recognisers.ctc import CtcGreedy, CtcSearch
from sstream.steps.score import count_errors

Decode = Callable[[np.ndarray], list[str]]
Utterance = tuple[np.ndarray, list[str]]

# The weights are for natural logarithms. The beams are the defaults of torchaudio's wrapper of flashlight-text.
PEER_GRID = list(product((0.5, 0.8, 1.2, 1.8), (-4.0, -2.5, -1.0, 0.5)))
FLASHLIGHT_BEAM_SIZE, FLASHLIGHT_BEAM_THRESHOLD = 50, 50.0
NARROW = {"beam": 10, "lattice_beam": 4, "max_active": 50}


class Flashlight:
    def __init__(self, model: Model, tokens: Tokens, arpa: Path) -> None:
        self._tokens, self._words = tokens, [*model.lexicon.entries, "<unk>"]
        self._lm = KenLM(str(arpa), Dictionary(self._words))
        self._trie = flashlight.Trie(len(tokens.names), tokens.separator)
        start = self._lm.start(False)
        for number, word in enumerate(self._words[:-1]):
            spelling = [tokens.names.index(token) for token in model.lexicon.entries[word][0].phones]
            self._trie.insert([*spelling, tokens.separator], number, self._lm.score(start, number)[1])
        self._trie.smear(flashlight.SmearingMode.MAX)

    def decode(self, lm_weight: float, word_score: float, logprobs: np.ndarray) -> list[str]:
        tokens = self._tokens
        options = flashlight.LexiconDecoderOptions(
            beam_size=FLASHLIGHT_BEAM_SIZE,
            beam_size_token=len(tokens.names),
            beam_threshold=FLASHLIGHT_BEAM_THRESHOLD,
            lm_weight=lm_weight * math.log(10),
            word_score=word_score,
            unk_score=-math.inf,
            sil_score=0.0,
            log_add=False,
            criterion_type=flashlight.CriterionType.CTC,
        )
        unknown = len(self._words) - 1
        decoder = flashlight.LexiconDecoder(
            options, self._trie, self._lm, tokens.separator, tokens.blank, unknown, [], False
        )
        best = decoder.decode(logprobs.ctypes.data, *logprobs.shape)[0]
        return [self._words[number] for number in best.words if number >= 0]


class PyCtcDecode:
    def __init__(self, tokens: Tokens, arpa: Path) -> None:
        self._decoder = pyctcdecode.build_ctcdecoder(list(tokens.names), str(arpa))

    def decode(self, lm_weight: float, word_score: float, logprobs: np.ndarray) -> list[str]:
        self._decoder.reset_params(alpha=lm_weight, beta=word_score)
        return self._decoder.decode(logprobs).split()


def read_utterances(greedy: CtcGreedy, corpus: sstream.Corpus, saved: Path | None) -> list[Utterance]:
    """Return each utterance's log-posteriors and transcript. The file `saved` keeps the former for the next run."""
    scores = dict(np.load(saved)) if saved and saved.exists() else {}
    utterances = []
    for shard in corpus.shards:
        for each in corpus.utterances(shard):
            if each.id not in scores:
                scores[each.id] = greedy.network.logprobs(
                    read_waveform(corpus.audio(shard, each), greedy.network.sample_rate)
                )
            utterances.append((np.ascontiguousarray(scores[each.id]), each.text.split()))
    if saved and not saved.exists():
        np.savez(saved, **scores)
    return utterances


def tuned(decode: Callable[[float, float, np.ndarray], list[str]], utterances: list[Utterance]) -> Decode:
    def errors(weights: tuple[float, float]) -> int:
        return sum(sum(count_errors(said, decode(*weights, logprobs))) for logprobs, said in utterances[::4])

    best = min(PEER_GRID, key=errors)
    print(f"{decode.__qualname__} is best with the weight {best[0]} and the word score {best[1]}")
    return partial(decode, *best)


def compare(decoders: dict[str, Decode], utterances: list[Utterance]) -> None:
    """The decoders take turns, so that a change in the machine's speed falls on all alike."""
    seconds, errors, targets = Counter[str](), Counter[str](), Targets()
    for decode in decoders.values():
        decode(utterances[0][0])
    for (logprobs, said), (name, decode) in product(utterances, decoders.items()):
        started = time.thread_time()
        heard = decode(logprobs)
        seconds[name] += time.thread_time() - started
        errors[name] += sum(count_errors(said, heard))
    wer = {name: 100 * errors[name] / sum(len(said) for _, said in utterances) for name in decoders}
    for name in decoders:
        targets.show(f"{name}: seconds", seconds[name])
        targets.show(f"{name}: WER", wer[name])
    for name, ratio in ("flashlight-text", 2), ("pyctcdecode", 10):
        targets.show(f"own beams: speed over {name}", seconds[name] / seconds["sstream"])
        targets.check(f"narrow beams: speed over {name}", seconds[name] / seconds["sstream, narrow"], at_least=ratio)
        targets.check(f"narrow beams: WER points above {name}", wer["sstream, narrow"] - wer[name], at_most=0)
    targets.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpus")
    parser.add_argument("lm", type=Path)
    parser.add_argument("--scores", type=Path, help="an .npz file that keeps the network's scores between runs")
    arguments = parser.parse_args()
    model = read_model(arguments.model)
    greedy, search = CtcGreedy(model), CtcSearch(model)
    narrow = CtcSearch(replace(model, search=model.search.changed(**NARROW)))
    utterances = read_utterances(greedy, sstream.Corpus.open(arguments.corpus), arguments.scores)
    with tempfile.TemporaryDirectory() as folder:
        arpa, data = Path(folder, "lm.arpa"), arguments.lm.read_bytes()
        arpa.write_bytes(gzip.decompress(data) if arguments.lm.suffix == ".gz" else data)
        tokens = greedy.network.tokens
        decoders = {
            "greedy": lambda logprobs: greedy.row(logprobs)["words"],
            "sstream": lambda logprobs: search.row(logprobs).get("words", []),
            "sstream, narrow": lambda logprobs: narrow.row(logprobs).get("words", []),
            "flashlight-text": tuned(Flashlight(model, tokens, arpa).decode, utterances),
            "pyctcdecode": tuned(PyCtcDecode(tokens, arpa).decode, utterances),
        }
    compare(decoders, utterances)


if __name__ == "__main__":
    main()
