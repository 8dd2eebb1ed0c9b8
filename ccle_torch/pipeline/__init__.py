"""From checked rows to sets: the fixed map, then a calibration for each group."""
