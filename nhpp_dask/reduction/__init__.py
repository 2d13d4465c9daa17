"""From events to S: kernels, accumulators, passes and the shuffle."""
