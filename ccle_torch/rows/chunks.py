"""Row chunks, which bound temporary memory and keep it in cache."""

from collections.abc import Iterator

CHUNK_ELEMENTS = 2**17
_MOST_ELEMENTS = 2**21


def row_chunks(rows: int, width: int, least: int = 256) -> Iterator[slice]:
    """Slices of about 1 MB of float64 and at least `least` rows. Zero rows give one empty slice."""
    step = max(least, CHUNK_ELEMENTS // max(width, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, max(rows, 1), step))


def bounded_chunks(rows: int, width: int, wanted: int = 2048) -> Iterator[slice]:
    """Slices of at least `wanted` rows, or as many as make 16 MB of float64, and never of one row among many."""
    return row_chunks(rows, width, least=max(2, min(wanted, _MOST_ELEMENTS // max(width, 1))))
