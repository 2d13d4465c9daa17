"""What all of the mathematics is written in."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-300
