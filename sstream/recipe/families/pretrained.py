"""What the families of pretrained models share: the model is the seed, and each round fine-tunes it further."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import encode_json
from shard_tools.storage import Location
from sstream.confidence.measures import MEASURES
from sstream.features.settings import FRAME_SECONDS
from sstream.layers.info import read_symbols
from sstream.layers.transcripts import store_transcripts
from sstream.models.folder import read_pretrained
from sstream.models.hybrid import HybridModel
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.card import model_card
from sstream.pretrained.files import ENCODER_ONLY, open_student
from sstream.pretrained.finetuning import blend, with_files, with_network
from sstream.progress import Progress, note
from sstream.recipe.collapse import LossWatch, collapse_on_dev
from sstream.recipe.config.config import Config
from sstream.recipe.cost import Cost, finetuning_cost
from sstream.recipe.decoding import dev_wer, tune
from sstream.recipe.family import Family, Seed
from sstream.recipe.features import source_for
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.old_domain import OldDomain, smallest_good_share
from sstream.recipe.run import Run
from sstream.steps.score import score_layer
from sstream.stream.source import Source, lattice_layer
from sstream.stream.stream import Stream
from sstream.stream.supervision import TokenLattices
from sstream.train.finetuning import FinetuneObjective, FinetuneSettings
from sstream.train.loop import DivergedError, Trainer
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

_DEFAULT_EPOCHS, _MOST_EPOCHS, _FEWEST_UPDATES = 2, 100, 3000


def stage_defaults(seed_epochs: int, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a family's defaults, given those that its three kinds of training share."""
    shared = {"augment.speeds": (0.9, 1.0, 1.1), "augment.band_masks": 1, "augment.band_share": 0.1}
    shared |= {"max_gradient_norm": 1.0, **values}
    stages = {f"train.{stage}.{key}": value for stage in ("seed", "initial", "retune") for key, value in shared.items()}
    return {"retune": False, "train.seed.epochs": seed_epochs, "train.initial.epochs": _DEFAULT_EPOCHS, **stages}


@dataclass(frozen=True)
class Finetuning:
    """The inputs of a training stage."""

    model: PretrainedModel
    sources: Sequence[Source]
    finetune: FinetuneSettings
    settings: TrainSettings
    seed: int


