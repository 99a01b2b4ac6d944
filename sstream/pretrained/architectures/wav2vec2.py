"""wav2vec 2.0, and the models that transformers builds in the same way: HuBERT, data2vec, UniSpeech and WavLM."""

from typing import Any

from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures.architecture import ATTENTION, Architecture
from sstream.pretrained.loading import load_weights

_FEED_FORWARD = "intermediate_dense", "output_dense"


class Wav2Vec2Architecture(Architecture):
    is_encoder = True
    lora_targets: tuple[str, ...] = (*ATTENTION, *_FEED_FORWARD)

    def load_encoder(self, model: PretrainedModel) -> Any:
        import transformers

        return load_weights(model, transformers.AutoModel)

    def new_encoder(self, config: Any, extractor: dict[str, Any]) -> tuple[Any, Any]:
        import transformers

        return transformers.AutoModel.from_config(config), transformers.Wav2Vec2FeatureExtractor.from_dict(extractor)

    def layers(self, encoder: Any) -> Any:
        return self.transformer(encoder).layers

    def transformer(self, network: Any) -> Any:
        return network.base_model.encoder

    def prepare_for_training(self, network: Any) -> None:
        # The library's own masks draw from NumPy's generator, which a resumed run would not repeat. Layer drop would
        # leave ranks with different gradients to share. Some types keep it in the configuration, some in the module.
        network.config.update({"layerdrop": 0.0, "apply_spec_augment": False})
        self.transformer(network).layerdrop = 0.0
        if hasattr(network, "freeze_feature_encoder"):  # Without this, it asks for the gradient of the waveform.
            network.freeze_feature_encoder()
        for layer in self.layers(network):  # The two widest dropouts would take a fifth of a CPU's time.
            layer.attention.dropout = layer.feed_forward.intermediate_dropout.p = 0.0

    def masked_input(self, network: Any) -> Any:
        return self.transformer(network)

    def count_frames(self, network: Any, samples: Any) -> Any:
        return network._get_feat_extract_output_lengths(samples)


class WavLmArchitecture(Wav2Vec2Architecture):
    # WavLM reads the weights of its attention directly, and so would ignore an update that is kept beside them.
    lora_targets = _FEED_FORWARD
