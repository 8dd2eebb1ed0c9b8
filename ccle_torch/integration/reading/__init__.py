"""Reading the head's arguments out of batches and an unmodified model."""
