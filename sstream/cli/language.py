"""Commands that make language models, lexicons and graphs."""

from typing import Annotated, Any

import typer

import sstream
from sstream.cli import options
from sstream.cli.options import argument, option

Text = Annotated[list[str], argument("TEXT...", "Files with a sentence on each line, and no ids.")]
Out = Annotated[str, argument("OUT", "The file to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", "--force", help=options.OVERWRITE_HELP)]
MaxWords = Annotated[int | None, option("N", "Keep only this many of the commonest words.")]


def lm(
    text: Text,
    out: Out,
    order: Annotated[int, option("N", "The length of the longest n-grams.")] = 3,
    min_count: Annotated[int, option("N", "Leave out longer n-grams seen fewer times.")] = 1,
    lexicon: Annotated[str | None, option("FILE", "Take the vocabulary from this lexicon.")] = None,
    max_words: MaxWords = None,
    subwords: Annotated[str | None, option("MODEL", "Split the text into the subwords of this model.")] = None,
    neural: Annotated[bool, typer.Option("--neural", help="Train a recurrent model for rescoring instead.")] = False,
    width: Annotated[int, option("N", "The hidden size of the recurrent model.")] = 256,
    epochs: Annotated[int, option("N", "The number of epochs to train the recurrent model.")] = 3,
    overwrite: Overwrite = False,
    language: options.Language = None,
    normalize: options.Normalize = True,
    encoding: options.Encoding = None,
) -> None:
    """Train a language model from text: a Kneser-Ney ARPA file, or a neural one.

    Example: sstream lm books.txt lm.arpa.gz --order 3 --lexicon lexicon.txt
    """
    common: dict[str, Any] = {"lexicon": lexicon, "max_words": max_words, "encoding": encoding}
    common |= {"subwords": subwords, "language": language, "normalize": normalize, "overwrite": overwrite}
    if neural:
        sstream.train_neural_lm(text, out, width=width, epochs=epochs, **common)
    else:
        sstream.train_lm(text, out, order=order, min_count=min_count, **common)


def lexicon(
    text: Text,
    out: Out,
    max_words: MaxWords = None,
    overwrite: Overwrite = False,
    language: options.Language = None,
    normalize: options.Normalize = True,
    encoding: options.Encoding = None,
) -> None:
    """Make a lexicon whose phones are the letters of each word.

    Example: sstream lexicon books.txt lexicon.txt
    """
    sstream.make_lexicon(
        text, out, max_words=max_words, overwrite=overwrite, language=language, normalize=normalize, encoding=encoding
    )


def graph(
    model: options.Recogniser,
    out: Annotated[str, argument("OUT", "The model folder to write.")],
    lm: Annotated[str | None, option("ARPA", "Replace the language model with this one.")] = None,
    lm_text: Annotated[list[str] | None, option("FILE", "Train the new language model on this text.")] = None,
    lexicon: Annotated[str | None, option("FILE", "Replace the lexicon with this one.")] = None,
    add_words: Annotated[str | None, option("FILE", "Add these names and terms, one on each line.")] = None,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give a model other words, without training.

    Example: sstream graph out/models/final models/with-names --add-words names.txt
    """
    sstream.make_graph(
        model,
        out,
        lm=lm,
        lm_text=lm_text or (),
        lexicon=lexicon,
        add_words=add_words,
        encoding=encoding,
        overwrite=overwrite,
    )
    print(out)
