"""Pure tensor functions behind the head. Internal: the public interface is in `docs/api.md`."""
