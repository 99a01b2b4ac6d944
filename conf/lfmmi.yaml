# LF-MMI with smart-split lattices as the supervision of the untranscribed speech (Manohar and others, 2018),
# for a few transcribed minutes. With more, it is the default.
rounds: 1
criterion: {kind: lfmmi}
search: {lattice_beam: 8}
selection: {transcribed_repeats: 3}
train:
  seed: {epochs: 32}
