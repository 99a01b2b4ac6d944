"""Train under Lightning or Accelerate, with a stop and a resume, and record which utterances each epoch had.

python -m tests.support.loops FRAMEWORK CORPUS FOLDER     # or under torchrun
"""

import json
import os
import sys
from pathlib import Path

import torch

import sstream

EPOCHS = 3


def make_stream(corpus):
    return sstream.Stream(corpus, features={"sample_rate": 8000}, batch_seconds=5)


def make_loader(kind, corpus, workers):
    from torchdata.stateful_dataloader import StatefulDataLoader

    stream = make_stream(corpus)
    if kind == "torchdata":
        return StatefulDataLoader(stream, batch_size=None, num_workers=workers)
    return stream if kind == "stream" else sstream.Loader(stream, num_workers=workers)


def with_lightning(corpus, folder, kind="loader", workers=0, stop_at=3, precision="32-true"):
    import lightning

    seen = [[] for _ in range(EPOCHS)]

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(make_stream(corpus).dimension, 1)

        def training_step(self, batch):
            seen[self.current_epoch] += batch.ids
            return (self.layer(batch.features)[..., 0] * batch.weights).sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1e-6)

    ranks = int(os.environ.get("WORLD_SIZE", 1))
    options = {
        "logger": False,
        "enable_progress_bar": False,
        "precision": precision,
        "accelerator": "cpu",
        "devices": ranks,
    }
    saver = lightning.pytorch.callbacks.ModelCheckpoint(folder, "stop", every_n_train_steps=stop_at)
    first = lightning.Trainer(max_steps=stop_at, callbacks=[saver], **options)
    first.fit(Module(), make_loader(kind, corpus, workers))
    second = lightning.Trainer(max_epochs=EPOCHS, enable_checkpointing=False, **options)
    second.fit(Module(), make_loader(kind, corpus, workers), ckpt_path=Path(folder, "stop.ckpt"))
    return seen


def with_accelerate(corpus, folder):
    from accelerate import Accelerator

    seen = [[] for _ in range(EPOCHS)]
    for is_resumed in False, True:
        accelerator, layer = Accelerator(cpu=True), torch.nn.Linear(make_stream(corpus).dimension, 1)
        optimizer = torch.optim.SGD(layer.parameters(), 1e-6)
        layer, optimizer, loader = accelerator.prepare(layer, optimizer, make_loader("loader", corpus, 2))
        accelerator.register_for_checkpointing(loader)
        if is_resumed:
            accelerator.load_state(folder)
        for epoch in range(EPOCHS if is_resumed else 1):
            for step, batch in enumerate(loader):
                seen[epoch] += batch.ids
                accelerator.backward((layer(batch.to(accelerator.device).features)[..., 0] * batch.weights).sum())
                optimizer.step()
                if step == 2 and not is_resumed:
                    accelerator.save_state(folder)
                    accelerator.wait_for_everyone()
                    break
    return seen


if __name__ == "__main__":
    framework, corpus, folder = sys.argv[1:]
    seen = with_lightning(corpus, folder, workers=2) if framework == "lightning" else with_accelerate(corpus, folder)
    Path(folder, f"seen{os.environ['RANK']}.json").write_text(json.dumps(seen))