class PretrainedFamily(Family[PretrainedModel]):
    first_step = "score the pretrained model"
    objective: type[FinetuneObjective]
    full_finetuning: Mapping[str, Any] = {
        f"train.{stage}.learning_rate": 2e-5 for stage in ("seed", "initial", "retune")
    }
    unused: Sequence[str] = (
        *("features.*", "gmm.*", "network.*", "pretrain.*", "search.*", "sequence.*", "lfmmi.*", "realignments"),
        *(f"train.*.{name}" for name in ("schedule", "chunk_frames", "buffer_frames", "lanes", "*_output*")),
        *(f"vocabulary.{name}" for name in ("units", "merges", "order", "unknown_words")),
        *("warm_start", "criterion.noise_samples", "train.*.augment.warp", "train.*.augment.colour"),
    )

    def open(self, config: Config) -> PretrainedModel:
        return open_student(str(config.finetune.model), config.text.language)

    def as_it_came(self, run: Run, model: PretrainedModel) -> PretrainedModel:
        """Return the model that labels and is scored on the old domain."""
        if model.recogniser == ENCODER_ONLY:
            raise InputError(f"{model.origin.name} recognises no words as it comes, so it has no --old-domain")
        return model.in_precision(run.config.finetune.decoding_precision)

    @abstractmethod
    def prepare(self, run: Run, model: PretrainedModel, inputs: Inputs) -> PretrainedModel:
        """Fit the model as it came to the user's language, short of training it."""

    def check(self, config: Config) -> None:
        if config.finetune.model is None:
            raise InputError(f"the criterion {config.criterion.kind} trains a pretrained model: use --finetune")
        if config.features.encoder or config.combine.model or config.selection.soft_targets:
            raise InputError("--finetune goes with neither --encoder, combine.model nor selection.soft_targets")
        if config.selection.name in MEASURES:
            raise InputError(f"a pretrained model does not give the confidence {config.selection.name}")

    def cost(self, run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float) -> Cost:
        return finetuning_cost(run, hours, rounds, decoded_hours)

    def seed_system(self, run: Run, inputs: Inputs) -> Seed:
        """The seed is the model as it came, fine-tuned on the transcribed speech if there is any."""
        opened = replace(self.open(run.config), text=run.config.text)
        model = read_pretrained(run.stages.run("pretrained", _copy, opened))
        if inputs.old_domain is not None:
            run.old_domain = OldDomain.prepare(run, inputs.old_domain, self.as_it_came(run, model), self.labels)
        model = self.prepare(run, model, inputs)
        if "transcribed" not in run.corpora:
            return Seed(model, None, HybridModel())
        transcribed = self.labels(run, "labels", model, "transcribed")
        source = source_for(run, "transcribed", transcribed, model)
        tuned = self.finetune(run, "seed", model, [source], run.config.train.seed)
        return Seed(_best_blend(run, "seed", model, tuned), transcribed, HybridModel())

    def labels(self, run: Run, stage: str, model: PretrainedModel, role: str, words: Layer | None = None) -> Layer:
        return words or run.layer(role, run.stages.run("labels", store_transcripts, run.corpora[role]))

    def lattices(self, run: Run, teacher: PretrainedModel, labels: Layer, decoded: Layer) -> Layer | None:
        return None

    def train(
        self,
        run: Run,
        name: str,
        model: PretrainedModel,
        sources: Sequence[Source],
        settings: TrainSettings,
        fresh: bool,
    ) -> PretrainedModel:
        """If the student diverges or collapses, it is dropped, and `model` itself is returned."""
        try:
            student = self.finetune(run, name, model, sources, settings)
            before, after = (score_layer(tune(run, *each)[1]) for each in (("teacher", model), (name, student)))
            fault = collapse_on_dev(before, after)
        except DivergedError as error:
            fault = error.args[0]
        if fault is None:
            return _best_blend(run, name, model, student)
        note(f"The model {name} has collapsed: {fault}. The last good model is kept. A lower learning rate may help")
        return model

    def save(
        self, run: Run, name: str, model: PretrainedModel, folder: Location, wer: Mapping[str, Mapping[str, float]]
    ) -> None:
        if model.origin.finetuned:
            card = model_card(model, model, name, wer, run.training_hours)
            model = with_files(folder, model, {"README.md": card.encode()})
        model.save(folder)

    def finetune(
        self,
        run: Run,
        name: str,
        model: PretrainedModel,
        sources: Sequence[Source],
        settings: TrainSettings,
        method: str | None = None,
    ) -> PretrainedModel:
        """Train `model` on the sources and any speech of the old domain. `method` replaces `finetune.method`."""
        finetune = run.config.finetune.changed(shares=(1,), method=method)
        replayed = run.old_domain.sources_beside(sources, finetune.old_domain_share) if run.old_domain else []
        inputs = Finetuning(_network_of(model), [*sources, *replayed], finetune, settings, run.config.seed)
        folder = run.train(name, _fit, self.objective, inputs, title=f"Fine-tuning ({name})")
        return _with_network_of(model, read_pretrained(folder))


