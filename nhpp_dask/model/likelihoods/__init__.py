"""What EM maximises: the paper's Poisson process, and the same with random effects."""
