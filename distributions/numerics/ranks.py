"""Ranks, without the import of `scipy.stats`, which takes longer than a small fit."""

import numpy as np
import pandas as pd


def ranks(values: np.ndarray) -> np.ndarray:
    """From 1, within each column or along a vector. Ties share their mean rank, and NaN stays."""
    return pd.DataFrame(values).rank().to_numpy().reshape(np.shape(values))
