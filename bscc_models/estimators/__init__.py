"""The contract that all estimators share, in scikit-learn's conventions."""
