"""Training, stacking, calibration and cross-validation."""
