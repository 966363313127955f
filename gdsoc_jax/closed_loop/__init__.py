"""The law on the nonlinear plant: simulation, evaluation and training."""
