"""Make a model folder from a pretrained model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.outputs import Outputs
from shard_tools.own_files import MODEL
from shard_tools.packing.pack import PackSettings
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location, Place
from sstream.api.arguments import File, as_list, borrow, chosen_precision
from sstream.cluster.cluster import Cluster
from sstream.lang.lexicon import read_lexicon
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lang.ngrams.trigram import refuse_lm_with_text, train_trigram
from sstream.lang.sentences import read_sentences
from sstream.lang.text_settings import TextSettings
from sstream.layers.info import DecodedInfo
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import open_model
from sstream.pretrained.hub import PREFIX
from sstream.recipe.inputs.inputs import open_speech
from sstream.recipe.inputs.splits import held_out_text
from sstream.recognisers import recogniser_for
from sstream.recognisers.ctc_graph import add_ctc_graph
from sstream.steps.decode import decode_corpus
from sstream.steps.pack import pack_with_progress
from sstream.steps.score import score_layer
from sstream.steps.tune import tune_layer


def import_hf(
    name: Place,
    out: Place,
    *,
    lm: File | None = None,
    lm_text: File | Sequence[File] = (),
    lexicon: File | None = None,
    language: str | None = None,
    normalize: bool = True,
    precision: str | None = None,
    float32: bool = False,
    dev: Place | Corpus | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    cluster: Cluster | None = None,
) -> float | None:
    """Write a model folder from `hf:NAME`, `NAME` or a transformers folder. It then decodes with no network.

    With an ARPA model `lm`, or with `lm_text` to train one on, a CTC model gets a graph and decodes into lattices.
    With transcribed `dev` speech, the weight of the language model and the word penalty are tuned on it, and the word
    error rate there is returned. Its sentences are left out of `lm_text`. The model decodes in `precision`, as
    `decode` describes it.
    """
    outputs = Outputs([name, lm, *as_list(lm_text), lexicon], overwrite)
    outputs.check_folder(out, MODEL, writes=())
    has_lm = lm is not None or bool(lm_text)
    refuse_lm_with_text(lm, lm_text)
    if not has_lm and (lexicon is not None or dev is not None):
        raise InputError("--lexicon and --dev are for a graph, which needs --lm or --lm-text")
    is_bare_name = not str(name).startswith(PREFIX) and not Path(str(name)).exists() and "://" not in str(name)
    model = open_model(f"{PREFIX}{name}" if is_bare_name else name, language)
    if not isinstance(model, PretrainedModel) or (has_lm and not recogniser_for(model).takes_graph):
        raise InputError(f"{name} is not a pretrained CTC model, so it cannot be given a language model here")
    model = replace(model, text=TextSettings(normalize=normalize, language=model.origin.language))
    model = model.in_precision(chosen_precision(precision, float32))
    speech, wer = None if dev is None else open_speech("dev", dev, encoding), None
    with outputs, outputs.draft_folder(out, MODEL) as folder:
        if has_lm:
            words = None if lexicon is None else read_lexicon(lexicon, encoding)
            if lm is None:
                spoken = model.text_settings.normalizer(words.entries if words else (), keep_case=True)
                held_out = held_out_text({} if speech is None else {"dev": speech}, spoken)
                text = read_sentences(as_list(lm_text), encoding, model.text_settings, words)
                ngram = train_trigram(held_out.removed_from(text), words)
            else:
                ngram = read_arpa(lm, encoding)
            model = add_ctc_graph(folder, model, ngram, words)
        if speech is not None:
            model, wer = _tune(model.save(folder / "tuning" / "model"), speech, folder / "tuning", cluster)
        model.save(folder)
    return wer


def _tune(
    model: PretrainedModel, dev: Corpus | Listing, folder: Location, cluster: Cluster | None
) -> tuple[PretrainedModel, float]:
    with borrow(cluster) as cluster:
        corpus = dev if isinstance(dev, Corpus) else pack_with_progress(folder / "corpus", dev, PackSettings())
        tuned = tune_layer(folder / "tuned", model, decode_corpus(folder / "decoded", model, corpus, cluster), cluster)
    scales = DecodedInfo.of(tuned).scales
    search = model.search.changed(acoustic_scale=scales.acoustic)
    return replace(model, scales=scales, search=search), score_layer(tuned).wer
