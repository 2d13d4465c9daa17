"""Finding the best mixture for a given k: a pilot, trimming, and many starts of EM."""
