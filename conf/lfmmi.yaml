# LF-MMI with smart-split lattices as the supervision of the untranscribed speech (Manohar and others, 2018).
retune: false
criterion: {kind: lfmmi}
network: {kind: tdnnf, layers: 7}
selection: {unit: frame, exponent: 1}
train:
  seed: &chunks {batch_frames: 1200, learning_rate: 0.003, augment: {band_masks: 1}}
  initial: *chunks
