"""Run a function of your own over a corpus."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.outputs import check_layer
from shard_tools.storage import Place
from sstream.cluster.cluster import Cluster
from sstream.steps.annotate import AnnotateJob, function_version, report_failures, start_annotations


def annotate(
    corpus: Place | Corpus,
    function: Callable[..., Any],
    *,
    layer: Place,
    batch_seconds: float = 30,
    version: str | None = None,
    overwrite: bool = False,
    cluster: Cluster | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    cpus: float = 1,
    gpus: float = 0,
) -> Layer:
    """Run `function(utterances, waveforms)` over a corpus, and store its results as a layer that `query` can read.

    The function gets a list of utterances of about the same length, with about `batch_seconds` of audio in all, and a
    list of their mono float32 waveforms at 16 kHz. It returns a dict of columns for each utterance. A class, or a
    `functools.partial` of one, is made once on each actor, and its instance is called in the same way.

    An utterance on which the function raises gets the status `failed`, and the traceback in the column `failure`.

    A rerun computes only the shards that are missing. It is refused if the function's code has changed, unless it has
    the layer's `version`, which is by default a hash of that code. With `overwrite`, the layer is started again.

    The work runs on `cluster`, or else on a `Cluster` with `workers`, `ray_address`, `cpus` and `gpus`.

    >>> def loudness(utterances, waveforms):
    ...     return [{"db": 10 * np.log10(np.mean(waveform**2) + 1e-12)} for waveform in waveforms]
    >>> annotate("corpora/calls", loudness, layer="loudness")
    """
    if not callable(function):
        raise InputError(f"annotate needs a function or a class, not {function!r:.80}")
    if not batch_seconds > 0:
        raise InputError("batch_seconds must be more than 0")
    if cluster is not None and (workers, ray_address, cpus, gpus) != (None, None, 1, 0):
        raise InputError("give either a cluster, or workers, ray_address, cpus and gpus")
    opened = open_corpus(corpus)
    place = check_layer(locate_layer(opened, layer))
    with nullcontext(cluster) if cluster else Cluster(workers, ray_address, cpus=cpus, gpus=gpus) as cluster:
        started = start_annotations(opened, place, version or function_version(function), overwrite)
        written = cluster.run(AnnotateJob(started, function, batch_seconds, cluster.gpus > 0), "Annotating")
    report_failures(written)
    return written
