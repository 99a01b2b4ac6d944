"""Keep a fine-tuned model good at the speech that it knew: mix some of that in, and measure what is lost."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer
from shard_tools.subset import select
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.recipe.decoding import decode
from sstream.recipe.features import source_for
from sstream.recipe.inputs.splits import Speech, hold_out_part
from sstream.recipe.run import Run
from sstream.steps.score import score_against, score_layer
from sstream.stream.source import Source

TRAINING, SCORED = "old-domain", "old-domain-dev"
_GAIN_GIVEN_UP, _ERRORS_ADDED = 0.2, 0.1


@dataclass(frozen=True)
class OldDomain:
    """`run` has the two parts of the old domain's speech. `original` is the model as it came."""

    run: Run
    original: PretrainedModel
    labels: Layer | None

    @classmethod
    def prepare(
        cls, main: Run, speech: Speech, original: PretrainedModel, to_labels: Callable[..., Layer]
    ) -> OldDomain:
        """Hold out a part to score, and label as much of the rest as an epoch needs. `to_labels` is `Family.labels`."""
        parts = dict(zip((TRAINING, SCORED), hold_out_part(speech), strict=True))
        run = Run(parts, main.config, main.out, main.cluster, main.group, stages=main.stages)
        if not (share := main.config.finetune.old_domain_share):
            return cls(run, original, None)
        wanted = share / (1 - share) * sum(main.corpora[role].seconds for role in main.training_roles)
        parts = {TRAINING: _sample(run.corpora[TRAINING], wanted), SCORED: run.corpora[SCORED]}
        run = Run(parts, main.config, main.out, main.cluster, main.group, stages=main.stages)
        words = (
            None if _is_transcribed(run.corpora[TRAINING]) else decode(run, "as it came", _greedy(original), TRAINING)
        )
        return cls(run, original, to_labels(run, "labels", original, TRAINING, words))

    def sources_beside(self, others: Sequence[Source], share: float) -> list[Source]:
        """Return the old domain as a source that makes up about `share` of an epoch with the others."""
        if self.labels is None:
            return []
        wanted = share / (1 - share) * sum(source.repeats * source.corpus.seconds for source in others)
        corpus = _sample(self.run.corpora[TRAINING], wanted)
        source = source_for(self.run, TRAINING, self.labels, self.original)
        return [source.changed(corpus=corpus, repeats=max(round(wanted / corpus.seconds), 1))]

    def figures(self, models: Mapping[str, Model]) -> dict[str, Any]:
        """Return the WER of each model and of the original, decoded with no language model.

        Without transcripts, the original's words are the reference, so the figure is the share of words that changed.
        """
        everyone = {"original": self.original, **models}
        layers = {name: decode(self.run, name, _greedy(model), SCORED) for name, model in everyone.items()}
        is_transcribed = _is_transcribed(self.run.corpora[SCORED])
        scores = {
            name: score_layer(layer) if is_transcribed else score_against(layer, layers["original"])
            for name, layer in layers.items()
        }
        wer = {name: round(score.wer, 2) for name, score in scores.items()}
        return {"is_transcribed": is_transcribed, "words": scores["original"].words, "wer": wer}


def smallest_good_share(wers: Mapping[float, float], before: float) -> float:
    """Return the smallest share of a change to the weights that does nearly as well on dev as the best one.

    `wers` has each share's WER, and `before` is the WER without the change. A share may give up a fifth of the best
    one's gain, and add a tenth to its errors. The second limit matters for a model that hardly knew the new speech.
    """
    best = min(wers.values())
    tolerance = min(_GAIN_GIVEN_UP * max(before - best, 0), _ERRORS_ADDED * best)
    return min(share for share, wer in wers.items() if wer <= best + tolerance)


def _greedy(model: Model) -> Model:
    """A run's language model is for the new domain, so it is left out."""
    if not model.has(Model.graph):
        return model
    return replace(model, recogniser="ctc", files={name: file for name, file in model.files.items() if "." in name})


def _is_transcribed(corpus: Corpus) -> bool:
    return corpus.transcribed == len(corpus)


def _sample(corpus: Corpus, seconds: float) -> Corpus:
    """Return about that much of the corpus, or all of it if it has little more."""
    if corpus.seconds <= 1.2 * seconds:
        return corpus
    sample = select(corpus, lambda utterance: zlib.crc32(utterance.id.encode()) < 2**32 * seconds / corpus.seconds)
    return sample if sample.shards else corpus
