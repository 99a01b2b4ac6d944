"""Commands on Kaldi's own files."""

import sys
from typing import Annotated

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option
from sstream.cli.recognition import print_layer

_FOLDER = "A folder with final.mdl, words.txt, phones.txt and word_boundary.int, and where needed HCLG.fst and tree."

KaldiModel = Annotated[str, option("DIR", _FOLDER)]
Archives = Annotated[list[str], argument("ARK...", "Kaldi archives.")]


def decode(
    kaldi_model: KaldiModel,
    loglikes: Annotated[str, argument("LOGLIKES.ark", "Unscaled log-likelihoods of the tied states.")],
    out: Annotated[str, typer.Argument(metavar="OUT.ark")],
    beam: float = 13.0,
    lattice_beam: float = 6.0,
    max_active: int = 7000,
    acoustic_scale: float = 0.1,
    overwrite: options.Overwrite = False,
) -> None:
    """Make lattices from a Kaldi graph, as latgen-faster-mapped does.

    Example: sstream lattice decode --kaldi-model exp/tri3/graph loglikes.ark lattices.ark
    """
    sstream.lattice_decode(
        kaldi_model,
        loglikes,
        out,
        beam=beam,
        lattice_beam=lattice_beam,
        max_active=max_active,
        acoustic_scale=acoustic_scale,
        overwrite=overwrite,
    )


def ctm(
    kaldi_model: KaldiModel,
    lattices: Annotated[str, argument("LATTICES.ark", "A binary or text archive, which may be gzipped.")],
    acoustic_scale: float = 0.1,
    mbr: Annotated[bool, typer.Option("--mbr", help="Use MBR decoding instead of the best path.")] = False,
) -> None:
    """Print words with times and confidences, as CTM.

    Example: sstream lattice ctm --kaldi-model exp/tri3/graph lat.1.gz
    """
    sys.stdout.writelines(sstream.lattice_ctm(kaldi_model, lattices, acoustic_scale=acoustic_scale, mbr=mbr))


def model(
    folder: Annotated[str, argument("DIR", _FOLDER)],
    model: Annotated[str, argument("MODEL", "The model folder to write.")],
    lexicon: Annotated[str | None, option("FILE", "The lexicon, which alignment needs.")] = None,
    lm: Annotated[str | None, option("ARPA", "The graph's language model, which rescoring needs.")] = None,
    acoustic_scale: float = 0.1,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Import a Kaldi system's tree, transitions and graph.

    Example: sstream import model exp/tri3/graph models/tri3 --lexicon lexicon.txt --lm lm.arpa.gz
    """
    sstream.import_kaldi_model(
        folder, model, lexicon=lexicon, lm=lm, acoustic_scale=acoustic_scale, encoding=encoding, overwrite=overwrite
    )


def lattices(model: options.Model, corpus: options.Corpus, archives: Archives, layer: options.Layer) -> None:
    """Import Kaldi lattices as a decoded layer.

    Example: sstream import lattices models/tri3 corpora/calls decode/lat.*.gz --layer decoded
    """
    print_layer(sstream.import_kaldi_layer(model, corpus, layer=layer, lattices=archives))


def alignments(model: options.Model, corpus: options.Corpus, archives: Archives, layer: options.Layer) -> None:
    """Import Kaldi alignments as an aligned layer.

    Example: sstream import alignments models/tri3 corpora/train exp/tri3_ali/ali.*.gz --layer aligned
    """
    print_layer(sstream.import_kaldi_layer(model, corpus, layer=layer, alignments=archives))
