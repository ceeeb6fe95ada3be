"""
Repeated surveys
================

A monthly survey of 30 areas is too small to follow any one of them. The Kalman filter carries each
area's level from month to month, and takes in each new survey with ``partial_fit``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_sae import KalmanFilter

rng = np.random.default_rng(0)
truth = rng.normal(50, 5, 30) + rng.normal(0, 0.7, (24, 30)).cumsum(axis=0)
index = pd.MultiIndex.from_product([range(1, 25), range(30)], names=["month", "area"])
surveys = pd.DataFrame({"direct": rng.normal(truth, 3).ravel(), "variance": 9.0}, index)
columns = {"time": "month", "sampling_variance": "variance"}

model = KalmanFilter(fit_intercept=True)
model.fit(surveys.loc[:12], "direct", **columns)
for month in range(13, 25):
    model.partial_fit(surveys.loc[[month]], "direct", **columns)
print(f"Variance of the monthly change: {model.drift_.item():.2f} (true: 0.49)")

# %%
# One area's direct and filtered estimates.

area = model.history().xs(0, level="area")
reach = 1.96 * np.sqrt(area["mse"])
figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(area.index, area["direct"], ".", color="0.5", label="Direct")
axes.plot(area.index, area["estimate"], label="Filtered, with 95% interval")
axes.fill_between(area.index, area["estimate"] - reach, area["estimate"] + reach, alpha=0.2)
axes.plot(area.index, truth[:, 0], "k--", label="Truth")
axes.set(xlabel="Month", ylabel="Mean")
axes.legend()
plt.show()
