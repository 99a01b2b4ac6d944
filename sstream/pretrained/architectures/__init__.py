"""The table of architectures, by the `model_type` in a model's configuration. Any other CTC model only decodes."""

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.architecture import Architecture
from sstream.pretrained.architectures.omnilingual import OmnilingualArchitecture
from sstream.pretrained.architectures.parakeet import ParakeetCtcArchitecture, ParakeetTransducerArchitecture
from sstream.pretrained.architectures.wav2vec2 import Data2VecArchitecture, Wav2Vec2Architecture, WavLmArchitecture
from sstream.pretrained.architectures.whisper import WhisperArchitecture
from sstream.pretrained.loading import read_config

ARCHITECTURES: dict[str, Architecture] = {
    "whisper": WhisperArchitecture(),
    **dict.fromkeys(["wav2vec2", "hubert", "unispeech", "unispeech-sat"], Wav2Vec2Architecture()),
    "data2vec-audio": Data2VecArchitecture(),
    "wavlm": WavLmArchitecture(),
    "omniasr_ctc": OmnilingualArchitecture(),
    "parakeet_ctc": ParakeetCtcArchitecture(),
    "parakeet_tdt": ParakeetTransducerArchitecture(),
    "parakeet_rnnt": ParakeetTransducerArchitecture(),
}


def architecture_of(model: PretrainedModel) -> Architecture:
    return ARCHITECTURES.get(read_config(model, "config.json").get("model_type", ""), Architecture())
