"""What lasts from night to night: the state, the history, the lock, the cluster numbers, and the gates."""
