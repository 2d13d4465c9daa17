"""How well a model fits: residuals, outliers, bands and own rates."""
