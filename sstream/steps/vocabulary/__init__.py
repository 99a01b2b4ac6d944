"""Steps that give a trained model other words."""
