"""The report and its plots: gathering their evidence, stating it, and drawing it."""
