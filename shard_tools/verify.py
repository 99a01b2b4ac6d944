"""Check every stored file of a corpus or layer against its recorded size and hash."""

from collections.abc import Iterable, Iterator

from shard_tools.corpus import Corpus, Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, layer_names
from shard_tools.manifest import StoredFile
from shard_tools.storage import Location


def open_layers(corpus: Corpus, others: Iterable[str]) -> tuple[list[Layer], list[str]]:
    """Open the layers inside the corpus and those named in `others`.

    Returns the opened layers, and an error message for each layer that does not open.
    """
    layers, faults = [], []
    for name in dict.fromkeys([*layer_names(corpus), *others]):
        try:
            layers.append(Layer.open(corpus, name))
        except InputError as error:
            faults.append(str(error))
    return layers, faults


def shard_faults(corpus: Corpus, shard: Shard, layers: Iterable[Layer] = ()) -> Iterator[str]:
    """Yield a message for each damaged file of a shard. A layer that lacks the shard so far is not damaged."""
    yield from _faults(corpus.home, [shard.audio, shard.index])
    for layer in layers:
        try:
            if commit := layer.find_commit(shard):
                yield from _faults(layer.location, commit.files)
        except InputError as error:
            yield str(error)


def _faults(folder: Location, files: Iterable[StoredFile]) -> Iterator[str]:
    for file in files:
        try:
            file.read(folder, cached=False)
        except InputError as error:
            yield str(error)
