"""The passes that give a corpus the features of a model, and adapt them to each speaker."""
