# LF-MMI with smart-split lattices as the supervision of the untranscribed speech (Manohar and others, 2018).
criterion: {kind: lfmmi}
network: {kind: tdnnf, layers: 7}
selection: {unit: frame, exponent: 1}
train:
  seed: {batch_frames: 2400, learning_rate: 0.003}
  initial: {batch_frames: 2400, learning_rate: 0.003}
  retune: {batch_frames: 2400}
