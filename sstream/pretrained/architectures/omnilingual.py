"""The CTC models of Omnilingual ASR, which are wav2vec 2.0 under other names."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from sstream.pretrained.architectures.architecture import changing_input
from sstream.pretrained.architectures.wav2vec2 import Wav2Vec2Architecture
from sstream.pretrained.frame_network import FrameNetwork


class OmnilingualArchitecture(Wav2Vec2Architecture):
    is_encoder = False
    head = "ctc_head"
    never_trained = ("subsampling.", "conv_layers.")
    is_accurate_in_bfloat16 = False

    def frame_network(self, network: Any, extractor: Any) -> FrameNetwork:
        return FrameNetwork(network, extractor)

    def transformer(self, network: Any) -> Any:
        return network.model.audio_tower

    def masking(self, network: Any, mask: Callable[[Any], Any]) -> AbstractContextManager[object]:
        return changing_input(network.model.audio_tower.encode_positions, mask)

    def count_frames(self, network: Any, samples: Any) -> Any:
        return network._get_subsampling_output_length(samples)
