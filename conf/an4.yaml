# AN4: 5 transcribed minutes and 33 untranscribed ones, in under 5 minutes on 2 cores.
rounds: 1
train:
  initial: {epochs: 4}
