"""Training on a GPU: an LF-MMI step from the stream, the CTC loss beside torch's, and fine-tuning beside a Trainer.

    python benchmarks/gpu_training.py MODEL CORPUS [--steps 100] [--rows 128] [--random] [--layers N]

MODEL is an LF-MMI model. CORPUS is packed and transcribed, and gets the layers that are needed in a temporary folder.
With --random, wav2vec2-base has random weights. To rehearse on a CPU, add --steps 3 --rows 4 --random --layers 1.
`recipe.py` times the whole default recipe.
"""

from __future__ import annotations

import argparse
import copy
import tempfile
import time
from collections.abc import Callable, Iterable
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import random_models
import torch
import transformers
from targets import Targets

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream.cluster.connect import usable_cpus
from sstream.criteria.ctc import WILDCARD, TokenArc, ctc_graph, ctc_graphs, ctc_logprobs
from sstream.features.augment import AugmentSettings
from sstream.models.folder import read_hybrid
from sstream.pretrained.files import open_model
from sstream.pretrained.loading import local_folder
from sstream.runner.runtime import Runtime
from sstream.train.ctc import CtcObjective
from sstream.train.finetuning import FinetuneSettings
from sstream.train.lfmmi import SHIFT, LfmmiObjective, LfmmiSettings, lfmmi_loss
from sstream.train.loop import Trainer
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

DEVICE, WORKERS, WARM_UP = Runtime().torch_device, min(max(usable_cpus() - 2, 0), 12), 4


def now() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds_for_each(step: Callable[[Any], object], inputs: Iterable[Any], steps: int) -> float:
    """The first steps compile the kernels and compare them with the CPU's, so they are not counted."""
    remaining = iter(inputs)
    for each in islice(remaining, WARM_UP):
        step(each)
    started, count = now(), 0
    for each in islice(remaining, steps):
        step(each)
        count += 1
    return (now() - started) / count


def trainer_of(objective: Any, **settings: Any) -> Trainer:
    runtime, group = RuntimeSettings(loader_workers=WORKERS), ProcessGroup(device=DEVICE)
    return Trainer(objective.train(), TrainSettings(**settings), runtime, group, 0)


def lfmmi(model: str, corpus: sstream.Corpus, folder: Path, steps: int, rows: int, targets: Targets) -> None:
    with sstream.Cluster() as cluster:
        features = sstream.extract_features(corpus, layer=folder / "features", model=model, cluster=cluster)
        decoded = sstream.decode(model, corpus, layer=folder / "decoded", cluster=cluster)
    opened = read_hybrid(model)
    network, graph = copy.deepcopy(opened.network), opened.denominator.graph()
    repeats = int((WARM_UP + steps) * rows * 1.5 / corpus.seconds) + 1
    source = sstream.Source(corpus, layer=decoded, features=features, repeats=repeats)
    options = {"context": network.context + SHIFT, "batch_seconds": 1.5 * rows, "augment": {"time_masks": 2}}
    stream = sstream.LfmmiLoss(model).stream(source, **options)
    objective = LfmmiObjective(network, opened.hmm, graph, LfmmiSettings(), chunked=True)
    trainer = trainer_of(objective, optimizer="muon")
    whole = seconds_for_each(lambda batch: trainer._update([batch], 0, 0.1), trainer._load(stream), steps)
    batch = objective.collate(next(iter(stream))).to(DEVICE)
    scores = network(batch.features[:, SHIFT:-SHIFT]).detach().requires_grad_()

    def network_alone(features: torch.Tensor) -> None:
        trainer._optimizer.zero_grad()
        with torch.autocast(DEVICE.type, torch.bfloat16):
            network(features).float().square().mean().backward()
        trainer._optimizer.step()
        objective.constrain()

    loss = seconds_for_each(lambda each: lfmmi_loss(each, batch, graph, 0.1)[0].backward(), repeat(scores), steps)
    targets.show("LF-MMI: milliseconds for a step from the stream", 1000 * whole)
    targets.check("LF-MMI: the loss's share of that", loss / whole, at_most=0.25)
    alone = seconds_for_each(network_alone, repeat(batch.features), steps)
    targets.check("LF-MMI: share of the speed of the network alone", alone / whole, at_least=0.7)


