"""Learning the fixed map that precedes calibration, on rows other than those that are ranked."""
