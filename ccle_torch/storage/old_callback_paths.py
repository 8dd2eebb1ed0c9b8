"""Where earlier releases kept the callback's classes, in the form that `old_paths` reads."""

MOVED = {
    "integration.attachment": ("integration.model.attachment",),
    "integration.batches": (),
    "integration.batches.input_range": ("integration.checks.input_range",),
    "integration.batches.options": ("integration.reading.options",),
    "integration.batches.passes": ("integration.reading.passes",),
    "integration.batches.reader": ("integration.reading.reader",),
    "integration.batches.reading": ("integration.reading.reading",),
    "integration.calibrator": ("storage.old_callback",),
    "integration.loading": ("integration.checkpoints.loading",),
    "integration.model.embeddings": ("storage.old_callback",),
    "integration.reader": ("integration.reading.reader",),
}
RENAMED = dict.fromkeys(("Calibrator", "_Tuned", "Tables"), "Attributes")
