"""Names for the array types."""

from typing import Any

from numpy.typing import NDArray

# The names tell the reader the dtype; numpy's and scipy's stubs lose it too often to check it.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
