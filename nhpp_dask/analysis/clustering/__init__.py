"""From reduced observations to clusters."""
