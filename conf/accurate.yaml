# Fewer errors for more time: one more round than the default.
rounds: 3
