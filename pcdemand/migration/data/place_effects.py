"""Empirical Bayes forecasts of place effects, whose raw estimates are largely noise."""

import numpy as np
import pandas as pd
from scipy import optimize


def shrink(raw: pd.Series, errors: pd.Series, predictor: pd.Series) -> pd.DataFrame:
    """Each true effect's posterior mean and standard deviation, as ``effect`` and ``effect_error``.

    The model is Fay and Herriot's: ``true = a + b * predictor + N(0, variance)`` and ``raw = true + N(0, errors^2)``,
    with the variance by restricted maximum likelihood. A zone with no raw estimate gets the line's prediction. The
    standard deviation includes the uncertainty of the line, but not that of the variance.
    """
    seen = (raw.notna() & predictor.notna()).to_numpy()
    design = np.column_stack([np.ones(len(raw)), predictor - predictor.mean()])
    x = design[seen]
    y = raw.to_numpy()[seen]
    noise = errors.to_numpy()[seen] ** 2

    def fit_line(variance: float) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares: the intercept and slope, and their covariance."""
        weighted = x.T / (variance + noise)
        covariance = np.linalg.inv(weighted @ x)
        return covariance @ weighted @ y, covariance

    def deviance(deviation: float) -> float:
        """Minus twice the restricted log likelihood of a standard deviation about the line."""
        total = deviation**2 + noise
        line, covariance = fit_line(deviation**2)
        return float(np.sum(np.log(total) + (y - x @ line) ** 2 / total) - np.linalg.slogdet(covariance)[1])

    widest = float(np.ptp(y) + np.sqrt(noise.max()))
    variance = optimize.minimize_scalar(deviance, bounds=(0, widest), options={"xatol": 1e-9 * widest}).x ** 2
    line, covariance = fit_line(variance)
    prediction = design @ line
    weight = np.where(seen, variance / (variance + errors.to_numpy() ** 2), 0)
    mean = prediction + weight * np.where(seen, raw.to_numpy() - prediction, 0)
    line_variance = np.sum(design @ covariance * design, axis=1)
    posterior_variance = (1 - weight) * variance + (1 - weight) ** 2 * line_variance
    return pd.DataFrame({"effect": mean, "effect_error": np.sqrt(posterior_variance)}, index=raw.index)
