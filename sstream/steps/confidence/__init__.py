"""Steps that add confidences to a layer, calibrate them, or combine two layers."""
