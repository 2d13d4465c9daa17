"""A colour for each group, the same in the page and in the figures."""

import colorsys

# Okabe and Ito's come first, which people who are colour-blind can tell apart.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#a6a600", "#c2185b"),
    *("#00555a", "#ff8a80", "#1a237e", "#7cc35b", "#a78bfa", "#7a5c00", "#00bfb3", "#800020", "#d81bd8", "#2e5e1e"),
)


def colour(index: int) -> str:
    if index < len(COLOURS):
        return COLOURS[index]
    red, green, blue = colorsys.hls_to_rgb(index * 0.618034 % 1, 0.3 + 0.1 * (index % 4), 0.65)
    return f"#{round(255 * red):02x}{round(255 * green):02x}{round(255 * blue):02x}"
