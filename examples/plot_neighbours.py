"""
Borrowing from neighbours
=========================

A third of the cells of a map have no sample. ``FayHerriot`` can give them only the regression's
value; ``SpatialFayHerriot`` fills them in from their neighbours.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import sklearn_sae as sae

SIDE = 20
rng = np.random.default_rng(0)
cells = np.arange(SIDE**2).reshape(SIDE, SIDE)
borders = [
    *zip(cells[:-1].flat, cells[1:].flat, strict=True),
    *zip(cells[:, :-1].flat, cells[:, 1:].flat, strict=True),
]
frame = pd.DataFrame({"x": rng.normal(size=cells.size)}).rename_axis("cell")
truth = 0.3 * frame["x"] + 5 * gaussian_filter(rng.normal(size=cells.shape), 1.5).ravel()
sampled = rng.random(cells.size) < 2 / 3
direct = (truth + rng.normal(0, 0.5, cells.size))[sampled]

maps = {"Truth": truth, "Direct": direct.reindex(frame.index)}
for model in (sae.FayHerriot(), sae.SpatialFayHerriot(borders)):
    model.fit(frame[sampled], direct, sampling_variance=np.full(len(direct), 0.25))
    values = model.predict(frame)
    maps[f"{type(model).__name__}\nRMSE {np.mean((values - truth) ** 2) ** 0.5:.2f}"] = values

figure, axes = plt.subplots(1, 4, figsize=(10, 3.1), layout="constrained")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    image = ax.imshow(np.reshape(np.asarray(values), cells.shape), vmin=-2.5, vmax=2.5)
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=axes, shrink=0.7, label="Mean of y")
plt.show()
