"""A rough estimate of the time and the disk space that a run needs."""

from collections.abc import Mapping
from typing import NamedTuple

from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import open_encoder, open_files
from sstream.recipe.run import Run
from sstream.recipe.training import default_epochs

# Minutes of one core of a recent server, for an hour of speech. They were fitted to runs on LibriSpeech and Mboshi.
_FEATURE_MINUTES, _GMM_MINUTES, _DECODING_MINUTES = 0.5, 2.5, 1.0
_AT_WIDTH = 256
# The same, for each gigabyte of a pretrained model's files.
LABELLING_MINUTES_PER_GB, _ENCODER_MINUTES_PER_GB, _FINETUNING_MINUTES_PER_GB = 25.0, 6.0, 40.0
_GB_PER_HOUR = 0.1


class Cost(NamedTuple):
    """The minutes of one core that the driver needs, those that the actors share, and the space on disk."""

    driver_minutes: float
    actor_minutes: float
    gigabytes: float


def cost_from_scratch(
    run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float, per_epoch: float
) -> Cost:
    """`per_epoch` is the minutes that an epoch of an hour of speech takes."""
    config = run.config
    known, rest = hours["transcribed"] or min(hours["untranscribed"], 1), hours["untranscribed"]
    encoder = gigabytes(open_encoder(config.features.encoder)) if config.features.encoder else 0
    features = (_FEATURE_MINUTES + _ENCODER_MINUTES_PER_GB * encoder) * sum(hours.values())
    seed, student = config.train.seed, config.train.initial
    epoch_hours = (seed.epochs or default_epochs(known, 1, seed)) * known
    epoch_hours += rounds * (student.epochs or default_epochs(known + rest, 2, student)) * (known + rest)
    training = epoch_hours * per_epoch * ((run.architecture.width or _AT_WIDTH) / _AT_WIDTH) ** 1.5
    return Cost(
        _GMM_MINUTES * min(known, config.gmm.max_hours) + training,
        features + _DECODING_MINUTES * decoded_hours,
        _GB_PER_HOUR * sum(hours.values()) * (2 if encoder else 1) + encoder,
    )


def finetuning_cost(run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float) -> Cost:
    """The disk holds the model as it came, each round's student, and the three models that the user gets."""
    train, size = run.config.train, gigabytes(open_files(str(run.config.finetune.model)))
    epoch_hours = (train.seed.epochs or 8) * hours["transcribed"]
    epoch_hours += rounds * (train.initial.epochs or 1) * (hours["transcribed"] + hours["untranscribed"])
    return Cost(
        _FINETUNING_MINUTES_PER_GB * size * epoch_hours,
        LABELLING_MINUTES_PER_GB * size * decoded_hours,
        size * (rounds + 4),
    )


def gigabytes(model: Model) -> float:
    return sum(file.size for _, file in model.files.values()) / 1e9 if isinstance(model, PretrainedModel) else 0.0
