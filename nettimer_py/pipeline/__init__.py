"""The pipeline that joins capture, flows and estimators."""
