# The system of Veselý's thesis (2017), with a network sized for a small machine: the thesis has 6 layers of 2,048.
rounds: 1
realignments: 1
features: {kind: plp, pitch: true}
gmm: {pronunciation_probabilities: true}
network: {kind: feedforward, activation: sigmoid, splice: 5, width: 256, dropout: 0}
pretrain: {data: all, epochs: 1}
selection: {confidence: word}
train:
  # The thesis's rates are for the summed loss of a batch. These are for its mean: 0.008 × 256 and 0.001 × 256.
  seed: &sgd
    optimizer: sgd
    momentum: 0
    weight_decay: 0
    schedule: halving
    learning_rate: 2
    batch_frames: 256
    augment: {band_masks: 0}
  initial: *sgd
  retune: {<<: *sgd, learning_rate: 0.25, epochs: 20}
