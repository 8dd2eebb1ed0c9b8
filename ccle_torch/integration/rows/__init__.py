"""Finding loaders, and collecting rows from them."""
