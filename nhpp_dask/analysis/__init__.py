"""What is done with reduced observations: clustering, classification, the choice of k, and diagnostics."""
