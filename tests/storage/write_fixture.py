"""Write the files of today's format, once: python -m tests.storage.write_fixture."""

import json
from pathlib import Path

import pandas as pd

import sklearn_sae as sae
from sklearn_sae.storage.archive import FORMAT
from tests.storage.towns import CENSUS, CHAINS

if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format-{FORMAT}")
    folder.mkdir()  # an earlier fixture is never rewritten
    CENSUS[:900].round(3).to_csv(folder / "census.csv", index=False)
    frame, estimates = sae.DomainFrame.from_units(pd.read_csv(folder / "census.csv"), "town"), {}
    for name, make in CHAINS.items():
        sae.save(make(), folder / f"{name}.zip")
        estimates[name] = sae.load(folder / f"{name}.zip").predict(frame).tolist()
    (folder / "estimates.json").write_text(json.dumps(estimates))
