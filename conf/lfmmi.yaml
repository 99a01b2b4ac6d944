# LF-MMI with smart-split lattices as the supervision of the untranscribed speech (Manohar and others, 2018),
# for a few transcribed minutes. With more, it is the default.
rounds: 3
criterion: {kind: lfmmi}
# A weak language model corrects few errors, so the doubtful frames are left out, and not just given less weight.
selection: {unit: frame, top_percent: accuracy, transcribed_repeats: 3}
train:
  initial: {epochs: 8}
