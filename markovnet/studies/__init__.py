"""Questions about a model at many parameter values: sweeps, targets, derivatives and phased missions."""