def _best_blend(run: Run, name: str, start: PretrainedModel, tuned: PretrainedModel) -> PretrainedModel:
    """Keep the share of the change from `start` to `tuned` that does best on dev. A tie goes to the earlier share.

    With an old domain, a smaller share is kept if it does nearly as well.
    """

    def keeping(share: float) -> PretrainedModel:
        if share == 1:
            return tuned
        folder = run.stages.run("blend", blend, _network_of(start), _network_of(tuned), share)
        return _with_network_of(tuned, read_pretrained(folder))

    if len(shares := run.config.finetune.shares) == 1:
        return keeping(shares[0])
    wers = {share: dev_wer(run, f"{name} at {share:.0%}", keeping(share)) for share in shares}
    best = min(wers, key=wers.__getitem__)
    note(f"The model {name} does best on dev with {best:.0%} of its change to the weights")
    spares_old_domain = run.old_domain and run.config.finetune.old_domain_share
    if spares_old_domain and (smaller := smallest_good_share(wers, dev_wer(run, "teacher", start))) < best:
        note(f"It keeps {smaller:.0%} to spare the old domain, and has {wers[smaller]:.1f}% WER, not {wers[best]:.1f}%")
        return keeping(smaller)
    return keeping(best)


def _network_of(model: PretrainedModel) -> PretrainedModel:
    """Leave out the graph and the scales. They have no part in training, so they stay out of a stage's key."""
    files = {file: where for file, where in model.files.items() if "." in file}
    return PretrainedModel(files=files, recogniser=model.recogniser, origin=model.origin, text=model.text)


def _with_network_of(model: PretrainedModel, other: PretrainedModel) -> PretrainedModel:
    own_parts = {file: where for file, where in model.files.items() if "." not in file}
    return replace(model, files=other.files | own_parts, origin=other.origin)


def _copy(folder: Location, model: PretrainedModel) -> None:
    model.save(folder)


def _fit(
    folder: Location,
    kind: type[FinetuneObjective],
    inputs: Finetuning,
    runtime: RuntimeSettings,
    group: ProcessGroup,
    title: str,
) -> None:
    settings, epochs = inputs.settings, inputs.settings.epochs or _enough_epochs(inputs)
    with torch.random.fork_rng(devices=[]), Progress(title, epochs, done=None) as progress:
        torch.manual_seed(inputs.seed)
        objective = kind(inputs.model, inputs.finetune, settings.augment, group.device)
        stream = Stream(
            [_for_training(source, inputs.finetune, objective.sample_rate) for source in inputs.sources],
            seed=inputs.seed,
            batch_seconds=settings.batch_frames * FRAME_SECONDS,
            rank=group.rank,
            world_size=group.size,
            subsample=objective.subsample,
            augment=settings.augment,
        )
        trainer = Trainer(objective, settings, runtime, group, inputs.seed)
        history = trainer.train(stream, epochs, folder, report=progress.update, watch=LossWatch())
        progress.update(epochs, f"loss {history[-1]['loss']:.3f} in epoch {epochs}")
    if dropped := history[-1]["dropped"]:
        note(
            f"{dropped:.0f} utterances of the last epoch were too long, or too short for their words, and were dropped"
        )
    if group.is_main:
        with_network(folder, inputs.model, objective.merged()).save(folder)
        (folder / "curve.json").write(encode_json({"epochs": history}))


def _enough_epochs(inputs: Finetuning) -> int:
    """A new output layer needs a few thousand updates, however little speech there is."""
    seconds = sum(source.repeats * source.corpus.seconds for source in inputs.sources)
    wanted = _FEWEST_UPDATES * inputs.settings.batch_frames * FRAME_SECONDS / seconds
    return min(max(round(wanted), _DEFAULT_EPOCHS), _MOST_EPOCHS)


def _for_training(source: Source, settings: FinetuneSettings, sample_rate: int) -> Source:
    """Read a source as waveforms with their words, and with lattices if it was given some."""
    source = source.changed(features={"kind": "waveform", "sample_rate": sample_rate})
    if source.labelling is None or source.labelling.lattices is None:
        return source.supervised(None, targets=False)
    layer = lattice_layer(source)
    lattices = TokenLattices(layer, read_symbols(layer).hmm, settings.lm_scale, settings.beam)
    return source.supervised(lattices, targets=False)
