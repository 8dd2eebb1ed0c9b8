"""Where earlier releases kept the callback's classes, in the form that `old_paths` reads."""

MOVED = {
    "integration.attachment": ("integration.model.attachment",),
    "integration.batches": (),
    "integration.batches.input_range": ("integration.checks.input_range",),
    "integration.batches.options": ("integration.reading.options",),
    "integration.batches.passes": ("integration.reading.passes",),
    "integration.batches.reader": ("integration.reading.reader",),
    "integration.batches.reading": ("integration.reading.reading",),
    "integration.loading": ("integration.checkpoints.loading",),
    "integration.reader": ("integration.reading.reader",),
}
RENAMED: dict[str, str] = {}
