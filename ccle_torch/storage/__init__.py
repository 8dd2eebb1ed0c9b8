"""The stored format, and all that files from earlier releases need."""
