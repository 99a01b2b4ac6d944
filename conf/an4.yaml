# AN4: 5 transcribed minutes and 33 untranscribed ones, in under 5 minutes on 2 cores.
rounds: 3
train:
  seed:
    epochs: 30
  initial:
    epochs: 5
    chunk_frames: 32
