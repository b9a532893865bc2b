"""Estimators that are quick, or that misbehave on request."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator

from bscc_models.errors import ConvergenceWarning
from samplers.runner import run_chains
from tests.samplers.toy_kernels import Autoregression


class Threshold(BaseEstimator):
    """Splits the rows where a column passes `level`. `fault` says how to go wrong."""

    def __init__(self, level=0.0, column=1, fault=None, random_state=None):
        self.level = level
        self.column = column
        self.fault = fault
        self.random_state = random_state

    def fit(self, X, y=None):
        if self.fault == "raise":
            raise RuntimeError("it\nbroke")
        if self.fault == "die":
            os._exit(1)
        if self.fault == "warn":
            warnings.warn("Not quite there.", ConvergenceWarning, stacklevel=2)
        self.labels_ = (np.asarray(X)[:, self.column] > self.level).astype(int)
        return self


class Sampled(BaseEstimator):
    """Estimates a signal by the mean of toy chains."""

    def __init__(self, shift=0.0, num_samples=30, random_state=None):
        self.shift = shift
        self.num_samples = num_samples
        self.random_state = random_state

    def fit(self, y):
        chains = run_chains(
            Autoregression(),
            np.asarray(y) + self.shift,
            seed=self.random_state,
            num_chains=2,
            num_warmup=20,
            num_samples=self.num_samples,
        )
        self.draws_ = chains.draws["x"]
        self.signal_ = self.draws_.mean(axis=(0, 1))
        return self


class Stalling(Threshold):
    """The first process to fit it writes its id to $STALL_FILE, and hangs until it is killed."""

    def fit(self, X, y=None):
        if "STALL_FILE" in os.environ:
            try:
                with Path(os.environ["STALL_FILE"]).open("x") as file:
                    file.write(f"{os.getpid()}\n")
            except FileExistsError:
                pass
            else:
                time.sleep(600)
        return super().fit(X)
