"""
Shrinking direct estimates
==========================

Spending on milk in 43 areas of the US (Arora and Lahiri 1997). The Fay-Herriot model moves each
direct estimate towards its region's mean, the further the noisier it is, and shortens its interval.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_sae import FayHerriot, datasets, estimate

milk = datasets.load_milk()
model = FayHerriot().fit(milk.X, milk.y, sampling_variance=milk.sampling_variance)
print(model.summary())

# %%
# The areas in order of their sampling variance, with 95% intervals.

order = milk.sampling_variance.sort_values().index
table, position = estimate(model, milk.frame).loc[order], np.arange(len(order))
direct_reach = 1.96 * np.sqrt(milk.sampling_variance[order])

figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.errorbar(position - 0.15, milk.y[order], direct_reach, fmt=".", color="0.6", label="Direct")
reach = table["upper"] - table["estimate"]
axes.errorbar(position + 0.15, table["estimate"], reach, fmt=".", label="Fay-Herriot")
axes.set(xlabel="Areas, from the most to the least precise", ylabel="Spending on milk", xticks=[])
figure.legend(loc="outside upper center", ncols=2)
plt.show()