def ctc(steps: int, rows: int, targets: Targets) -> None:
    """Each row has 15 s of wav2vec 2.0's frames and 200 letters. In ours, every twentieth is a wildcard."""
    logits, letters = torch.randn(rows, 750, 32, device=DEVICE, requires_grad=True), torch.randint(1, 32, (rows, 200))
    with_wildcards, lengths = letters.where(torch.arange(200) % 20 > 0, WILDCARD).tolist(), [750] * rows
    graphs = [ctc_graph([TokenArc(0, 1, row)], 0) for row in with_wildcards]
    batch, letters = ctc_graphs(lengths, graphs).map(lambda tensor: tensor.to(DEVICE)), letters.to(DEVICE)

    def ours(each: torch.Tensor) -> None:
        ctc_logprobs(each.log_softmax(dim=2), lengths, graphs, batch)[0].sum().backward()

    def torchs(each: torch.Tensor) -> None:
        torch.nn.functional.ctc_loss(each.log_softmax(dim=2).transpose(0, 1), letters, lengths, [200] * rows).backward()

    ratio = seconds_for_each(ours, repeat(logits), steps) / seconds_for_each(torchs, repeat(logits), steps)
    targets.check("CTC with wildcards: times as long as torch's CTC", ratio, at_most=2)


def finetuning(name: Any, corpus: sstream.Corpus, folder: Path, steps: int, rows: int, targets: Targets) -> None:
    """Both train all weights above the convolutions in bfloat16, on sorted batches of about `rows` seconds."""
    model, ours, theirs = open_model(name), [], []
    objective = CtcObjective(model, FinetuneSettings(method="full"), AugmentSettings(time_masks=2), DEVICE)
    repeats = int((WARM_UP + steps) * rows / corpus.seconds) + 1
    source = sstream.Source(corpus, features="waveform", repeats=repeats)
    stream = sstream.Stream(source, batch_seconds=rows, subsample=objective.subsample)
    trainer = trainer_of(objective, learning_rate=1e-5, max_gradient_norm=1)

    def step(batch: Any) -> None:
        ours.append(batch.lengths.sum().item() / 16000)
        trainer._update([batch], 0, 1)

    speed = 1 / seconds_for_each(step, trainer._load(stream), steps) * torch.tensor(ours[WARM_UP:]).mean().item()
    with local_folder(model) as source:
        network, processor = (
            each.from_pretrained(source) for each in (transformers.AutoModelForCTC, transformers.AutoProcessor)
        )
    network.freeze_feature_encoder()
    clips = sorted(
        ((s, each) for s in corpus.shards for each in corpus.utterances(s)), key=lambda pair: pair[1].seconds
    )
    size = max(round(rows * len(corpus) / corpus.seconds), 1)

    def collate(batches: list[list[tuple[Any, Any]]]) -> dict[str, Any]:
        [batch] = batches
        waveforms = [read_waveform(corpus.audio(*pair), 16000) for pair in batch]
        inputs = processor.feature_extractor(waveforms, sampling_rate=16000, padding=True, return_tensors="pt")
        text = processor.tokenizer([each.text.upper() for _, each in batch], padding=True, return_tensors="pt")
        labels = text.input_ids.masked_fill(text.attention_mask == 0, -100)
        return {**inputs, "labels": labels, "seconds": sum(each.seconds for _, each in batch)}

    class Timed(transformers.Trainer):
        def training_step(self, network: Any, inputs: dict[str, Any], *rest: Any) -> torch.Tensor:
            theirs.append((inputs.pop("seconds"), now() if len(theirs) == WARM_UP else 0))
            return super().training_step(network, inputs, *rest)

    options = {"bf16": True, "use_cpu": DEVICE.type == "cpu", "dataloader_num_workers": WORKERS, "disable_tqdm": True}
    options |= {"per_device_train_batch_size": 1, "max_steps": WARM_UP + steps, "save_strategy": "no"}
    arguments = transformers.TrainingArguments(str(folder), remove_unused_columns=False, report_to=[], **options)
    Timed(network, arguments, collate, [clips[n : n + size] for n in range(0, len(clips), size)] * repeats).train()
    their_speed = sum(seconds for seconds, _ in theirs[WARM_UP:]) / (now() - theirs[WARM_UP][1])
    targets.show("fine-tuning: seconds of audio in a second", speed)
    targets.check("fine-tuning: speed over the Trainer", speed / their_speed, at_least=1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpus")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rows", type=int, default=128)
    parser.add_argument("--random", action="store_true")
    parser.add_argument("--layers", type=int)
    arguments, targets = parser.parse_args(), Targets()
    corpus, sizes = sstream.Corpus(arguments.corpus), (arguments.steps, arguments.rows, targets)
    with tempfile.TemporaryDirectory() as scratch:
        folder, name = Path(scratch), "hf:facebook/wav2vec2-base-960h"
        if arguments.random:
            speech = read_waveform(corpus.audio(corpus.shards[0], next(iter(corpus))), 16000)
            name = random_models.write_ctc_or_transducer("wav2vec2", folder / "wav2vec2", speech, arguments.layers)
        lfmmi(arguments.model, corpus, folder, *sizes)
        ctc(*sizes)
        finetuning(name, corpus, folder / "trainer", *sizes)
    targets.finish()


if __name__ == "__main__":
    main()
