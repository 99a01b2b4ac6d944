"""Work with a Kaldi system's own files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.outputs import Outputs, check_layer
from shard_tools.own_files import MODEL
from shard_tools.storage import Place
from sstream.api.arguments import File, as_list
from sstream.exports.lines import ctm_line, sort_ctm
from sstream.features.settings import FRAME_SECONDS
from sstream.kaldi.folder import KaldiFolder
from sstream.kaldi.lattices import encode_binary, read_lattices
from sstream.kaldi.tables import read_matrices
from sstream.lang.lexicon import read_lexicon
from sstream.lang.ngrams.arpa import read_arpa
from sstream.lattice.lattice import Scales
from sstream.lattice.mbr import mbr_words
from sstream.lattice.paths import best_arcs
from sstream.lattice.word_lattice import word_lattice
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.progress import Progress, note
from sstream.recognisers.graph_search import Decoder
from sstream.search.settings import SearchSettings
from sstream.status import Status
from sstream.steps.kaldi_import import import_alignments, import_lattices


def import_kaldi_model(
    folder: File,
    model: Place,
    *,
    lexicon: File | None = None,
    lm: File | None = None,
    acoustic_scale: float = 0.1,
    encoding: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a model with a Kaldi system's tree, transitions and graph, for which `train_model` can train a network.

    To align, the model needs the `lexicon`. To rescore, it needs the `lm` that the graph was built from.
    """
    search = SearchSettings().changed(acoustic_scale=acoustic_scale)
    kaldi, outputs = KaldiFolder(folder), Outputs([lexicon, lm], overwrite)
    outputs.check_folder(model, MODEL, writes=())
    found = [Model.hmm.of(kaldi.hmm), Model.graph.of(kaldi.graph)]
    if lexicon is not None:
        found.append(Model.lexicon.of(read_lexicon(lexicon, encoding)))
    if lm is not None:
        found.append(Model.lm.of(read_arpa(lm, encoding)))
    with outputs, outputs.draft_folder(model, MODEL) as draft:
        HybridModel(search=search, scales=search.scales).with_parts(draft, *found).save(draft)


def import_kaldi_layer(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    lattices: File | Sequence[File] = (),
    alignments: File | Sequence[File] = (),
) -> Layer:
    """Write a decoded layer from archives of `lattices`, or an aligned one from archives of `alignments`."""
    if bool(lattices) == bool(alignments):
        raise InputError("give archives of either lattices or alignments")
    archives = [Path(archive) for archive in as_list(lattices or alignments)]
    opened, speech = read_hybrid(model), open_corpus(corpus)
    location = check_layer(locate_layer(speech, layer))
    return (import_lattices if lattices else import_alignments)(opened, speech, location, archives)


def lattice_decode(
    kaldi_model: File,
    loglikes: File,
    out: File,
    *,
    beam: float = 13.0,
    lattice_beam: float = 6.0,
    max_active: int = 7000,
    acoustic_scale: float = 0.1,
    overwrite: bool = False,
) -> None:
    """Search a Kaldi graph with an archive of log-likelihoods, and write word-aligned compact lattices."""
    settings = SearchSettings().changed(
        beam=beam, lattice_beam=lattice_beam, max_active=max_active, acoustic_scale=acoustic_scale
    )
    kaldi = KaldiFolder(kaldi_model)
    outputs = Outputs([loglikes, *_files_of(kaldi)], overwrite)
    outputs.check_file(out)
    decoder = Decoder(kaldi.graph, kaldi.boundaries, settings)
    with outputs, outputs.open(out) as file, Progress("Decoding"):
        for key, matrix in read_matrices(loglikes):
            try:
                hypothesis = decoder(matrix) if matrix.size else None
            except InputError as error:
                raise InputError(f"{loglikes}, utterance {key}: {error}") from None
            if hypothesis is None:
                note(f"{key} has no path through the graph, and gets no lattice")
                continue
            if hypothesis.status != Status.OK:
                note(f"{key} reaches no final state, so its lattice ends part-way")
            if hypothesis.beam < lattice_beam:
                note(f"{key} gave too large a lattice, so its beam was tightened to {hypothesis.beam:.2f}")
            file.write(encode_binary(key, hypothesis.lattice))


def lattice_ctm(kaldi_model: File, lattices: File, *, acoustic_scale: float = 0.1, mbr: bool = False) -> Iterator[str]:
    """Yield CTM lines with confidences for an archive of lattices, sorted by utterance and time.

    The words are those of the best path, or with `mbr` those of minimum Bayes risk decoding.
    """
    scales = SearchSettings().changed(acoustic_scale=acoustic_scale).scales
    return sort_ctm(_lattice_words(KaldiFolder(kaldi_model), lattices, scales, mbr))


def _files_of(kaldi: KaldiFolder) -> Iterator[Path]:
    for name in "final.mdl", "tree", "HCLG.fst", "words.txt", "phones.txt", "word_boundary.int":
        with suppress(InputError):
            yield kaldi.find(name)


def _lattice_words(kaldi: KaldiFolder, lattices: File, scales: Scales, mbr: bool) -> Iterator[str]:
    for key, lattice in read_lattices(lattices, kaldi.transitions.labels, len(kaldi.words)):
        if lattice is None or not len(lattice.labels):
            note(f"{key} has an empty lattice")
            continue
        aligned, beam = word_lattice(lattice, kaldi.boundaries, scales, math.inf)
        if beam < math.inf:
            note(f"{key} has too large a lattice, so it was pruned with a beam of {beam:.2f}")
        # Of tied homophones, Kaldi's lattice-to-ctm-conf takes the last, though its lattice-best-path takes the first.
        path = best_arcs(aligned, aligned.costs(scales), last_of_ties=True)
        for word, confidence, start, end in zip(*mbr_words(aligned, scales, path, mbr), strict=True):
            yield ctm_line(key, start * FRAME_SECONDS, (end - start) * FRAME_SECONDS, kaldi.words[word], confidence)
