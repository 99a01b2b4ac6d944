"""Single steps over a corpus or a model, which the commands and the recipe are made of."""
