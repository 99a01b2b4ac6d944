# LF-MMI with smart-split lattices as the supervision of the untranscribed speech (Manohar and others, 2018),
# for a few transcribed minutes. With more, it is the default.
criterion: {kind: lfmmi}
train:
  seed: {epochs: 32}
