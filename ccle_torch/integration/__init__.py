"""Lightning: the callback, and all that keeps a head beside the weights it belongs to."""
