"""The agreed plan and a site's own settings; formulas turned into design matrices."""
