# AN4: 5 transcribed minutes and 33 untranscribed ones, in under 5 minutes on 2 cores.
network:
  width: 128
train:
  seed: {epochs: 20, chunk_frames: 32}
  initial: {epochs: 4, chunk_frames: 32}
  retune: {chunk_frames: 32}
