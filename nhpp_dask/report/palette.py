"""A colour for each group, the same in the page and in the figures."""

import colorsys

# Okabe and Ito's come first, which people who are colour-blind can tell apart.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#a6a600", "#c2185b"),
    *("#00555a", "#ff8a80", "#1a237e", "#7cc35b", "#a78bfa", "#7a5c00", "#00bfb3", "#800020", "#d81bd8", "#2e5e1e"),
)
MARK_COLOURS = ("#22252a", "#9b8fb8", "#b5a05a", "#5d8a8c", "#b4b8bf")  # muted, to be told from the groups'


def colour(index: int) -> str:
    if index < len(COLOURS):
        return COLOURS[index]
    return _further_colour(index, 0.3 + 0.1 * (index % 4), 0.65)


def mark_colour(index: int) -> str:
    """None of them is a group's."""
    if index < len(MARK_COLOURS):
        return MARK_COLOURS[index]
    return _further_colour(index, 0.35 + 0.1 * (index % 3), 0.22)


def _further_colour(index: int, lightness: float, saturation: float) -> str:
    red, green, blue = colorsys.hls_to_rgb(index * 0.618034 % 1, lightness, saturation)
    return f"#{round(255 * red):02x}{round(255 * green):02x}{round(255 * blue):02x}"


def ink_on(background: str) -> str:
    """Black or white, whichever has the greater contrast by WCAG's measure."""
    channels = [int(background[first : first + 2], 16) / 255 for first in (1, 3, 5)]
    red, green, blue = (((channel + 0.055) / 1.055) ** 2.4 for channel in channels)
    luminance = 0.2126 * red + 0.7152 * green + 0.0722 * blue
    return "#000" if (luminance + 0.05) ** 2 > 0.05 * 1.05 else "#fff"
