# The parts of the thesis's seed system, one at a time. Sweep with --grid rounds=0.
fMLLR: {}
LDA and MLLT alone: {features.transform: lda}
filterbanks: {features: {kind: fbank, bins: 40, transform: none}}
PLP with pitch: {features: {kind: plp, pitch: true}}
pronunciation probabilities: {gmm.pronunciation_probabilities: true}
realignment by the network: {realignments: 1}
sigmoid network, SGD with halving: &sigmoid
  network: {kind: feedforward, activation: sigmoid, splice: 5, layers: 3, width: 256, dropout: 0}
  train.seed: {optimizer: sgd, momentum: 0, weight_decay: 0, schedule: halving, learning_rate: 1, batch_frames: 256, chunk_frames: 1}
the same with RBMs on the transcribed audio: {<<: *sigmoid, pretrain: {data: transcribed, epochs: 7}}
the same with RBMs on all audio: {<<: *sigmoid, pretrain: {data: all, epochs: 1}}
