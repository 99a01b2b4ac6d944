# The base of the method tables: a small network on adapted features, so that one row takes a core under a minute.
features: {kind: mfcc, bins: 23, transform: fmllr}
network: {width: 128}
train:
  seed: {epochs: 20, chunk_frames: 32}
  initial: {epochs: 4, chunk_frames: 32}
  retune: {chunk_frames: 32}
