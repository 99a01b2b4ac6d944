# A first answer in a fraction of the time: one round, a smaller network, and fewer passes of everything.
rounds: 1
features: {passes: 1}
gmm: {monophone_passes: 20, triphone_passes: 10}
network: {width: 192}
train:
  seed: {epochs: 8}
  initial: {epochs: 2}
