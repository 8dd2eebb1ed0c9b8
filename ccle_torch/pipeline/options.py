"""A head's options, as the layers below it read them."""

from dataclasses import dataclass

from ccle_torch.tuning.base import Settings


@dataclass(frozen=True)
class Options:
    """The arguments of `PredictionEllipsoid`, already checked."""

    alpha: float
    score: str
    ridge: float | str
    min_volume: float
    adaptive: bool
    drop_nonfinite: bool
    max_features: int
    seed: int
    progress: bool
    components: int

    def settings(self, calibration_rows: int | None = None) -> Settings:
        return Settings(
            self.alpha,
            self.score,
            self.ridge,
            self.adaptive,
            self.components,
            calibration_rows,
            self.seed,
            self.progress,
        )
