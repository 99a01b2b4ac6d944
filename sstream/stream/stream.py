"""Corpora as a torch dataset."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import get_worker_info

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError, StorageError
from shard_tools.layer import Layer
from shard_tools.manifest import check_version, fingerprint
from shard_tools.sockets import prepare_worker_sockets
from shard_tools.storage import Place
from sstream.features.augment import AugmentSettings, Distortion
from sstream.features.frontends import frontend_for
from sstream.layers.left_out import describe_left_out
from sstream.progress import note
from sstream.stream.batch import Batch
from sstream.stream.buckets import Buckets
from sstream.stream.chunks import Chunking, Chunks
from sstream.stream.epoch import Epoch
from sstream.stream.layout import Batching
from sstream.stream.position import Position, WorkerPass
from sstream.stream.soft_targets import CHOICES
from sstream.stream.source import Features, Source, check_alike
from sstream.stream.weighting import Weighting
from sstream.stream.words import TimedWords, stack_words

STATE_VERSION = 1
_SAMPLED_EPOCHS = 8


class Stream(torch.utils.data.IterableDataset[Batch]):
    """Batches of features, targets and weights. One pass is one epoch, whose order follows from `seed` and the epoch.

    `corpus` is one corpus, with `layer`, `weighting` and `features` as for a `Source`, or a list of sources to mix.
    A batch has at most `batch_seconds` with its padding: whole utterances of about one length, or `chunks`.
    With `even_lengths`, the utterances of a batch are brought to one length by `silence` or by `speed`.
    There is a target and a weight for every `subsample`th frame. `augment` has the settings that `sstream config`
    lists under that name. `rank` and `world_size` are by default those of torch.distributed or torchrun.

    >>> stream = Stream("corpora/calls", layer="decoded", weighting=Weighting(top_percent=70), batch_seconds=200)
    >>> for batch in DataLoader(stream, batch_size=None, num_workers=2):
    ...     loss = (cross_entropy(model(batch.features).mT, batch.targets, reduction="none") * batch.weights).sum()
    """

    def __init__(
        self,
        corpus: Place | Corpus | Source | Sequence[Place | Corpus | Source],
        *,
        layer: Place | Layer | None = None,
        weighting: Weighting | None = None,
        features: Features = None,
        seed: int = 0,
        batch_seconds: float = 100.0,
        rank: int | None = None,
        world_size: int | None = None,
        chunks: Chunks | None = None,
        even_lengths: str | None = None,
        subsample: int = 1,
        augment: Mapping[str, Any] | AugmentSettings | None = None,
        skip_damaged: bool = False,
    ) -> None:
        given = list(corpus) if isinstance(corpus, list | tuple) else [corpus]
        if any(isinstance(item, Source) for item in given) and (layer, weighting, features) != (None, None, None):
            raise InputError("give layer, weighting and features to each Source, and not to the Stream")
        self._sources = [
            item if isinstance(item, Source) else Source(item, layer=layer, weighting=weighting, features=features)  # type: ignore[arg-type]
            for item in given
        ]
        check_alike(self._sources)
        for source in (source for source in self._sources if source.left_out):
            note(f"In {source.corpus.location}, {describe_left_out(source.left_out.values())} have no weight")
        self._rank, self._world_size = _find_rank(rank, world_size)
        if seed < 0 or not 0 < batch_seconds < math.inf or subsample < 1 or (chunks and chunks.frames % subsample):
            raise InputError(
                "a stream needs a seed from 0, batch_seconds above 0, and a subsample that divides its chunks"
            )
        if even_lengths not in (None, "silence", "speed") or (even_lengths and chunks):
            raise InputError("even_lengths is `silence` or `speed`, and is for whole utterances")
        self._frontend = frontend_for(self._sources[0].features)
        if self._frontend.is_waveform and (chunks or even_lengths == "silence"):
            raise InputError("waveforms come as whole utterances with their words: leave out chunks and even_lengths")
        self._seed, self._subsample, self._skip_damaged = seed, subsample, skip_damaged
        self._augment = None if augment is None else AugmentSettings.checked(dict(augment))
        if self._augment and not self._frontend.is_spectrum:
            self._augment = self._augment.changed(warp=0, colour=0)
        sizes = float(batch_seconds), subsample, self._augment.speeds if self._augment else (1.0,)
        frame_seconds = self._sources[0].features.frame_seconds
        self._batching: Batching = Chunking(chunks, *sizes, frame_seconds) if chunks else Buckets(*sizes, even_lengths)
        self._repeats = _repeats(self._sources)
        self._position, self._planned = Position(), dict[int, Epoch]()
        self._reported: set[str] = set()
        self._worker_pass: WorkerPass | None = None
        self._resumes_worker = self._has_begun = False
        self.defers_distortion = False
        """Whether chunks come with their `distortion`, for a trainer to apply on its device."""
        prepare_worker_sockets()

    @property
    def dimension(self) -> int:
        """The dimension of the features."""
        return self._frontend.dimension

    @property
    def tied_states(self) -> int | None:
        """The number of classes of the targets, if there are targets."""
        return hmm.pdfs if (hmm := self._sources[0].hmm) else None

    @property
    def epoch(self) -> int:
        return self._position.epoch

    @property
    def sampler(self) -> Stream:
        """The stream itself. Lightning calls `sampler.set_epoch` on whatever it is given as a loader."""
        return self

    @property
    def batches(self) -> int:
        """The number of batches in the whole epoch over all ranks, not counting filler batches."""
        return len(self._epoch())

    @property
    def skipped(self) -> int:
        """The number of utterance reads that `skip_damaged` has skipped on this rank."""
        return self._position.skipped

    def __len__(self) -> int:
        """Return the number of batches in the next pass, which is the same on every rank.

        Once a resumed pass has begun, the next one is a whole epoch.
        """
        return self._steps(0 if self._has_begun else self._position.next_start)

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of the next pass. Setting the current epoch again keeps a resumed position in it."""
        if epoch < 0:
            raise InputError("epochs count from 0")
        if epoch != self.epoch:
            self._position.move(epoch, 0)

    def state_dict(self, steps: int | None = None) -> dict[str, Any]:
        """Return the state to resume from, which is the same on every rank.

        With loader workers, `steps` must say how many batches this pass has given.
        """
        state = {"version": STATE_VERSION, "seed": self._seed, "order": self._order()}
        if steps is None and (worker := get_worker_info()) and (own := self._worker_pass):
            # torchdata's StatefulDataLoader asks each of its workers.
            readers = {"worker_steps": own.steps, "readers": [self._world_size, worker.num_workers]}
            return state | {"epoch": own.epoch, "batch": own.start} | readers
        if steps is None and (steps := self._position.steps) is None:
            raise InputError("loader workers read ahead, so say how many batches were taken: state_dict(steps=N)")
        if not 0 <= steps <= self._steps(self._position.begun_at):
            raise InputError(f"this pass has only {self._steps(self._position.begun_at)} steps, not {steps}")
        batch = min(self._position.begun_at + steps * self._world_size, self.batches)
        return state | {"epoch": self.epoch, "batch": batch}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from a state. The next pass gives the rest of its epoch, over any number of ranks and workers."""
        if not isinstance(state.get("version"), int) or "order" not in state:
            raise InputError("this is not the state of a stream")
        check_version("the stream's state", state["version"], STATE_VERSION)
        if state["seed"] != self._seed:
            raise InputError(f"the state is of a stream with seed {state['seed']}, and this one has {self._seed}")
        if state["order"] != self._order():
            raise InputError("the state is of a stream with other corpora, batch_seconds, chunks or speeds")
        if "worker_steps" in state:
            worker = get_worker_info()
            if worker is None or [self._world_size, worker.num_workers] != list(state["readers"]):
                raise InputError(
                    "a StatefulDataLoader's state needs the same ranks and workers; sstream.Loader's does not"
                )
            self._worker_pass = WorkerPass(state["epoch"], state["batch"], state["worker_steps"])
            self._resumes_worker = True
            self.set_epoch(state["epoch"])
            return
        was_moved_on = self.epoch == state["epoch"] + 1 and not self._has_begun
        self._position.move(state["epoch"], state["batch"])
        self._has_begun = False
        if was_moved_on and state["batch"] == self.batches:  # The end of an epoch is also the start of the next.
            self.set_epoch(self.epoch + 1)

    def __iter__(self) -> Iterator[Batch]:
        start, token = self._position.begin()
        if not (self._resumes_worker and self._worker_pass):
            self._worker_pass = WorkerPass(self.epoch, start)
        self._resumes_worker, self._has_begun = False, True
        return self._pass(self._epoch(), self._worker_pass, token)

    def _pass(self, planned: Epoch, own: WorkerPass, token: int) -> Iterator[Batch]:
        worker, end = get_worker_info(), own.start + self._steps(own.start) * self._world_size
        if own.start == len(planned) and own.epoch != self.epoch and worker is None:
            yield from self  # The pass was made at the end of an epoch, and the next one was chosen before it began.
            return
        numbers = range(own.start + self._rank, end, self._world_size)
        numbers = (numbers[worker.id :: worker.num_workers] if worker else numbers)[own.steps :]
        for number, batch in planned.read(numbers, self._subsample, self._on_damage):
            if batch is None:
                batch = self._filler()
            elif self._augment and not self._frontend.is_waveform:  # Only the speed of a waveform is changed.
                rng = np.random.default_rng([self._seed, own.epoch, 2, number])
                distortion = Distortion.draw(batch.features.shape, batch.lengths.numpy(), self._augment, rng)
                if self.defers_distortion and isinstance(self._batching, Chunking):
                    batch = replace(batch, distortion=distortion)
                else:
                    batch = replace(batch, features=distortion.apply(batch.features))
            self._position.step()
            own.steps += 1
            if number == numbers[-1]:  # A loop that knows the length may never ask for more.
                self._position.finish(token)
            yield replace(batch, number=number)
        self._position.finish(token)

    def _most_steps(self) -> int:
        """Return a number of steps that an epoch is very unlikely to exceed, judging by the first few."""
        epochs = (Epoch(self._sources, self._repeats, self._batching, self._seed, n) for n in range(_SAMPLED_EPOCHS))
        counts = list(map(len, epochs))
        return -(-(2 * max(counts) - min(counts)) // self._world_size)

    def _epoch(self) -> Epoch:
        if self.epoch not in self._planned:
            self._planned = {self.epoch: Epoch(self._sources, self._repeats, self._batching, self._seed, self.epoch)}
        return self._planned[self.epoch]

    def _steps(self, start: int) -> int:
        return -(-(self.batches - start) // self._world_size)

    def _order(self) -> str:
        """Hash everything besides the seed and the epoch that determines the order of the batches."""
        corpora = [source.corpus.fingerprint for source in self._sources]
        return fingerprint([corpora, self._repeats, repr(self._batching)])

    def _on_damage(self, error: StorageError) -> None:
        if not self._skip_damaged:
            raise error
        self._position.count_skipped()
        if (file := str(error).partition(" is ")[0]) not in self._reported:
            self._reported.add(file)
            warnings.warn(f"skipping what cannot be read: {error}", stacklevel=2)

    def _filler(self) -> Batch:
        """Return a batch with no weight, which keeps the number of steps equal on all ranks."""
        (frames, outputs), zero = self._batching.shape(), torch.zeros(1, dtype=torch.int64)
        soft = any(source.is_soft for source in self._sources)
        samples = frames * self._frontend.rows_per_frame
        return Batch(
            ids=[],
            texts=[],
            features=torch.zeros(1, samples) if self._frontend.is_waveform else torch.zeros(1, frames, self.dimension),
            lengths=zero,
            weights=torch.zeros(1, outputs),
            targets=None if self.tied_states is None else zero.repeat(1, outputs),
            soft_targets=zero.repeat(1, outputs, CHOICES) if soft else None,
            soft_shares=torch.zeros(1, outputs, CHOICES) if soft else None,
            starts=zero,
            sources=zero,
            **(stack_words([TimedWords.of_transcript(None, 0)]) if self._frontend.is_waveform else {}),
        )


def _find_rank(rank: int | None, world_size: int | None) -> tuple[int, int]:
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        found = torch.distributed.get_rank(), torch.distributed.get_world_size()
    else:
        found = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    world_size = found[1] if world_size is None else world_size
    if rank is None:
        rank = found[0] if world_size > 1 else 0
    if not 0 <= rank < world_size:
        raise InputError(f"there is no rank {rank} in a world of {world_size}")
    return rank, world_size


def _repeats(sources: Sequence[Source]) -> list[float]:
    """Return how often each source occurs in an epoch. With shares, an epoch is as long as all corpora together."""
    shares = [source.share for source in sources if source.share]
    if not shares:
        return [source.repeats for source in sources]
    if len(shares) < len(sources):
        raise InputError("give a share to every source, or to none")
    seconds = [source.corpus.seconds for source in sources]
    return [round(share / sum(shares) * sum(seconds) / own, 9) for share, own in zip(shares, seconds, strict=True)]
