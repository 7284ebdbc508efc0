"""The four unlike texts of the language benchmarks."""

from collections.abc import Sequence

from examples.character_model import stand_in_texts
from examples.example_data import read_text


def load_texts(paths: Sequence[str]) -> list[str]:
    """The example's stand-ins fill them up to four."""
    return [read_text(path) for path in paths] + stand_in_texts()[: max(0, 4 - len(paths))]
