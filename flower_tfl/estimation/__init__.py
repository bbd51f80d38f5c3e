"""The statistics. The paper's method is in site_fit, structural, estimators and selection."""
