"""Fast paths with a hand-written backward pass. The stages hold the formulas that they equal."""
