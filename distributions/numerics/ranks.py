"""Ranks, without the import of `scipy.stats`, which takes longer than a small fit."""

import numpy as np
import pandas as pd


def ranks(values: np.ndarray) -> np.ndarray:
    """Rank each column, or a vector, from 1. Ties share their mean rank, and NaN stays."""
    return pd.DataFrame(values).rank().to_numpy().reshape(np.shape(values))
