"""Sets that keep learning: what `ForecastStream` is made of, and the learners that `OnlineEllipsoid` shares."""
