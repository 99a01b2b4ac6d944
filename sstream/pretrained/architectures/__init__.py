"""The table of architectures, by the class or else the `model_type` that a model's configuration names.

Any other CTC model only decodes.
"""

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.architecture import Architecture
from sstream.pretrained.architectures.omnilingual import OmnilingualArchitecture
from sstream.pretrained.architectures.parakeet import (
    ParakeetArchitecture,
    ParakeetCtcArchitecture,
    ParakeetTransducerArchitecture,
)
from sstream.pretrained.architectures.w2v_bert import W2vBertArchitecture
from sstream.pretrained.architectures.wav2vec2 import Data2VecArchitecture, Wav2Vec2Architecture, WavLmArchitecture
from sstream.pretrained.architectures.whisper import WhisperArchitecture
from sstream.pretrained.architectures.whisper_ctc import WhisperCtcArchitecture
from sstream.pretrained.loading import read_config

ARCHITECTURES: dict[str, Architecture] = {
    "whisper": WhisperArchitecture(),
    **dict.fromkeys(["wav2vec2", "hubert", "unispeech", "unispeech-sat"], Wav2Vec2Architecture()),
    "data2vec-audio": Data2VecArchitecture(),
    "wavlm": WavLmArchitecture(),
    "omniasr_ctc": OmnilingualArchitecture(),
    "wav2vec2-bert": W2vBertArchitecture(),
    "WhisperEncoderForCTC": WhisperCtcArchitecture(),
    "parakeet_encoder": ParakeetArchitecture(),
    "parakeet_ctc": ParakeetCtcArchitecture(),
    "parakeet_tdt": ParakeetTransducerArchitecture(),
    "parakeet_rnnt": ParakeetTransducerArchitecture(),
}


def architecture_of(model: PretrainedModel) -> Architecture:
    config = read_config(model, "config.json")
    names = [*(config.get("architectures") or ()), config.get("model_type")]
    return next((ARCHITECTURES[name] for name in names if name in ARCHITECTURES), Architecture())
